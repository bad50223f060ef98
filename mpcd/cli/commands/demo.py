"""`mpcd demo`: the whole loop, against a simulated town."""

from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    cycles: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Stop after N hourly cycles, not at Ctrl-C."),
    ] = None,
) -> None:
    """Watch mpcd control a simulated town over OPC UA, through a flush and a burst."""
    print("Starting the simulated town...", flush=True)

    from mpcd.cli.simulated.demo import run_demo

    if not run_demo(cycles):
        raise typer.Exit(1)
