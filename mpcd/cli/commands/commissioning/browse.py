"""`mpcd browse`."""

from typing import Annotated

import typer

from mpcd.cli.options import AsJson, Overrides, SitePath


def register(app: typer.Typer) -> None:
    app.command()(browse)


def browse(
    path: SitePath,
    pattern: Annotated[
        str,
        typer.Argument(
            metavar="[FILTER]",
            help="Text in a node's path or ID, in any case. * is a wildcard.",
            show_default=False,
        ),
    ] = "",
    under: Annotated[
        str | None, typer.Option(metavar="NODE", help="Search only below this node.")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, help="The most variables to show.")] = 200,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """List the server's variables, with node, type, unit and value. Writes nothing.

    Copy the first column into [tags]. Values are as the server holds them, before any scale.
    """
    import asyncio

    from mpcd.cli.views.browse import search, show
    from mpcd.site.load import load_site

    listing = asyncio.run(search(load_site(path, overrides), pattern, under, limit))
    show(listing, as_json=as_json)
