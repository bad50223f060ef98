"""The commands that work from the run log."""

import typer

from mpcd.cli.commands.operation import alarms, console, override, report, runs, status


def register(app: typer.Typer) -> None:
    for command in (status, alarms, override, report, runs, console):
        command.register(app)
