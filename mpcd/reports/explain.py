"""A run with its reasons: what holds each setpoint, and what changed since the plan before."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from mpcd.records.actuators import (
    KINDS,
)
from mpcd.records.plan import Plan, Verdict
from mpcd.records.run import ADOPTED, Run
from mpcd.records.schedule import Schedule
from mpcd.reports.formatting import hold_text, zone_of
from mpcd.reports.units import Units
from mpcd.runlog.codec import plain
from mpcd.runlog.reader import LogReader


@dataclass(frozen=True)
class Span:
    start: datetime
    end: datetime


@dataclass(frozen=True)
class Reason:
    """Whenever one thing holds one PCV's setpoint."""

    link: str
    limit: str
    element: str | None
    text: str
    spans: tuple[Span, ...]

    def when(self, zone: tzinfo) -> str:
        """List the spans in local time, naming each day once."""
        texts, named = [], None
        for span in self.spans:
            start, end = span.start.astimezone(zone), span.end.astimezone(zone)
            first = f"{start:%H:%M}" if start.date() == named else f"{start:%a %H:%M}"
            last = f"{end:%H:%M}" if end.date() == start.date() else f"{end:%a %H:%M}"
            texts.append(f"{first}\N{EN DASH}{last}")
            named = end.date()
        return ", ".join(texts)


@dataclass(frozen=True)
class Change:
    """The largest difference for one valve between two schedules, over the steps that both have."""

    kind: str
    id: str
    unit: str
    time: datetime
    before: float
    after: float

    @property
    def amount(self) -> float:
        return self.after - self.before


@dataclass(frozen=True)
class Explanation:
    run: Run
    sentence: str
    settings: dict[str, Any]
    reasons: tuple[Reason, ...]
    previous: str | None
    """The id of the last run before it whose plan was taken."""
    changes: tuple[Change, ...]

    @property
    def zone(self) -> ZoneInfo:
        return zone_of(self.settings)

    @property
    def units(self) -> Units:
        return Units.logged(self.settings)

    def as_json(self) -> dict[str, Any]:
        extra = {"reasons": self.reasons, "previous": self.previous, "changes": self.changes}
        return {**plain(self.run), "timezone": self.zone.key, **plain(extra)}


def explain(reader: LogReader, run: Run) -> Explanation:
    earlier = next(iter(reader.runs(reader.before(run, 1, ADOPTED))), None)
    return Explanation(
        run=run,
        sentence=run.summary or sentence_without_summary(run.outcome),
        settings=reader.settings(run.fingerprint),
        reasons=reasons_of(run.plan) if run.plan else (),
        previous=earlier.id if earlier else None,
        changes=changes_between(schedule_of(earlier) if earlier else None, schedule_of(run)),
    )


def sentence_without_summary(outcome: str) -> str:
    return "This run has not finished." if outcome == "running" else f"The outcome was {outcome}."


def schedule_of(run: Run) -> Schedule | None:
    """Return the schedule that the run computed, taken or not."""
    return run.plan.schedule if run.plan else None


def reasons_of(plan: Plan) -> tuple[Reason, ...]:
    if (schedule := plan.schedule) is None:
        return ()
    reasons = []
    for link, holds in plan.holds.items():
        spans: dict[Any, list[Span]] = {}
        for hold, group in groupby(range(len(holds)), holds.__getitem__):
            steps = list(group)
            span = Span(schedule.time_of(steps[0]), schedule.time_of(steps[-1] + 1))
            spans.setdefault(hold, []).append(span)
        reasons += [
            Reason(link, hold.limit, hold.element, hold_text(hold), tuple(when))
            for hold, when in spans.items()
        ]
    return tuple(reasons)


def changes_between(before: Schedule | None, after: Schedule | None) -> tuple[Change, ...]:
    if before is None or after is None:
        return ()
    steps = [(step, before.step_at(after.time_of(step))) for step in range(after.steps)]
    changes = []
    for kind in KINDS:
        old, new = kind.scheduled(before), kind.scheduled(after)
        for name in filter(old.__contains__, new):
            each_step = [
                Change(
                    kind.name, name, kind.unit, after.time_of(step), old[name][was], new[name][step]
                )
                for step, was in steps
                if was is not None
            ]
            if each_step:
                changes.append(max(each_step, key=lambda change: abs(change.amount)))
    return tuple(changes)


def performance_rows(verdict: Verdict, units: Units) -> list[tuple[str, str, str]]:
    """Give each figure's name, its value under the plan, and its value with no control."""
    rows = []
    text: Callable[[float], str]
    for name, key, text in (
        ("Average zone pressure", "mean_azp_m", lambda azp_m: units.pressure(azp_m, 1)),
        ("Self-cleaning pipe", "mean_scc_percent", "{:.1f} %".format),
        ("Least margin over the minimum", "pressure_margin_m", units.pressure),
        ("Widest pressure range", "widest_range_m", units.pressure),
        ("Highest velocity", "fastest_m_s", "{:.2f} m/s".format),
        ("Water flushed", "flushed_m3", units.volume),
    ):
        ours, theirs = getattr(verdict.performance, key), getattr(verdict.no_control, key)
        if ours is not None:
            rows.append((name, text(ours), "" if theirs is None else text(theirs)))
    for tank, course in verdict.performance.tanks.items():
        own = verdict.no_control.tanks.get(tank)
        for name, key in (("lowest level", "least_m"), ("level at the end", "end_m")):
            levels = [f"{getattr(one, key):z.2f} m" if one else "" for one in (course, own)]
            rows.append((f"Tank {tank}: {name}", levels[0], levels[1]))
    return rows
