"""A plan for people."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from typing import TYPE_CHECKING

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from mpcd.records.actuators import (
    ActuatorKind,
    scheduled,
)
from mpcd.records.limits import LIMITS, TANK_LEVEL
from mpcd.records.plan import Plan, Verdict
from mpcd.records.schedule import Schedule
from mpcd.reports.formatting import pressure_cost_texts
from mpcd.reports.units import Unit, Units
from mpcd.site.schema import Site

if TYPE_CHECKING:
    from mpcd.planning.flush_curve import FlushPoint

_LISTED = 5
_BAR_WIDTH = 30
_COLOURS = {"feasible": "green", "relaxed": "yellow", "failed": "red"}


def plan_report(site: Site, plan: Plan) -> Iterator[RenderableType]:
    seconds = sum(stage.seconds for stage in plan.stages)
    yield Text.assemble(
        (f"{site.name}: ", "bold"),
        (plan.status, f"bold {_COLOURS[plan.status]}"),
        f" ({plan.method}, {_count(plan.iterations, 'iteration')}, {seconds:.1f} s)",
    )
    if plan.message:
        yield Text(plan.message)
    yield from _violations(site, plan)
    if plan.status != "failed" and plan.verdict and plan.schedule:
        units = Units.of(site.display)
        yield from ("", _comparison(plan.verdict, units))
        for sentence in (
            *_flushing(plan.verdict, units),
            *pressure_cost_texts(plan.held_by_margins_m, plan.held_by_past_m, units),
        ):
            yield from ("", Text(sentence))
        if plan.verdict.performance.tanks:
            yield from ("", _tanks(plan.verdict))
        yield from ("", _schedule(site, plan.schedule, units))


def flush_curve_table(site: Site, points: Sequence["FlushPoint"]) -> Table:
    """Draw self-cleaning against the water flushed, with bars from the first point's."""
    volume = Units.of(site.display).volume_unit
    table = _table("budget_m3", f"Flushed ({volume.name})", "Self-cleaning (%)", "water_price")
    table.add_column("Gained by flushing")
    table.caption = "At a higher water_price, a row's extra water is not worth its gain."
    table.caption_justify = "left"
    for point in points:
        least, most = points[0].mean_scc_percent, points[-1].mean_scc_percent
        share = (point.mean_scc_percent - least) / (most - least or 1)
        table.add_row(
            "none" if point.budget_m3 is None else f"{point.budget_m3:g}",
            volume.number(point.flushed_m3, 1),
            f"{point.mean_scc_percent:.2f}",
            f"{point.water_price:.2g}" if point.water_price else "",
            "█" * round(_BAR_WIDTH * share) + " (relaxed)" * (point.status == "relaxed"),
        )
    return table


def _violations(site: Site, plan: Plan) -> Iterator[Text]:
    counts = Counter(violation.limit for violation in plan.violations)
    pressure = Units.of(site.display).pressure_unit
    for key, found in groupby(plan.violations, key=lambda violation: violation.limit):
        limit = LIMITS[key]
        unit = pressure if limit.element == "junction" else Unit(limit.unit)
        what = "The level" if limit is TANK_LEVEL else f"limits.{key}"
        yield Text(f"\n{what} is not kept at {_count(counts[key], limit.element)}:")
        for one in list(found)[:_LISTED]:
            amount, when = unit.text(one.amount), _when(site, one.time)
            yield Text(f"  {one.element}: {amount} {limit.breach} on {when}")
        if counts[key] > _LISTED:
            yield Text(f"  and {counts[key] - _LISTED:,} more, which --json lists")


def _comparison(verdict: Verdict, units: Units) -> Table:
    table, pressure = _table("In EPANET", "No control", "Plan"), units.pressure_unit
    for label, unit, key in (
        ("Average zone pressure", pressure, "mean_azp_m"),
        ("Pipe length self-cleaning in the window", Unit("%"), "mean_scc_percent"),
        ("Water flushed", units.volume_unit, "flushed_m3"),
        ("Least margin over the minimum pressure", pressure, "pressure_margin_m"),
        ("Widest pressure range", pressure, "widest_range_m"),
        ("Highest velocity", Unit("m/s"), "fastest_m_s"),
        ("Objective", Unit(""), "objective"),
    ):
        values = [getattr(run, key) for run in (verdict.no_control, verdict.performance)]
        if any(values):
            table.add_row(label + f" ({unit.name})" * bool(unit.name), *map(unit.number, values))
    return table


def _flushing(verdict: Verdict, units: Units) -> Iterator[str]:
    planned, before = verdict.performance, verdict.no_control.mean_scc_percent
    if planned.flushed_m3 and planned.mean_scc_percent is not None and before is not None:
        yield (
            f"Its setpoints and {units.volume(planned.flushed_m3)} of flushing change "
            f"self-cleaning by {planned.mean_scc_percent - before:+.1f} points.\n"
            "--flush-curve shows what less water would buy."
        )


def _tanks(verdict: Verdict) -> Table:
    table = _table("Tank level (m)", "Start", "Least", "End", "End with no control")
    for name, course in verdict.performance.tanks.items():
        levels = course.start_m, course.least_m, course.end_m, verdict.no_control.tanks[name].end_m
        table.add_row(Text(name), *(f"{level:z.2f}" for level in levels))
    return table


def _table(first: str, *numbers: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in numbers:
        table.add_column(heading, justify="right")
    return table


def _schedule(site: Site, schedule: Schedule, units: Units) -> Table:
    table = _table(f"Time\n{site.horizon.timezone}")
    for kind, name, _ in scheduled(schedule):
        heading = Text(f"{name}\n{kind.name.upper()}, {units.in_place_of(kind.unit).name}")
        table.add_column(heading, justify="right", overflow="fold")
    table.columns[0].no_wrap = True
    table.padding = (0, 0, 0, 1)
    for step in range(schedule.steps):
        cells = (_setting(kind, values[step], units) for kind, _, values in scheduled(schedule))
        table.add_row(_when(site, schedule.time_of(step)), *cells)
    return table


def _setting(kind: ActuatorKind, value: float, units: Units) -> str:
    if value == kind.safe_value:
        return "-"
    return units.in_place_of(kind.unit).number(value, 2 if kind.quantity == "pressure" else 1)


def _when(site: Site, time: datetime) -> str:
    return f"{time.astimezone(site.horizon.tz):%a %H:%M}"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
