"""A plan for people, and for programs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from itertools import groupby
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from mpcd.records.actuators import (
    KINDS,
    ActuatorKind,
    scheduled,
)
from mpcd.records.limits import LIMITS
from mpcd.records.plan import Plan, Verdict
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site

_LISTED = 5
_COLOURS = {"feasible": "green", "relaxed": "yellow", "failed": "red"}


def plan_json(plan: Plan) -> dict[str, Any]:
    """A failed plan has no setpoints here, so that no script can act on it."""
    schedule = plan.schedule if plan.status != "failed" else None
    setpoints: dict[str, dict[str, Any]] = {kind.name: {} for kind in KINDS}
    for kind, name, values in scheduled(schedule) if schedule else ():
        setpoints[kind.name][name] = {kind.schedule_field: values}
    return {
        "status": plan.status,
        "objective": plan.objective,
        "method": plan.method,
        "iterations": plan.iterations,
        "violations": [
            asdict(found) | {"time": found.time.isoformat()} for found in plan.violations
        ],
        **setpoints,
        "message": plan.message,
        "start": schedule.start.isoformat() if schedule else None,
        "step_minutes": schedule.step_s // 60 if schedule else None,
        "performance": asdict(plan.verdict.performance) if plan.verdict else None,
        "no_control": asdict(plan.verdict.no_control) if plan.verdict else None,
        "stages": [asdict(stage) for stage in plan.stages],
        "residuals_m": plan.residuals_m,
    }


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
        yield from ("", _comparison(plan.verdict), "", _schedule(site, plan.schedule))


def _violations(site: Site, plan: Plan) -> Iterator[Text]:
    counts = Counter(violation.limit for violation in plan.violations)
    for limit, found in groupby(plan.violations, key=lambda violation: violation.limit):
        kind, breach = LIMITS[limit].element, f"{LIMITS[limit].unit} {LIMITS[limit].breach}"
        yield Text(f"\nlimits.{limit} is not kept at {_count(counts[limit], kind)}:")
        for one in list(found)[:_LISTED]:
            yield Text(f"  {one.element}: {one.amount:.2f} {breach} on {_when(site, one.time)}")
        if counts[limit] > _LISTED:
            yield Text(f"  and {counts[limit] - _LISTED:,} more, which --json lists")


def _comparison(verdict: Verdict) -> Table:
    table = Table("In EPANET", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for heading in ("No control", "Plan"):
        table.add_column(heading, justify="right")
    for label, key in (
        ("Average zone pressure (m)", "mean_azp_m"),
        ("Pipe length self-cleaning in the window (%)", "mean_scc_percent"),
        ("Least margin over the minimum pressure (m)", "pressure_margin_m"),
        ("Widest pressure range (m)", "widest_range_m"),
        ("Highest velocity (m/s)", "fastest_m_s"),
        ("Water flushed (m³)", "flushed_m3"),
        ("Objective", "objective"),
    ):
        values = [getattr(run, key) for run in (verdict.no_control, verdict.performance)]
        if any(values):
            table.add_row(label, *(f"{value:z.2f}" for value in values))
    return table


def _schedule(site: Site, schedule: Schedule) -> Table:
    table = Table(f"Time\n{site.horizon.timezone}", box=box.SIMPLE_HEAD)
    for kind, name, _ in scheduled(schedule):
        heading = Text(f"{name}\n{kind.name.upper()}, {kind.unit}")
        table.add_column(heading, justify="right", overflow="fold")
    table.columns[0].no_wrap = True
    table.pad_edge = table.show_edge = False
    table.padding = (0, 0, 0, 1)
    for step in range(schedule.steps):
        cells = (_setting(kind, values[step]) for kind, _, values in scheduled(schedule))
        table.add_row(_when(site, schedule.time_of(step)), *cells)
    return table


def _setting(kind: ActuatorKind, value: float) -> str:
    if value == kind.safe_value:
        return "-"
    return f"{value:.2f}" if kind.quantity == "pressure" else f"{value:.1f}"


def _when(site: Site, time: datetime) -> str:
    return f"{time.astimezone(site.horizon.tz):%a %H:%M}"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
