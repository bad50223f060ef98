"""`mpcd run`: the daemon."""

import signal
from typing import Annotated

import typer

from mpcd.cli.options import Overrides, SitePath


def register(app: typer.Typer) -> None:
    app.command()(run)


def run(
    site: SitePath,
    once: Annotated[
        bool,
        typer.Option(
            "--once",
            help="Run one cycle, and exit with 1 if it leaves no plan. No heartbeats follow.",
        ),
    ] = False,
    overrides: Overrides = None,
) -> None:
    """Control a site: read, plan, check, write and log, every cycle.

    SIGHUP reloads the site file and the model. SIGTERM stops.
    """
    # Until the daemon listens for it, SIGHUP would end a process that is about to read the files.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)

    import asyncio

    from mpcd.cli import logging_setup
    from mpcd.cli.wiring import run_site

    logging_setup.configure()
    if not asyncio.run(run_site(site, overrides or (), once=once)):
        raise typer.Exit(1)
