"""`mpcd override`: overrides, planned works, and what an operator knows."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING, Annotated

import typer

from mpcd.cli.choose_log import ChosenLog, LogOption, SiteArgument, SiteOption, open_source
from mpcd.cli.options import AsCsv, AsJson, Limit, OperatorName, Since, Until, name_or_login
from mpcd.errors import InputError

if TYPE_CHECKING:
    from mpcd.reports.overrides import ListedOverride

_LOOK_EVERY_S = 0.25

End = Annotated[
    str,
    typer.Option(
        "--end", "--for", metavar="TIME", help="When it ends: 2h, 18:00 or 2026-06-01T07:00."
    ),
]
Start = Annotated[str, typer.Option(metavar="TIME", help="When it begins.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")]
Wait = Annotated[
    float,
    typer.Option(min=0, metavar="SECONDS", help="How long to wait to hear whether it can be met."),
]
Look = Annotated[
    bool,
    typer.Option(
        "--preview",
        help="Show what it leads to, and set nothing. One that begins after the present plan ends"
        " is tried on an earlier day, at the same time.",
    ),
]
Confirm = Annotated[
    bool, typer.Option("--confirm", help="Set it even if it is far beyond what the network gives.")
]
Zone = Annotated[str, typer.Argument(help="A zone's name; `all` if the site names none.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Change what the plans may do, or tell mpcd what you know, for a time.",
        no_args_is_help=True,
    )
    group.command("raise")(raise_minimum)
    for command in (hold, stop_flushing, shut, draw, out_of_service, not_a_burst, repaired):
        group.command()(command)
    group.command("list")(list_overrides)
    group.command("end")(end_early)
    app.add_typer(group, name="override")


def raise_minimum(
    zone: Zone,
    pressure: Annotated[str, typer.Argument(help="In the site's unit, or such as 2.5bar.")],
    end: End,
    reason: Reason,
    start: Start = "now",
    name: OperatorName = None,
    wait: Wait = 60,
    preview: Look = False,
    confirm: Confirm = False,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Raise a zone's minimum pressure.

    If the sources or the valves' bounds fall short, the plan comes as near as it can.
    """
    asked = ("raise", zone, pressure, start, end, reason)
    _set(open_source(site, log), asked, name, wait, as_json, preview, confirm)


def hold(
    pcv: Annotated[str, typer.Argument(help="The valve's link.")],
    end: End,
    reason: Reason,
    pressure: Annotated[str, typer.Argument(help="Default: its setpoint now.")] = "",
    start: Start = "now",
    name: OperatorName = None,
    wait: Wait = 60,
    preview: Look = False,
    confirm: Confirm = False,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Hold a pressure control valve at one setpoint.

    It cannot be met if customers would be under their minimum, or if the valve's largest move or
    its enable tag prevents it.
    """
    asked = ("hold", pcv, pressure, start, end, reason)
    _set(open_source(site, log), asked, name, wait, as_json, preview, confirm)


def stop_flushing(
    end: End,
    reason: Reason,
    start: Start = "now",
    name: OperatorName = None,
    wait: Wait = 60,
    preview: Look = False,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Keep every flushing valve shut."""
    asked = ("stop-flushing", "", "", start, end, reason)
    _set(open_source(site, log), asked, name, wait, as_json, preview)


def shut(
    link: Annotated[str, typer.Argument(help="The pipe or valve, as the model names it.")],
    end: End,
    reason: Reason,
    start: Start = "now",
    name: OperatorName = None,
    wait: Wait = 60,
    preview: Look = False,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Tell mpcd that a pipe is shut. mpcd plans without it, and does not shut it."""
    asked = ("shut", link, "", start, end, reason)
    _set(open_source(site, log), asked, name, wait, as_json, preview)


def draw(
    junction: Annotated[str, typer.Argument(help="Where, as the model names it.")],
    flow: Annotated[str, typer.Argument(help="In the site's unit, or such as 72m3/h.")],
    end: End,
    reason: Reason,
    start: Start = "now",
    name: OperatorName = None,
    wait: Wait = 60,
    preview: Look = False,
    confirm: Confirm = False,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Announce a draw, such as a hydrant test. Plans prepare for it, and it raises no alarm."""
    asked = ("draw", junction, "", start, end, reason, flow)
    _set(open_source(site, log), asked, name, wait, as_json, preview, confirm)


def out_of_service(
    sensor: Annotated[str, typer.Argument(help="A logger's junction, a meter's link, or a tag.")],
    end: End,
    reason: Reason,
    start: Start = "now",
    name: OperatorName = None,
    wait: Wait = 60,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Have mpcd ignore a sensor, and keep wider margins in its place."""
    asked = ("out-of-service", sensor, "", start, end, reason)
    _set(open_source(site, log), asked, name, wait, as_json)


def not_a_burst(
    zone: Zone,
    end: End,
    reason: Reason,
    name: OperatorName = None,
    wait: Wait = 60,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Say that a zone's extra flow is demand, for mpcd to learn."""
    _set(open_source(site, log), ("not-a-burst", zone, "", "", end, reason), name, wait, as_json)


def repaired(
    zone: Zone,
    end: End,
    reason: Reason,
    name: OperatorName = None,
    wait: Wait = 60,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Say that a zone's burst is mended, so that mpcd looks afresh."""
    _set(open_source(site, log), ("repaired", zone, "", "", end, reason), name, wait, as_json)


def list_overrides(
    argument: SiteArgument = None,
    site: SiteOption = None,
    log: LogOption = None,
    since: Since = None,
    until: Until = None,
    limit: Limit = 24,
    as_csv: AsCsv = False,
    as_json: AsJson = False,
) -> None:
    """List overrides, past and present, the latest first."""
    from dataclasses import replace

    from mpcd.cli.views.operation import print_overrides
    from mpcd.cli.views.terminal import print_json, say
    from mpcd.reports.export import listed_as_csv
    from mpcd.reports.overrides import COLUMNS, listed_overrides
    from mpcd.reports.status import filter_of

    source = open_source(site, log, argument)
    wanted = filter_of(source.reader, source.site, since, until, [])
    statuses = {status.site: status for status in source.statuses()}
    found = [
        override
        for name, status in statuses.items()
        for override in listed_overrides(source.reader, replace(wanted, site=name), status.time)
    ]
    shown = sorted(found, key=lambda one: one.start, reverse=True)[: limit or None]
    if as_json:
        print_json({"total": len(found), "overrides": shown})
    elif as_csv:
        sys.stdout.write(listed_as_csv(shown, COLUMNS))
    elif shown:
        print_overrides(shown, statuses, len(found))
    else:
        say("No overrides match." if since or until else "No overrides.")


def end_early(
    override_id: Annotated[str, typer.Argument(metavar="ID", help="Its id, or the start of it.")],
    name: OperatorName = None,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """End an override before its time."""
    from mpcd.records.operation.actions import Person
    from mpcd.reports.operation.override_actions import end_override

    source = open_source(site, log)
    ended = end_override(source.reader, source.site, override_id, Person(name_or_login(name)))
    _print(source, ended, as_json)


def _set(
    source: ChosenLog,
    asked: tuple[str, ...],
    name: str | None,
    wait_s: float,
    as_json: bool,
    only_preview: bool = False,
    confirmed: bool = False,
) -> None:
    """A sensible value is never asked about, for a script may be running this."""
    from mpcd.cli.views.operation import print_preview
    from mpcd.cli.views.terminal import print_json
    from mpcd.records.operation.actions import Person
    from mpcd.reports.operation import override_actions as actions
    from mpcd.reports.operation.preview import PLANNED_KINDS, preview_override

    reader, status, person = source.reader, source.status(), Person(name_or_login(name))
    draft = actions.draft_override(reader, status, actions.OverrideRequest(*asked))
    if only_preview or (sys.stdout.isatty() and not as_json and draft.kind in PLANNED_KINDS):
        print("Working out what it leads to. Nothing is set yet: Ctrl-C stops.", file=sys.stderr)
        preview = preview_override(reader, status, draft)
        if as_json:
            print_json(preview)
        else:
            print_preview(preview, status)
        if only_preview:
            raise typer.Exit(1 if preview.can_be_met is False else 0)
    try:
        override = actions.set_override(reader, status, draft, person, confirmed=confirmed)
    except actions.NeedsConfirmation as doubt:
        raise InputError(f"nothing was set. {doubt} To confirm, add --confirm.") from None
    if not status.alive:
        print("The daemon is not reporting. It will plan for this when it is.", file=sys.stderr)
    elif wait_s and (status.plan is None or override.start < status.plan.end):
        print(f"Override {override.id} is set. Waiting for a plan...", file=sys.stderr)
        override = _once_planned(source, override, wait_s)
    _print(source, override, as_json)
    if override.unmet:
        raise typer.Exit(1)


def _once_planned(source: ChosenLog, override: ListedOverride, wait_s: float) -> ListedOverride:
    deadline = time.monotonic() + wait_s
    while not override.planned and time.monotonic() < deadline:
        time.sleep(_LOOK_EVERY_S)
        override = next((o for o in source.status().overrides if o.id == override.id), override)
    return override


def _print(source: ChosenLog, override: ListedOverride, as_json: bool) -> None:
    from mpcd.cli.views.operation import print_overrides
    from mpcd.cli.views.terminal import print_json
    from mpcd.reports.status import status_of

    if as_json:
        print_json(override)
    else:
        print_overrides([override], {override.site: status_of(source.reader, override.site)}, 1)
