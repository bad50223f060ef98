"""Alarms, overrides and reports, for a terminal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import tzinfo
from typing import TYPE_CHECKING

from rich.text import Text

from mpcd.cli.views.terminal import heading, say, say_if_cut, styled, table
from mpcd.records.alarms import UNEXPLAINED_FLOW
from mpcd.records.field import GuardAct
from mpcd.records.operation.actions import OperatorAction
from mpcd.records.operation.responses import response_to
from mpcd.records.run import Alarm
from mpcd.reports.formatting import clock_text, duration_text, time_text
from mpcd.reports.operation.alarms import ListedAlarm, grouped
from mpcd.reports.operation.audit import VERBS
from mpcd.reports.overrides import ListedOverride
from mpcd.reports.status import Status
from mpcd.reports.supply import guard_text
from mpcd.reports.units import Units

if TYPE_CHECKING:
    from mpcd.reports.operation.preview import Preview
    from mpcd.reports.operation.report import Report

_STYLES = {"high": "bold red", "medium": "yellow", "low": ""}


def print_open_alarms(title: str, alarms: Sequence[Alarm], units: Units) -> None:
    if alarms:
        heading(title)
        rows = ((_priority(a.code), a.code, units.sentence(a.message)) for a in alarms)
        table(("", "", ""), rows)


def print_guard_acts(title: str, acts: Sequence[GuardAct], zone: tzinfo, units: Units) -> None:
    if acts:
        heading(title)
        table(None, ((clock_text(act.time, zone), guard_text(act, units)) for act in acts))


def print_alarms(alarms: Sequence[ListedAlarm], statuses: Mapping[str, Status], total: int) -> None:
    rows: list[tuple[str | Text, str | Text]] = []
    for first, *following in grouped(alarms):
        status = statuses[first.site]
        rows += [("", "")] if rows else []
        rows.append((first.id, _site(status, statuses) + _alarm_line(first, status)))
        rows += (("", line) for line in _alarm_details(first, status))
        rows += ((styled(a.id, "dim"), styled("with ") + _alarm_line(a, status)) for a in following)
    table(None, rows)
    say_if_cut(len(alarms), total)


def print_overrides(
    overrides: Iterable[ListedOverride], statuses: Mapping[str, Status], total: int = 0
) -> None:
    rows: list[tuple[str, str | Text]] = []
    for one in overrides:
        status = statuses[one.site]
        start, until = (time_text(time, status.zone) for time in (one.start, one.until))
        title = styled(f"{status.units.sentence(one.title)}: ", "bold")
        state = styled(one.state_text, "bold red" if one.state == "unmet" else "")
        span = f"{start} to {until}" if one.start < one.until else f"was to begin {start}"
        rows.append((one.id, _site(status, statuses) + title + state + styled(f", {span}")))
        ended = f" (ended by {one.cancelled_by})" if one.cancelled else ""
        rows.append(("", f"{one.name}: {one.reason}{ended}"))
        if one.problem:
            rows.append(("", one.problem_text(status.units)))
    table(None, rows)
    say_if_cut(sum(bool(key) for key, _ in rows), total)


def print_preview(preview: Preview, status: Status) -> None:
    units = status.units
    start, end = (time_text(time, status.zone) for time in (preview.start, preview.end))
    say(styled(units.sentence(preview.title), "bold") + styled(f", {start} to {end}"))
    say(units.sentence(preview.verdict), "" if preview.can_be_met else "yellow")
    if preview.needs_confirmation:
        say(units.sentence(preview.needs_confirmation), "bold red")
    if rows := (*preview.pressures, *preview.setpoints):
        say()
        table(("", ">Present plan", ">With it"), ((row.name, *row.texts(units)) for row in rows))
        say(f"The highest pressure is at junction {preview.highest_at}.")
        say()


def print_actions(
    actions: Sequence[OperatorAction], statuses: Mapping[str, Status], total: int
) -> None:
    rows = []
    for one in actions:
        status = statuses[one.site]
        what = f"{VERBS.get(one.kind, one.kind)} '{status.units.sentence(one.title)}'"
        if one.kind == "shelve" and one.until:
            what += f" until {time_text(one.until, status.zone)}"
        line = _site(status, statuses) + styled(f"{what}: {one.text}" if one.text else what)
        rows.append((time_text(one.time, status.zone), one.name, one.identified_by, line))
    table(("When", "Who", "Known by", "What"), rows)
    say_if_cut(len(actions), total)


def print_report(report: Report, status: Status) -> None:
    zone, units = status.zone, status.units
    say(f"{report.site}: {time_text(report.start, zone)} to {time_text(report.end, zone)}", "bold")
    if not report.runs:
        say("The log has no runs in this time.")
        return
    if not report.applied:
        say("mpcd moved no valve. The modelled figures are what its plans would have done.")
    say()
    table(
        ("", ">With mpcd", ">Own profile", "Basis"),
        (
            (one.name, one.text(one.value, units), one.text(one.own_profile, units), one.basis)
            for one in report.figures.values()
            if one.value is not None
        ),
    )
    if report.loggers:
        say()
        table(
            ("Logger", ">Lowest", ">Time under the minimum"),
            (
                (
                    one.junction,
                    "" if one.lowest_m is None else units.pressure(one.lowest_m),
                    duration_text(one.under_minimum_s) if one.under_minimum_s else "none",
                )
                for one in report.loggers
            ),
        )
    say()
    counted = {"Runs": report.runs, "Alarms": report.alarm_counts}
    rows = [
        (name, ", ".join(f"{n:,} {key}" for key, n in c.items())) for name, c in counted.items()
    ]
    rows.append(("Overrides", str(len(report.overrides) or "")))
    table(None, ((name, text or "none") for name, text in rows))


def _priority(code: str) -> Text:
    priority = response_to(code).priority
    return styled(priority, _STYLES[priority])


def _site(status: Status, among: Mapping[str, Status]) -> Text:
    return styled(f"{status.site}: " if len(among) > 1 else "")


def _alarm_line(alarm: ListedAlarm, status: Status) -> Text:
    raised, lasted = time_text(alarm.raised, status.zone), duration_text(alarm.seconds(status.time))
    span = f"since {raised}, {'still open' if status.alive else 'open when last heard'}"
    if alarm.cleared:
        span = f"{raised} to {time_text(alarm.cleared, status.zone)} ({lasted})"
    where = "in zone" if alarm.code == UNEXPLAINED_FLOW else "at"
    place = f" {where} {alarm.place}" if alarm.place else ""
    return styled(alarm.code, "bold") + styled(f"{place}, ") + _priority(alarm.code) + f", {span}"


def _alarm_details(alarm: ListedAlarm, status: Status) -> Iterator[str]:
    yield status.units.sentence(alarm.message)
    if alarm.acknowledged:
        note = f": {alarm.note}" if alarm.note else "."
        when = clock_text(alarm.acknowledged, status.zone)
        yield f"Acknowledged by {alarm.acknowledged_by} on {when}{note}"
    if alarm.shelved_until:
        yield f"Shelved by {alarm.shelved_by} until {time_text(alarm.shelved_until, status.zone)}."
    for one in alarm.notes:
        if (one.time, one.text) != (alarm.acknowledged, alarm.note):
            yield f"Note from {one.name} on {clock_text(one.time, status.zone)}: {one.text}"
    if alarm.is_waiting:
        yield f"To do: {alarm.action}"
