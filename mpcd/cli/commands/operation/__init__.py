"""The commands that work from the run log."""

import typer

from mpcd.cli.commands.operation import (
    actions,
    alarms,
    console,
    notify,
    override,
    report,
    runs,
    status,
    users,
)


def register(app: typer.Typer) -> None:
    for command in (status, alarms, override, actions, report, runs, console, notify, users):
        command.register(app)
