"""Runs, for a terminal."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from datetime import tzinfo
from typing import TYPE_CHECKING, Any

from rich.text import Text

from mpcd.cli.views.operation import print_guard_acts, print_open_alarms
from mpcd.cli.views.terminal import heading, say, say_if_cut, styled, table
from mpcd.records.plan import Plan
from mpcd.records.run import ADOPTED, Run
from mpcd.reports.explain import Change, Explanation, performance_rows, sentence_without_summary
from mpcd.reports.formatting import (
    clock_text,
    handover_text,
    pressure_cost_texts,
    quality_text,
    time_text,
    value_text,
    violation_text,
    zone_of,
)
from mpcd.reports.units import Units
from mpcd.runlog.reader import Entry

if TYPE_CHECKING:
    from mpcd.reports.replay import Replay

_STYLES = {"degraded": "yellow", "relaxed": "yellow", "carried": "yellow", "failed": "bold red"}
_MOST_VIOLATIONS = 10


def print_entries(
    entries: Sequence[Entry], settings: Mapping[str, dict[str, Any]], total: int
) -> None:
    """`settings` go by fingerprint."""
    several = len({entry.site for entry in entries}) > 1

    def summary(entry: Entry) -> Text:
        units = Units.logged(settings[entry.fingerprint])
        text = styled(units.sentence(entry.summary or sentence_without_summary(entry.outcome)))
        marks = f" Alarms: {', '.join(entry.alarms)}." if entry.alarms else ""
        return text + styled(marks, "yellow")

    table(
        ("Run", *(["Site"] if several else []), "Started", "Outcome", "Summary"),
        (
            (
                entry.id,
                *([entry.site] if several else []),
                time_text(entry.started, zone_of(settings[entry.fingerprint])),
                styled(entry.outcome, _STYLES.get(entry.outcome, "")),
                summary(entry),
            )
            for entry in entries
        ),
    )
    say_if_cut(len(entries), total)


def print_run(explanation: Explanation) -> None:
    run, zone, units = explanation.run, explanation.zone, explanation.units
    say(units.sentence(explanation.sentence), _STYLES.get(run.outcome, "bold"))
    say()
    rows = {
        "Run": f"{run.id} of {run.site}, {run.outcome}",
        "Started": f"{time_text(run.started, zone)}, in {run.mode} mode (trigger: {run.trigger})",
        "Took": ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in run.seconds.items()),
        "Meters": _corrections(run, units),
        "Version": f"mpcd {run.version}, fingerprint {run.fingerprint[:12]}",
    }
    table(None, (row for row in rows.items() if row[1]))
    print_open_alarms("Alarms", run.alarms, units)
    print_guard_acts("The guard, since the run before", run.guard, zone, units)
    _print_exchange(run, units)
    if run.plan:
        _print_plan(run.plan, zone, units, taken=run.outcome in ADOPTED)
    if explanation.changes:
        heading(f"Largest change from the plan before (run {explanation.previous})")
        _print_changes(explanation.changes, zone, units, "Before", "Now")
    if explanation.reasons:
        heading(f"What holds each setpoint (times in {zone.key})")
        table(
            ("PCV", "Why, and when"),
            (
                (reason.link, f"{reason.text}: {reason.when(zone)}")
                for reason in explanation.reasons
            ),
        )


def print_replay(replay: Replay, zone: tzinfo, units: Units) -> None:
    verdict = "gave the same plan" if replay.same else "gave a different result"
    say(f"Solving run {replay.run} again {verdict}.", "bold")
    say()
    table(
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
        heading("Largest differences")
        _print_changes(replay.changes, zone, units, "Logged", "Replayed")


def _corrections(run: Run, units: Units) -> str:
    corrections = run.conditions.demand_correction_l_s if run.conditions else {}
    return "; ".join(
        f"zone {zone} draws {units.flow(series[0], 1, '+')} against its forecast"
        for zone, series in corrections.items()
    )


def _print_exchange(run: Run, units: Units) -> None:
    if run.inputs:
        heading("Inputs")
        table(
            ("Tag", ">Value", "Quality"),
            (
                (
                    read.tag,
                    value_text(read.tag, read.value, units),
                    styled(quality_text(read), "yellow" if read.problem else ""),
                )
                for read in run.inputs
            ),
        )
    heading("Writes")
    say(handover_text(run.handover, run.mode))
    if run.handover and run.handover.writes:
        table(
            ("Tag", ">Value", "Status"),
            ((w.tag, value_text(w.tag, w.value, units), w.status) for w in run.handover.writes),
        )


def _print_plan(plan: Plan, zone: tzinfo, units: Units, *, taken: bool) -> None:
    heading("Plan" if taken else "Plan (not put in force)")
    start = "warm" if plan.started_warm else "cold"
    late = " The deadline cut it short." if plan.timed_out else ""
    say(f"It is {plan.status}, by the {plan.method} method from a {start} start.{late}")
    for line in filter(None, (plan.message, *(plan.verdict.faults if plan.verdict else ()))):
        say(units.sentence(line))
    for violation in plan.violations[:_MOST_VIOLATIONS]:
        when = clock_text(violation.time, zone)
        say(f"{units.sentence(violation_text(violation))} on {when}.", "yellow")
    if (more := len(plan.violations) - _MOST_VIOLATIONS) > 0:
        say(f"--json gives {more} more.", "yellow")
    for text in pressure_cost_texts(plan.held_by_margins_m, plan.held_by_past_m, units):
        say(text)
    if plan.verdict:
        table(("In EPANET", ">Plan", ">No control"), performance_rows(plan.verdict, units))


def _print_changes(
    changes: Iterable[Change], zone: tzinfo, units: Units, before: str, after: str
) -> None:
    table(
        ("Valve", ">Change", "At", f">{before}", f">{after}"),
        (
            (
                f"{change.kind.upper()} {change.id}",
                units.in_place_of(change.unit).text(change.amount, 3, "+"),
                clock_text(change.time, zone),
                *(
                    units.in_place_of(change.unit).text(value, 3)
                    for value in (change.before, change.after)
                ),
            )
            if change.amount
            else (f"{change.kind.upper()} {change.id}", "none")
            for change in changes
        ),
    )
