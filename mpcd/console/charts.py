"""The numbers behind each chart. `static/charts.js` decides how each role is drawn."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

import numpy as np

from mpcd.console.hydraulics import Picture
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
    PCV,
    ActuatorKind,
    scheduled,
)
from mpcd.records.plan import Plan
from mpcd.records.run import Run
from mpcd.records.schedule import Schedule
from mpcd.reports.explain import schedule_of
from mpcd.reports.formatting import hold_text
from mpcd.reports.status import FINISHED, Status
from mpcd.reports.units import Unit, Units
from mpcd.runlog.reader import Filter, LogReader

Role = Literal["plan", "past", "before", "measured", "reported", "low", "high", "bars", "line"]
Point = tuple[datetime | float, float | None]

_PAST = timedelta(hours=24)
_MOST_RUNS = 300


@dataclass(frozen=True)
class Line:
    name: str
    role: Role
    points: Sequence[Point]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Mark:
    """A labelled line across the chart."""

    axis: Literal["x", "y"]
    at: datetime | float
    name: str


@dataclass(frozen=True)
class Chart:
    title: str
    unit: str
    lines: Sequence[Line]
    marks: Sequence[Mark] = ()
    x_title: str | None = None
    """None for time."""
    log: bool = False
    least_span: float = 2.0
    """Of the values' axis, so that a flat line's last decimal does not look like an event."""

    def shown_in(self, unit: Unit) -> "Chart":
        """Convert the values from m or L/s."""

        def converted(line: Line) -> Line:
            return replace(line, points=[(x, y and y * unit.factor) for x, y in line.points])

        marks = [
            replace(mark, at=mark.at * unit.factor)
            if mark.axis == "y" and not isinstance(mark.at, datetime)
            else mark
            for mark in self.marks
        ]
        lines, span = [converted(line) for line in self.lines], self.least_span * unit.factor
        return replace(self, unit=unit.name, lines=lines, marks=marks, least_span=span)


@dataclass(frozen=True)
class Trends:
    valves: dict[tuple[str, str], Chart]
    """By kind and ID."""
    sensors: list[Chart]

    @property
    def outlets_measured(self) -> bool:
        lines = (line for chart in self.valves.values() for line in chart.lines)
        return any(line.role == "measured" and line.points for line in lines)


def trends(reader: LogReader, status: Status) -> Trends:
    """Chart the day up to the last run, and the plan in force."""
    if (last := status.last_run) is None:
        return Trends({}, [])
    wanted = Filter(
        status.site, last.started - _PAST, last.started + timedelta(seconds=1), FINISHED
    )
    runs = reader.runs(reader.entries(wanted, _MOST_RUNS)[::-1])
    settings, units = reader.settings(last.fingerprint), status.units
    interval = timedelta(minutes=settings.get("control", {}).get("interval_minutes", 60))
    now = status.time.replace(second=0, microsecond=0)
    marks = [Mark("x", now, "now")] if now - last.started < _PAST else []

    def valve(kind: ActuatorKind, name: str, *more: Line) -> Chart:
        plan = status.plan
        lines = [
            Line("Earlier plans", "past", _past(runs, kind, name, now, 2 * interval)),
            Line("Plan", "plan", _steps(plan, kind, name, now, plan.end) if plan else ()),
            Line("Plant reports", "reported", _readings(runs, kind.tag(name, "in_force"))),
        ]
        chart = Chart(kind.label(name), kind.unit, [*lines, *more], marks)
        return chart.shown_in(units.in_place_of(kind.unit))

    def measured(tag: str) -> Line:
        return Line("Measured", "measured", _readings(runs, tag))

    valves = {}
    for kind in KINDS:
        for entry in settings.get(kind.name, ()):
            name = entry[kind.id_key]
            outlet = [measured(tags.logger_pressure(entry["outlet"]))] if "outlet" in entry else []
            valves[kind.name, name] = valve(kind, name, *outlet)
    sensors = [
        Chart(f"{title} {entry[key]}", unit.name, [measured(tag(entry[key]))], marks).shown_in(unit)
        for section, key, title, unit, tag in (
            (
                "logger",
                "junction",
                "Pressure at junction",
                units.pressure_unit,
                tags.logger_pressure,
            ),
            ("meter", "link", "Flow in link", units.flow_unit, tags.meter_flow),
            ("tank", "node", "Level of tank", Unit("m"), tags.tank_level),
        )
        for entry in settings.get(section, ())
    ]
    return Trends(valves, sensors)


def schedule_charts(
    run: Run, earlier: Schedule | None, units: Units
) -> dict[tuple[str, str], Chart]:
    if run.plan is None or (schedule := schedule_of(run)) is None:
        return {}
    charts = {}
    for kind, name, _ in scheduled(schedule):
        holds = run.plan.holds.get(name, ()) if kind is PCV else ()
        span = (kind, name, schedule.start, schedule.end)
        lines = [
            Line("Plan before", "before", _steps(earlier, *span) if earlier else ()),
            Line("This plan", "plan", _steps(schedule, *span), [hold_text(h) for h in holds]),
        ]
        chart = Chart(kind.label(name), kind.unit, lines)
        charts[kind.name, name] = chart.shown_in(units.in_place_of(kind.unit))
    return charts


def convergence(plan: Plan, tolerance_m: float | None) -> Chart:
    points = [(n, residual or None) for n, residual in enumerate(plan.residuals_m, 1)]
    marks = [Mark("y", tolerance_m, "tolerance")] if tolerance_m else []
    lines = [Line("Residual", "line", points)]
    return Chart("ADMM's residual", "m", lines, marks, "Iteration", log=True)


def envelope(picture: Picture, units: Units) -> Chart:
    """Chart the lowest, average and highest pressure where customers draw water."""
    model, schedule = picture.model, picture.schedule
    served = np.flatnonzero(model.min_pressure_m > 0)
    served = served if served.size else np.arange(len(model.junctions))
    lowest_m, highest_m = picture.lowest_m[:, served], picture.highest_m[:, served]

    def line(name: str, role: Role, values: Iterable[float], where: Iterable[int] = ()) -> Line:
        held = [round(float(value), 3) for value in values]
        points = [(schedule.time_of(n), value) for n, value in enumerate([*held, held[-1]])]
        return Line(name, role, points, [f"junction {model.junctions[served[n]]}" for n in where])

    lines = [
        line("Lowest", "low", lowest_m.min(axis=1), lowest_m.argmin(axis=1)),
        line("Highest", "high", highest_m.max(axis=1), highest_m.argmax(axis=1)),
        line("Average zone pressure", "plan", picture.azp_m),
    ]
    minimum_m = model.site.limits.min_pressure_m
    marks = [Mark("y", minimum_m, f"minimum {units.pressure(minimum_m, 1)}")]
    return Chart("Pressure envelope", "m", lines, marks).shown_in(units.pressure_unit)


def range_distribution(picture: Picture, units: Units) -> Chart:
    limit_m = picture.model.site.limits.max_range_m
    # Rounded, and with an edge on the limit, so that a junction on it is not drawn past it.
    range_m = np.maximum(picture.range_m.round(2) - 1e-9, 0)
    widest_m = max(float(range_m.max()), limit_m or 1)
    width_m = limit_m / np.ceil(20 * limit_m / widest_m) if limit_m else widest_m / 20
    counts = np.bincount((range_m // width_m).astype(int))
    unit = units.pressure_unit
    points = [((n + 0.5) * width_m * unit.factor, int(count)) for n, count in enumerate(counts)]
    notes = [
        f"{unit.number(n * width_m, 1)} to {unit.text((n + 1) * width_m, 1)}"
        for n in range(len(counts))
    ]
    marks = [Mark("x", limit_m * unit.factor, f"limit {unit.text(limit_m, 1)}")] if limit_m else []
    lines, x_title = (
        [Line("Junctions", "bars", points, notes)],
        f"Range over 24 hours ({unit.name})",
    )
    return Chart("Range distribution", "junctions", lines, marks, x_title)


def _steps(
    schedule: Schedule, kind: ActuatorKind, name: str, start: datetime, end: datetime
) -> list[Point]:
    """Give the corners of a valve's schedule between two times."""
    values = kind.scheduled(schedule).get(name, ())
    start, end = max(start, schedule.start), min(end, schedule.end)
    points: list[Point] = []
    for step in range(schedule.step_at(start) or 0, len(values) if start < end else 0):
        if schedule.time_of(step) >= end:
            break
        points.append((max(start, schedule.time_of(step)), values[step]))
    return [*points, (end, points[-1][1])] if points else []


def _past(
    runs: list[Run], kind: ActuatorKind, name: str, now: datetime, longest: timedelta
) -> list[Point]:
    """Join what each run left in force, with a gap wherever nothing is known to have been."""
    points: list[Point] = []
    for run, until in zip(runs, [*(run.started for run in runs[1:]), now], strict=False):
        end = min(until, run.started + longest)
        steps = _steps(run.in_force, kind, name, run.started, end) if run.in_force else []
        points += steps
        if not steps or steps[-1][0] != until:
            points.append((end, None))
    return points


def _readings(runs: list[Run], tag: str) -> list[Point]:
    """Give what each run read, with a gap where the reading was bad."""
    return [
        (run.started, read.value[0] if read.value and not read.problem else None)
        for run in runs
        for read in run.inputs
        if read.tag == tag
    ]
