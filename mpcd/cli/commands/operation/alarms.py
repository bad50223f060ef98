"""`mpcd alarms`"""

import sys
from typing import Annotated

import typer

from mpcd.cli.choose_log import ChosenLog, LogOption, SiteArgument, SiteOption, open_source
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
    worst_first: Annotated[
        bool, typer.Option("--worst-first", help="Those that need attention now, by priority.")
    ] = False,
    limit: Limit = 24,
    ack: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Acknowledge this alarm, and those that followed from it."),
    ] = None,
    note_on: Annotated[
        str | None, typer.Option(metavar="ID", help="Add --note to this alarm, and no more.")
    ] = None,
    note: Annotated[str, typer.Option(metavar="TEXT", help="What was found, or done.")] = "",
    shelve: Annotated[
        str | None, typer.Option(metavar="ID", help="Shelve this alarm, with --for and --reason.")
    ] = None,
    end: Annotated[
        str,
        typer.Option("--end", "--for", metavar="TIME", help="When the shelf ends: 8h or 06:30."),
    ] = "",
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why it is shelved.")] = "",
    unshelve: Annotated[
        str | None, typer.Option(metavar="ID", help="Take this alarm off the shelf.")
    ] = None,
    area: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Print the pipes to search for this burst, as GeoJSON."),
    ] = None,
    name: OperatorName = None,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """List alarms, newest first; or acknowledge, note or shelve one.

    An alarm matches --since and --until if any part of it lies in that time. In --area, each pipe
    has its `rank`, `probability` and `length_m`.
    """
    from mpcd.cli.views.operation import print_alarms
    from mpcd.cli.views.terminal import print_json, say
    from mpcd.records.operation.actions import Person
    from mpcd.reports.export import listed_as_csv
    from mpcd.reports.operation import alarm_actions
    from mpcd.reports.operation.alarms import COLUMNS, alarms_of, narrowed
    from mpcd.reports.operation.attention import fleet_attention
    from mpcd.reports.status import brief_statuses, filter_of

    chosen = [one for one in (ack, note_on, shelve, unshelve, area) if one is not None]
    if len(chosen) > 1:
        raise InputError("give only one of --ack, --note-on, --shelve, --unshelve and --area.")
    if (note and ack is None and note_on is None) or (name and not chosen):
        raise InputError("--note and --name go with an acknowledgement. Add --ack ID.")
    if (end or reason) and shelve is None:
        raise InputError("--for and --reason go with a shelf. Add --shelve ID.")
    if worst_first and (since or until):
        raise InputError("--worst-first lists the present. Leave out --since and --until.")
    source = open_source(site, log, argument)
    if area is not None:
        print_json(_search_area(source, area))
        return
    reader, person = source.reader, Person(name_or_login(name))
    statuses = {k: one for k, one in brief_statuses(reader).items() if source.site in (None, k)}
    if ack is not None:
        found = alarm_actions.acknowledge(reader, source.site, ack, person, note)
    elif note_on is not None:
        found = alarm_actions.add_note(reader, source.site, note_on, person, note)
    elif shelve is not None:
        found = alarm_actions.shelve(reader, source.site, shelve, person, reason, end)
    elif unshelve is not None:
        found = alarm_actions.unshelve(reader, source.site, unshelve, person)
    else:
        found = narrowed(
            [alarm for group in fleet_attention(reader, statuses) for alarm in group]
            if worst_first
            else alarms_of(reader, filter_of(reader, source.site, since, until, [])),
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
        print_alarms(shown, statuses, len(found))
    else:
        filtered = since or until or codes or priorities or only_open or unacknowledged
        say("No alarms match." if filtered else "No alarms.")


def _search_area(source: ChosenLog, alarm_id: str) -> object:
    from mpcd.reports.operation.alarms import find_alarm
    from mpcd.reports.operation.search_area import area_geojson, find_search_area
    from mpcd.reports.status import status_of
    from mpcd.runlog.snapshot import model_of

    reader = source.reader
    alarm = find_alarm(reader, source.site, alarm_id)[0]
    status = status_of(reader, alarm.site)
    area = find_search_area(reader, status, alarm, lambda key: model_of(reader.snapshot(key)))
    if area is None:
        raise InputError(f"'{alarm.headline}' has no area to search. Choose a burst's alarm.")
    return area_geojson(area, alarm, status.crs)
