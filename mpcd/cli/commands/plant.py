"""`mpcd plant`."""

from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import Overrides, SitePath


def register(app: typer.Typer) -> None:
    app.command()(plant)


def plant(
    path: SitePath,
    overrides: Overrides = None,
    key: Annotated[
        Path | None,
        typer.Option(
            help="For a site with security, the private key of opcua.server_certificate."
            " If neither file exists, both are made."
        ),
    ] = None,
) -> None:
    """Serve a simulation of the site over OPC UA, until interrupted.

    It listens at opcua.url, on loopback only. For a fast clock, give this command and `mpcd run`
    the same --set simulation.speed=60.

    Its PLC keeps the rules of the handover, and its own profile is the model as it stands.
    """
    import asyncio

    from mpcd.cli.simulated.plant import serve
    from mpcd.site.load import load_site

    asyncio.run(serve(load_site(path, overrides), key))
