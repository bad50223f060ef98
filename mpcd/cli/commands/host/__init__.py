"""The commands for a host, and all the sites on it."""

import typer

from mpcd.cli.commands.host import fleet, service


def register(app: typer.Typer) -> None:
    for module in (fleet, service):
        module.register(app)
