"""`mpcd report`"""

import json
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.choose_log import LogOption, SiteArgument, SiteOption, open_source
from mpcd.cli.options import AsJson, Since, Until
from mpcd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    argument: SiteArgument = None,
    site: SiteOption = None,
    log: LogOption = None,
    period: Annotated[
        str | None,
        typer.Option(
            "--period",
            metavar="PERIOD",
            help="The last day, week or month (the default), or 2026-06-01, 2026-W23 or 2026-06.",
        ),
    ] = None,
    since: Since = None,
    until: Until = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write HTML here; .json means JSON."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Report on a day, a week or a month: control, pressure, leakage saved and alarms.

    A logger's reading stands until the next, for an hour at most. Modelled figures come from
    EPANET's check of each plan and of the PLC's own profile, weighted by how long the plan stood.
    Leakage counts as saved only while mpcd was in control.
    """
    from mpcd.cli.views.operation import print_report
    from mpcd.cli.views.terminal import print_json, say
    from mpcd.files import write_text
    from mpcd.reports.operation.periods import span_of
    from mpcd.reports.operation.report import as_html, report_of
    from mpcd.runlog.codec import plain

    source = open_source(site, log, argument)
    if output and output.resolve() == source.reader.address.file:
        raise InputError(f"{output}: this is the run log itself. Choose another path.")
    status = source.status()
    made = report_of(source.reader, status, *span_of(status, period, since, until))
    if output and output.suffix.lower() == ".json":
        write_text(output, json.dumps(plain(made), indent=2))
    elif output:
        write_text(output, as_html(made, status))
    if as_json:
        print_json(made)
    else:
        print_report(made, status)
        say()
        say(f"Wrote {output}." if output else "Add -o report.html for the whole report.")
