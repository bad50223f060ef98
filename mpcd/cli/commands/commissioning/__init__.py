"""The commands that connect a site to its SCADA system and its PLC."""

import typer

from mpcd.cli.commands.commissioning import acceptance, browse, certificate, check


def register(app: typer.Typer) -> None:
    for command in (certificate, browse, check, acceptance):
        command.register(app)
