"""`mpcd console`"""

from typing import Annotated

import typer

from mpcd.cli.options import Overrides, SitePath


def register(app: typer.Typer) -> None:
    app.command()(console)


def console(
    site: SitePath,
    host: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Replace console.host (127.0.0.1).")
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="N", help="Replace console.port (8350)."),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Serve the operator's pages, the JSON API and metrics from the run log."""
    from mpcd.cli import logging_setup
    from mpcd.console.server import serve
    from mpcd.site.load import load_site

    settings = load_site(site, overrides)
    logging_setup.configure()
    serve(settings, host, port, lambda url: print(f"Console at {url}", flush=True))
