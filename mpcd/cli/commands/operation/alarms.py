"""`mpcd alarms`"""

import sys
from typing import Annotated

import typer

from mpcd.cli.choose_log import LogOption, SiteArgument, SiteOption, open_source
from mpcd.cli.options import AsCsv, AsJson, Limit, OperatorName, Since, Until, name_or_login
from mpcd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(alarms)


def alarms(
    argument: SiteArgument = None,
    site: SiteOption = None,
    log: LogOption = None,
    since: Since = None,
    until: Until = None,
    codes: Annotated[
        list[str] | None,
        typer.Option("--code", metavar="CODE", help="Such as low_pressure. May be repeated."),
    ] = None,
    priorities: Annotated[
        list[str] | None,
        typer.Option("--priority", metavar="P", help="high, medium or low. May be repeated."),
    ] = None,
    only_open: Annotated[bool, typer.Option("--open", help="Only those still open.")] = False,
    unacknowledged: Annotated[
        bool, typer.Option("--unacknowledged", help="Only those that nobody has acknowledged.")
    ] = False,
    limit: Limit = 24,
    ack: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Acknowledge this alarm, and those that followed from it."),
    ] = None,
    note: Annotated[str, typer.Option(metavar="TEXT", help="With --ack: what was found.")] = "",
    name: OperatorName = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """List alarms, newest first, or acknowledge one."""
    from mpcd.cli.views.operation import print_alarms
    from mpcd.cli.views.terminal import print_json, say
    from mpcd.reports.export import listed_as_csv
    from mpcd.reports.operation.actions import acknowledge
    from mpcd.reports.operation.alarms import COLUMNS, alarms_of, narrowed
    from mpcd.reports.status import filter_of, status_of

    if ack is None and (note or name):
        raise InputError("--note and --name go with an acknowledgement. Add --ack ID.")
    source = open_source(site, log, argument)
    reader = source.reader
    if ack is not None:
        found = acknowledge(reader, source.site, ack, name_or_login(name), note)
    else:
        found = narrowed(
            alarms_of(reader, filter_of(reader, source.site, since, until, [])),
            codes or (),
            priorities or (),
            only_open=only_open,
            only_unacknowledged=unacknowledged,
        )
    shown = found[: limit or None]
    if as_json:
        print_json({"total": len(found), "alarms": shown})
    elif as_csv:
        sys.stdout.write(listed_as_csv(shown, COLUMNS))
    elif shown:
        statuses = {one: status_of(reader, one) for one in {alarm.site for alarm in shown}}
        print_alarms(shown, statuses, len(found))
    else:
        filtered = since or until or codes or priorities or only_open or unacknowledged
        say("No alarms match." if filtered else "No alarms.")
