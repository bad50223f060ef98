"""`mpcd check`."""

import json
import shutil
import sys
import textwrap
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import AsJson, Overrides, SitePath

_COLOURS = {"warning": "yellow", "problem": "red"}


def register(app: typer.Typer) -> None:
    app.command()(check)


def check(
    path: SitePath,
    overrides: Overrides = None,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Only print the tag list, for the PLC programmer.")
    ] = False,
    plc_folder: Annotated[
        Path | None,
        typer.Option(
            "--plc",
            metavar="FOLDER",
            help="Only write the PLC's function block, and its tags as NodeSet2 and CSV.",
        ),
    ] = None,
    as_service: Annotated[
        bool,
        typer.Option("--service", help="Check with the systemd service's own rights and secrets."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Verify the settings, model, Ipopt, database and tags. Writes nothing to the plant.

    It checks each node's type, length, access and value, the plant's clock and the servers, and
    suggests the nearest names for a missing node. It exits with 2 for a problem in the settings,
    model or certificates, and 1 for any other. It is a problem if all the measurements, or all the
    valves' tags, are zero.

    It warns of an integer with no scale, a register coarser than the valve's resolution, a pressure
    of exactly zero, a sensor that has not changed for an hour, a value that is overridden or at a
    limit, a forecast that its timestamp does not date, a tag that it cannot subscribe to, a clock
    that is 5 s out, a degraded server, and a standby that it cannot reach or trust. A fault in a
    tag that only another mode needs is a warning too.

    --service has systemd run the check in a copy of the unit and its drop-ins, so it finds a file
    that only root could use. It leaves a running daemon alone.
    """
    if plc_folder is not None:
        from mpcd.site.load import load_site
        from mpcd_adapters.plc.kit import write_kit

        files = list(map(str, write_kit(load_site(path, overrides), plc_folder)))
        typer.echo(json.dumps({"files": files}) if as_json else "\n".join(files))
        return
    if as_csv:
        from mpcd.site.load import load_site
        from mpcd_adapters.opcua.survey import tag_list

        typer.echo(tag_list(load_site(path, overrides)), nl=False)
        return

    from mpcd.cli.service_check import check_as_service, outside_the_service
    from mpcd.cli.site_checks import INPUT_AREAS, check_site

    if as_service:
        checks = check_as_service(path, overrides or ())
    else:
        checks = chain(check_site(path, overrides), outside_the_service(path))
    findings = []
    for finding in checks:
        findings.append(finding)
        if not as_json:
            _show(finding.level, finding.area, finding.message)
    problems = [finding for finding in findings if finding.level == "problem"]
    if as_json:
        typer.echo(json.dumps({"ok": not problems, "findings": list(map(asdict, findings))}))
    else:
        typer.echo(f"\n{len(problems) or 'No'} problem{'' if len(problems) == 1 else 's'}.")
    if problems:
        raise typer.Exit(2 if any(problem.area in INPUT_AREAS for problem in problems) else 1)


def _show(level: str, area: str, message: str) -> None:
    if sys.stdout.isatty():
        width = max(shutil.get_terminal_size().columns - 20, 30)
        lines = textwrap.wrap(message, width, break_long_words=False, break_on_hyphens=False)
        message = f"\n{'':19}".join(lines)
    typer.echo(f"{typer.style(f'{level:<9}', fg=_COLOURS.get(level))}{area:<10}{message}")
