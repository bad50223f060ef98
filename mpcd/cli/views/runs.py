"""The run log, for a terminal. Whatever comes from the log is printed as text, never as markup."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import tzinfo
from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpcd.records.plan import Plan
from mpcd.records.run import ADOPTED, Alarm, Run
from mpcd.reports.explain import Change, Explanation, performance_rows, sentence_without_summary
from mpcd.reports.formatting import (
    clock_text,
    handover_text,
    quality_text,
    relative_text,
    time_text,
    value_text,
    violation_text,
)
from mpcd.reports.status import Status
from mpcd.reports.units import Units
from mpcd.runlog.codec import plain
from mpcd.runlog.reader import Entry

if TYPE_CHECKING:
    from mpcd.reports.replay import Replay

_STYLES = {"degraded": "yellow", "relaxed": "yellow", "carried": "yellow", "failed": "bold red"}
_MOST_VIOLATIONS = 10


def print_json(value: object) -> None:
    print(json.dumps(plain(value), indent=2))


def print_status(status: Status) -> None:
    zone, now, last = status.zone, status.time, status.last_run
    style = "bold red" if not status.ready else "bold yellow" if status.alarms else "bold"
    _say(_text(f"{status.site}: {status.headline}.", style) + _text(f" {status.detail}"))
    for problem in status.problems:
        _say(_text(problem, "red"))
    if status.state == "never_run":
        return
    rows = {"Mode": status.mode or "", "Time": time_text(now, zone), "Last run": "none"}
    if last:
        when = f"{time_text(last.started, zone)} ({relative_text(last.started, now)})"
        rows["Last run"] = f"{when}, {last.outcome}, id {last.id}"
        rows[""] = last.summary
    rows["Next run"] = "unknown" if status.state == "silent" else "none is due"
    if due := status.next_run:
        rows["Next run"] = f"{time_text(due, zone)} ({relative_text(due, now)})"
    rows["Plan"] = "none is in force"
    if status.plan:
        maker = f", from run {status.plan_run.id}" if status.plan_run else ""
        rows["Plan"] = f"until {time_text(status.plan.end, zone)}{maker}"
    if not status.alarms:
        rows["Alarms"] = "none" if status.alive else "unknown"
    _say()
    _table(None, rows.items())
    _print_alarms("Open alarms" if status.alive else "Alarms when last heard", status.alarms)
    if status.valves:
        _heading("Valves" if status.state == "in_control" else "The plan (not known to be applied)")
        _table(
            ("Valve", ">Now", "Next", "Why"),
            (
                (
                    f"{valve.kind.upper()} {valve.id}",
                    f"{valve.now:.2f} {valve.unit}",
                    f"{valve.next:.2f} {valve.unit} at {clock_text(valve.next_time, zone, now)}"
                    if valve.next_time
                    else "steady",
                    valve.reason,
                )
                for valve in status.valves
            ),
        )


def print_entries(entries: Sequence[Entry], zones: Mapping[str, tzinfo], total: int) -> None:
    several = len({entry.site for entry in entries}) > 1
    _table(
        ("Run", *(["Site"] if several else []), "Started", "Outcome", "Summary"),
        (
            (
                entry.id,
                *([entry.site] if several else []),
                time_text(entry.started, zones[entry.fingerprint]),
                _text(entry.outcome, _STYLES.get(entry.outcome, "")),
                entry.summary or sentence_without_summary(entry.outcome),
            )
            for entry in entries
        ),
    )
    if total > len(entries):
        _say(_text(f"The newest {len(entries)} of {total:,}. Use --limit for more.", "dim"))


def print_run(explanation: Explanation) -> None:
    run, zone = explanation.run, explanation.zone
    _say(_text(explanation.sentence, _STYLES.get(run.outcome, "bold")))
    _say()
    rows = {
        "Run": f"{run.id} of {run.site}, {run.outcome}",
        "Started": f"{time_text(run.started, zone)}, in {run.mode} mode (trigger: {run.trigger})",
        "Took": ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in run.seconds.items()),
        "Meters": _corrections(run),
        "Version": f"mpcd {run.version}, fingerprint {run.fingerprint[:12]}",
    }
    _table(None, (row for row in rows.items() if row[1]))
    _print_alarms("Alarms", run.alarms)
    _print_exchange(run, explanation.units)
    if run.plan:
        _print_plan(run.plan, zone, explanation.units, taken=run.outcome in ADOPTED)
    if explanation.changes:
        _heading(f"Largest change from the plan before (run {explanation.previous})")
        _print_changes(explanation.changes, zone, "Before", "Now")
    if explanation.reasons:
        _heading(f"What holds each setpoint (times in {zone.key})")
        _table(
            ("PCV", "Why, and when"),
            (
                (reason.link, f"{reason.text}: {reason.when(zone)}")
                for reason in explanation.reasons
            ),
        )


def print_replay(replay: Replay, zone: tzinfo) -> None:
    verdict = "gave the same plan" if replay.same else "gave a different result"
    _say(_text(f"Solving run {replay.run} again {verdict}.", "bold"))
    _say()
    _table(
        ("", "Version", "Status", ">Objective", ""),
        (
            (
                name,
                result.version,
                result.status or "no plan",
                "" if result.objective is None else f"{result.objective:.3f}",
                "cut short by its deadline" if result.timed_out else "",
            )
            for name, result in (("Logged", replay.logged), ("Replayed", replay.replayed))
        ),
    )
    if replay.changes:
        _heading("Largest differences")
        _print_changes(replay.changes, zone, "Logged", "Replayed")


def _corrections(run: Run) -> str:
    corrections = run.conditions.demand_correction_l_s if run.conditions else {}
    return "; ".join(
        f"zone {zone} draws {series[0]:+.1f} L/s against its forecast"
        for zone, series in corrections.items()
    )


def _print_exchange(run: Run, units: Units) -> None:
    if run.inputs:
        _heading("Inputs")
        _table(
            ("Tag", ">Value", "Quality"),
            (
                (
                    read.tag,
                    value_text(read.tag, read.value, units),
                    _text(quality_text(read), "yellow" if read.problem else ""),
                )
                for read in run.inputs
            ),
        )
    _heading("Writes")
    _say(_text(handover_text(run.handover, run.mode)))
    if run.handover and run.handover.writes:
        _table(
            ("Tag", ">Value", "Status"),
            ((w.tag, value_text(w.tag, w.value, units), w.status) for w in run.handover.writes),
        )


def _print_plan(plan: Plan, zone: tzinfo, units: Units, *, taken: bool) -> None:
    _heading("Plan" if taken else "Plan (not put in force)")
    start = "warm" if plan.started_warm else "cold"
    late = " The deadline cut it short." if plan.timed_out else ""
    _say(_text(f"It is {plan.status}, by the {plan.method} method from a {start} start.{late}"))
    for line in filter(None, (plan.message, *(plan.verdict.faults if plan.verdict else ()))):
        _say(_text(line))
    for violation in plan.violations[:_MOST_VIOLATIONS]:
        when = clock_text(violation.time, zone)
        _say(_text(f"{violation_text(violation)} on {when}.", "yellow"))
    if (more := len(plan.violations) - _MOST_VIOLATIONS) > 0:
        _say(_text(f"--json gives {more} more.", "yellow"))
    if plan.verdict:
        _table(("In EPANET", ">Plan", ">No control"), performance_rows(plan.verdict, units))


def _print_changes(changes: Iterable[Change], zone: tzinfo, before: str, after: str) -> None:
    _table(
        ("Valve", ">Change", "At", f">{before}", f">{after}"),
        (
            (
                f"{change.kind.upper()} {change.id}",
                f"{change.amount:+.3f} {change.unit}",
                clock_text(change.time, zone),
                *(f"{value:.3f} {change.unit}" for value in (change.before, change.after)),
            )
            if change.amount
            else (f"{change.kind.upper()} {change.id}", "none")
            for change in changes
        ),
    )


def _print_alarms(title: str, alarms: Sequence[Alarm]) -> None:
    if alarms:
        _heading(title)
        _table(None, ((_text(alarm.code, "yellow"), alarm.message) for alarm in alarms))


def _table(columns: Sequence[str] | None, rows: Iterable[Sequence[str | Text]]) -> None:
    """A column whose name begins with `>` is aligned right. Only the last one wraps."""
    table = Table(box=None, pad_edge=False, show_header=bool(columns), header_style="dim")
    columns = columns or ("", "")
    for number, name in enumerate(columns, 1):
        table.add_column(
            name.lstrip(">"),
            justify="right" if name.startswith(">") else "left",
            no_wrap=number < len(columns),
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else _text(cell) for cell in row))
    console = _console()
    for line in console.render_lines(table, pad=False):
        text = Text.assemble(*((part.text, part.style or "") for part in line))
        text.rstrip()
        console.print(text)


def _heading(title: str) -> None:
    _say()
    _say(_text(title, "bold"))


def _say(text: Text | str = "") -> None:
    _console().print(text, soft_wrap=True)


def _console() -> Console:
    # In a pipe, each row stays on one line for grep.
    return Console(highlight=False, width=None if sys.stdout.isatty() else 1000)


def _text(text: str, style: str = "") -> Text:
    """A tag's name or a server's message must not be able to send the terminal commands."""
    return Text.assemble((re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text), style))
