"""What an override would lead to, worked out from the log before anything is stored."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.control.read.overrides import steps_of, unmet_because, with_override
from mpcd.control.summaries import breach
from mpcd.errors import MpcdError
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import time_zero
from mpcd.optimize.workers import start_workers
from mpcd.planning.baseline import build_baseline
from mpcd.planning.planner import Planner
from mpcd.records.actuators import actuators, scheduled
from mpcd.records.conditions import Conditions
from mpcd.records.operation.overrides import TimedOverride, title_of
from mpcd.records.run import ADOPTED, Run
from mpcd.records.schedule import Schedule
from mpcd.reports.formatting import time_text
from mpcd.reports.status import Status
from mpcd.reports.units import Units
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.snapshot import model_of

PLANNED_KINDS = ("raise", "hold", "stop-flushing", "shut", "draw")
"""The others change what the estimator believes, which one plan cannot show."""
DEADLINE_S = 20
"""An operator waits for it, perhaps during a fire."""
_FAR_BEYOND_M = 10
"""More than a model is wrong by, and less than a slip of one digit adds."""
_WIDE_OPEN_M = 250
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class PreviewRow:
    """The least and the most that a quantity is while the override lasts."""

    name: str
    unit: str
    present: tuple[float, float]
    """Under the present plan."""
    previewed: tuple[float, float]

    def texts(self, units: Units) -> tuple[str, str]:
        unit = units.in_place_of(self.unit)

        def text(least: float, most: float) -> str:
            is_steady = unit.number(least, 1) == unit.number(most, 1)
            return f"{'' if is_steady else f'{unit.number(least, 1)} to '}{unit.text(most, 1)}"

        return text(*self.present), text(*self.previewed)


@dataclass(frozen=True)
class Preview:
    title: str
    start: datetime
    end: datetime
    can_be_met: bool | None = None
    """None if no plan could be tried."""
    verdict: str = ""
    needs_confirmation: str | None = None
    """Why the value looks like a slip, if it does."""
    setpoints: tuple[PreviewRow, ...] = ()
    pressures: tuple[PreviewRow, ...] = ()
    highest_pressure_m: float | None = None
    highest_at: str | None = None


def preview_override(reader: LogReader, status: Status, draft: TimedOverride) -> Preview:
    """Plan the last run's conditions again, with the override. A failure is only a verdict."""
    preview = Preview(title_of(draft), draft.start, draft.end)
    if draft.kind not in PLANNED_KINDS:
        return replace(preview, verdict="It changes what mpcd believes, and no setpoint by itself.")
    preview = replace(preview, needs_confirmation=find_excess(reader, status, draft))
    run = _last_planned(reader, status)
    if run is None:
        return replace(preview, verdict="There is no plan yet to try it on.")
    try:
        return _planned(preview, model_of(reader.snapshot(run.fingerprint)), run, draft, status)
    except MpcdError as error:
        return replace(preview, verdict=f"It could not be tried: {error}")


def find_excess(reader: LogReader, status: Status, draft: TimedOverride) -> str | None:
    """Say so if the value is far beyond what the network gives with each PCV at its highest."""
    if draft.kind not in ("raise", "hold", "draw") or status.last_run is None:
        return None
    model, element = model_of(reader.snapshot(status.last_run.fingerprint)), draft.element or ""
    conditions, steps = Conditions(time_zero(model)), model.site.horizon.steps
    run = _last_planned(reader, status)
    if run and run.conditions and run.fingerprint == model.fingerprint:
        conditions = Conditions(run.conditions.start, source_head_m=run.conditions.source_head_m)
    if draft.flow_l_s:
        conditions = replace(conditions, draw_l_s={element: (draft.flow_l_s,) * steps})
    highest = {v.link: (v.max_setpoint_m or _WIDE_OPEN_M,) * steps for v in model.site.pcv}
    shut = {v.id: (0.0,) * steps for v in actuators(model.site) if v.kind.quantity == "flow"}
    schedule = Schedule(conditions.start, model.site.horizon.step_s, steps, highest, shut)
    try:
        pressure_m = simulate(model, conditions, schedule).pressure_m
    except MpcdError:
        return "The model cannot be run with it, so the value could not be checked."
    if draft.kind == "raise":
        reach_m = pressure_m[:, _customers(model, element)].min(axis=1).max()
        who = f"the lowest customer in zone {element}"
    else:
        outlets = {valve.link: valve.outlet for valve in model.site.pcv if draft.kind == "hold"}
        junction = outlets.get(element, element)
        reach_m, who = pressure_m[:, model.junction_index[junction]].max(), f"junction {junction}"
    if (draft.pressure_m or 0) <= reach_m + _FAR_BEYOND_M:
        return None
    if draft.flow_l_s:
        return f"{draft.flow_l_s:.1f} L/s is far more than the mains can bring to {who}."
    return (
        f"{draft.pressure_m:.1f} m is far beyond what the network can give: with every valve at "
        f"its highest, {who} has {reach_m:.1f} m at best."
    )


def _last_planned(reader: LogReader, status: Status) -> Run | None:
    return next(iter(reader.runs(reader.latest(Filter(status.site, outcomes=ADOPTED)))), None)


def _planned(
    preview: Preview, model: SiteModel, run: Run, draft: TimedOverride, status: Status
) -> Preview:
    assert run.conditions and run.plan and run.in_force
    tried = _within_horizon(draft, run.in_force)
    conditions = with_override(model, run.conditions, tried, run.started)
    with Planner(model, start_workers(1, None)) as planner:  # The other cores are the daemon's.
        plan = planner.plan(conditions, run.plan.warm_start, deadline_s=DEADLINE_S)
    if plan.status == "failed" or plan.schedule is None:
        met = None if plan.timed_out else False
        opening = "It could not be tried in time." if plan.timed_out else "It cannot be met."
        return replace(preview, can_be_met=met, verdict=f"{opening} {plan.message}")
    schedule = plan.schedule
    steps = np.flatnonzero(steps_of(tried, schedule.start, schedule.step_s, schedule.steps))
    problem = unmet_because(model, tried, plan, schedule)
    remarks = [f"It cannot be met: {problem}." if problem else "It can be met."]
    if plan.violations and not problem:
        remarks.append(f"But a limit gives way: {breach(model.site, plan.violations[0])}.")
    remarks.append(plan.message)
    if tried.start != draft.start:
        when = time_text(tried.start, status.zone)
        remarks.append(f"It begins after the present plan ends, so it was tried from {when}.")
    baseline = build_baseline(model, conditions, schedule.steps)
    before, after = baseline.simulate(run.in_force), baseline.simulate(schedule)
    served = _customers(model, draft.element if draft.kind == "raise" else None)
    lowest = (_span(one.lowest_m[steps][:, served].min(axis=1)) for one in (before, after))
    # Upstream of the valves, the pressure is the source's whatever the plan.
    everyone = _customers(model, None)
    highest = (_span(one.highest_m[steps][:, everyone].max(axis=1)) for one in (before, after))
    peaks_m = after.highest_m[steps][:, everyone].max(axis=0)
    highest_at = model.junctions[everyone[peaks_m.argmax()]]
    return replace(
        preview,
        can_be_met=problem is None,
        verdict=" ".join(filter(None, remarks)),
        setpoints=tuple(
            PreviewRow(
                kind.label(name),
                kind.unit,
                _span(np.array(kind.scheduled(run.in_force)[name])[steps]),
                _span(np.array(values)[steps]),
            )
            for kind, name, values in scheduled(schedule)
        ),
        pressures=(
            PreviewRow("Highest pressure", "m", *highest),
            PreviewRow("Lowest customer", "m", *lowest),
        ),
        highest_pressure_m=float(peaks_m.max()),
        highest_at=highest_at,
    )


def _within_horizon(draft: TimedOverride, plan: Schedule) -> TimedOverride:
    """Bring a later one forward by whole days, so that it meets the same demand."""
    if draft.start < plan.end:
        return draft
    start = max(draft.start - _DAY * ((draft.start - plan.end) // _DAY + 1), plan.start)
    return replace(draft, start=start, end=start + (draft.end - draft.start))


def _customers(model: SiteModel, zone: str | None) -> Ints:
    members = model.zones[zone] if zone else np.arange(len(model.junctions))
    served = members[model.draws_water[members] & np.isfinite(model.min_pressure_m[members])]
    return served if served.size else members


def _span(values: Floats) -> tuple[float, float]:
    return float(values.min()), float(values.max())
