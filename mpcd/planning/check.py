"""Judge a schedule by EPANET and the site file, with no help from the optimiser."""

import math
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.limits import (
    LimitValues,
    Reached,
    daily_range_m,
    is_broken,
    minimums_m,
    site_limits,
    tank_floors_m,
)
from mpcd.model.performance import azp_m, flush_price, scc_percent, threshold_m_s
from mpcd.model.shut_links import cut_off
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import cleaning_steps
from mpcd.planning.baseline import Baseline, build_baseline
from mpcd.planning.flushing import daily_budgets, due_steps, stopped_steps
from mpcd.planning.tanks import drained_tanks
from mpcd.records.conditions import Conditions
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE, TANK_LEVEL
from mpcd.records.plan import Performance, TankCourse, Verdict, Violation
from mpcd.records.schedule import Schedule
from mpcd.site.planning import Pcv
from mpcd.site.schema import Site

_METER_ERROR = 0.05  # a plan in force is checked again, with its past flushes as they were read
_ROUNDING = 1e-4  # what a setpoint loses on its way through a PLC's 32-bit floats


@dataclass(frozen=True, eq=False)
class MeasuredLimits:
    """A run beside its limits. The verdict and the console's map are both made from this."""

    limits: LimitValues
    reached: Reached
    excesses: dict[str, Floats]
    """By limit, as [step, element]. That of the range counts the last 24 hours too."""
    under_past: Bools
    """Where it is the step's lowest pressure that lies too far from those of the past."""


def check(model: SiteModel, conditions: Conditions, schedule: Schedule) -> Verdict:
    """Run the schedule, which starts at `conditions.start`, and the same steps with no control."""
    baseline = build_baseline(model, conditions, schedule.steps)
    return judge(baseline, schedule, baseline.simulate(schedule))


def judge(baseline: Baseline, schedule: Schedule, planned: EpanetResults) -> Verdict:
    model, conditions = baseline.model, baseline.conditions
    dry = cut_off(model, conditions, schedule.steps)
    measured = measure_limits(baseline, planned, dry)
    planned, unchanged = (_without_pressure(run, dry) for run in (planned, baseline.no_control))
    minimum = measured.limits.floor_m
    faults = valve_faults(model.site, conditions, schedule)
    if not planned.balanced.all():
        faults.append(f"EPANET finds no steady state in step {np.argmin(planned.balanced)}")
    faults += [f"tank {model.tanks[tank]} drains" for tank in drained_tanks(planned, unchanged)]
    # To fall short of an operator's higher minimum is a breach. A fault would cost control.
    owed = minimums_m(model, replace(conditions, zone_min_pressure_m={}), unchanged.lowest_m)
    worse = np.minimum(unchanged.lowest_m, np.minimum(minimum, owed)) - planned.lowest_m
    if np.isnan(worse.max()) or is_broken(MIN_PRESSURE.key, worse.max()):
        step, junction = np.unravel_index(np.argmax(worse), worse.shape)
        faults.append(
            f"in step {step}, junction {model.junctions[junction]} is under the minimum "
            f"pressure, at {planned.lowest_m[step, junction]:.2f} m against "
            f"{unchanged.lowest_m[step, junction]:.2f} m with no control"
        )
    flushes = sum(map(np.array, schedule.flow_l_s.values()), np.zeros(schedule.steps))
    faults += _budget_faults(model.site, conditions, flushes)
    return Verdict(
        tuple(faults),
        _violations(model, schedule, planned, measured),
        _performance(baseline, planned, minimum, dry, flushes),
        _performance(baseline, unchanged, minimum, dry, np.zeros(schedule.steps)),
        cut_off=tuple(model.junctions[junction] for junction in np.flatnonzero(dry.any(axis=0))),
    )


def measure_limits(baseline: Baseline, planned: EpanetResults, dry: Bools) -> MeasuredLimits:
    """`dry` marks the junctions that are cut off, as [step, junction]."""
    model, usual, run = baseline.model, baseline.no_control, _without_pressure(planned, dry)
    limits = site_limits(
        model,
        minimums_m(model, baseline.conditions, usual.lowest_m),
        tank_floors_m(model, run.tank_course_m[0], usual.tank_end_and_lowest_m),
    )
    lowest, highest = _supplied_extremes(run, dry)
    range_m = daily_range_m(lowest, highest, model.site.horizon.step_s)
    reached = Reached(run.lowest_m, run.fastest_m_s, range_m, run.tank_end_and_lowest_m)
    excesses, under_past = limits.excesses(reached), np.zeros_like(dry)
    if baseline.past and (widest_m := model.site.limits.max_range_m) is not None:
        floor, ceiling = baseline.past.bounds(widest_m)
        too_wide = np.maximum(excesses[MAX_RANGE.key], highest - ceiling)
        under_past = floor - lowest > too_wide
        excesses[MAX_RANGE.key] = np.maximum(too_wide, floor - lowest)
    return MeasuredLimits(limits, reached, excesses, under_past)


def _budget_faults(site: Site, conditions: Conditions, flushes_l_s: Floats) -> list[str]:
    if not site.cleaning or (budget := site.cleaning.budget_m3) is None:
        return []
    days, left_m3 = daily_budgets(site, conditions, len(flushes_l_s))
    over = (days @ flushes_l_s * site.horizon.step_s / 1000 - left_m3).max(initial=0)
    return [f"it flushes {over:.1f} m³ over the budget"] if over > _METER_ERROR * budget else []


def _without_pressure(run: EpanetResults, dry: Bools) -> EpanetResults:
    """A junction that is cut off has no pressure, though EPANET gives it its neighbours' head."""
    if not dry.any():
        return run
    fall, rise = (replace(swing, amount=swing.amount * ~dry) for swing in (run.fall, run.rise))
    return replace(run, pressure_m=run.pressure_m * ~dry, fall=fall, rise=rise)


def _supplied_extremes(run: EpanetResults, dry: Bools) -> tuple[Floats, Floats]:
    """Return the lowest and highest pressures that count towards a range."""
    return np.where(dry, np.inf, run.lowest_m), np.where(dry, -np.inf, run.highest_m)


def valve_faults(site: Site, conditions: Conditions, schedule: Schedule) -> list[str]:
    """List what the schedule asks of a valve that the site file does not allow."""
    faults = []
    for pcv in site.pcv:
        setpoints = np.array(schedule.pressure_m.get(pcv.link, ()), dtype=float)
        if len(setpoints) != schedule.steps or not np.isfinite(setpoints).all():
            faults.append(f"PCV {pcv.link} lacks a setpoint for some step")
        elif fault := _setpoint_fault(pcv, conditions, setpoints):
            faults.append(f"PCV {pcv.link} {fault}")
    cleaning = cleaning_steps(site, schedule.start, schedule.steps)
    stopped = stopped_steps(conditions, schedule.steps)
    for afv in site.afv:
        flows = np.array(schedule.flow_l_s.get(afv.node, ()), dtype=float)
        if len(flows) != schedule.steps or not np.isfinite(flows).all():
            faults.append(f"AFV {afv.node} lacks a flow for some step")
        elif flows.min() < 0 or flows.max() > afv.max_flow_l_s:
            faults.append(f"AFV {afv.node} is outside 0 to {afv.max_flow_l_s:g} L/s")
        elif flows[~cleaning].any():
            faults.append(f"AFV {afv.node} opens outside the cleaning window")
        elif flows.any() and afv.node in conditions.disabled_afvs:
            faults.append(f"AFV {afv.node} opens although it is disabled")
        elif flows[stopped].any():
            faults.append(f"AFV {afv.node} opens although flushing is stopped")
    return faults


def _setpoint_fault(pcv: Pcv, conditions: Conditions, setpoints: Floats) -> str | None:
    in_force = conditions.setpoint_in_force_m.get(pcv.link)
    if pcv.link in conditions.disabled_pcvs:
        fixed = in_force is not None and np.abs(setpoints - in_force).max() <= _ROUNDING
        return None if fixed else "is disabled, but does not stay at its setpoint in force"
    if setpoints.min() < pcv.min_setpoint_m - _ROUNDING:
        return f"goes under min_setpoint_m, to {setpoints.min():g} m"
    if setpoints.max() > (pcv.max_setpoint_m or np.inf) + _ROUNDING:
        return f"goes over max_setpoint_m, to {setpoints.max():g} m"
    move = np.abs(np.diff(setpoints, prepend=setpoints[0] if in_force is None else in_force)).max()
    if move > (pcv.max_move_m or np.inf) + _ROUNDING:
        return f"moves {move:g} m in one step, which is over max_move_m"
    return None


def _violations(
    model: SiteModel, schedule: Schedule, run: EpanetResults, measured: MeasuredLimits
) -> tuple[Violation, ...]:
    excesses, tanks = measured.excesses, len(model.tanks)
    too_empty = excesses[TANK_LEVEL.key].reshape(2, tanks)
    empty_s = run.tank_seconds[np.array([np.full(tanks, -1), run.tank_course_m.argmin(axis=0)])]
    widest_s = np.where(measured.under_past, run.fall.seconds, run.rise.seconds)
    found = []
    for limit, elements, excess, seconds in (
        (MIN_PRESSURE.key, model.junctions, excesses[MIN_PRESSURE.key], run.fall.seconds),
        (TANK_LEVEL.key, model.tanks, too_empty, empty_s),
        (MAX_VELOCITY.key, model.links, excesses[MAX_VELOCITY.key], run.speed_up.seconds),
        (MAX_RANGE.key, model.junctions, excesses[MAX_RANGE.key], widest_s),
    ):
        worst = excess.max(axis=0)
        for k in sorted(np.flatnonzero(is_broken(limit, worst)), key=lambda k: -worst[k]):
            time = schedule.start + timedelta(seconds=int(seconds[excess[:, k].argmax(), k]))
            found.append(Violation(limit, elements[k], time, round(float(worst[k]), 3)))
    return tuple(found)


def _performance(
    baseline: Baseline, run: EpanetResults, minimum: Floats, dry: Bools, flushes_l_s: Floats
) -> Performance:
    model, step_s = baseline.model, baseline.model.site.horizon.step_s
    cleaning = due_steps(model.site, baseline.conditions, len(flushes_l_s))
    azp = azp_m(model, run.pressure_m[~cleaning])
    scc = scc_percent(model, run.speed_m_s[cleaning])
    due = math.ceil(60 * model.site.control.interval_minutes / step_s)
    cleaned = (run.speed_m_s[:due][cleaning[:due]] >= threshold_m_s(model)).any(axis=0)
    # With every junction exempt, the margin is the lowest pressure itself.
    margin = run.lowest_m - (minimum if np.isfinite(minimum).any() else 0)
    lowest, highest = _supplied_extremes(run, dry)
    return Performance(
        objective=float(azp.sum() - scc.sum() + flush_price(model) * flushes_l_s.sum()),
        mean_azp_m=float(azp.mean()) if len(azp) else None,
        mean_scc_percent=float(scc.mean()) if len(scc) else None,
        pressure_margin_m=float(margin.min()),
        widest_range_m=float(daily_range_m(lowest, highest, step_s).max(initial=0)),
        fastest_m_s=float((run.fastest_m_s * model.network.is_pipe).max()),
        flushed_m3=float(flushes_l_s.sum()) * step_s / 1000,
        next_azp_m=float(azp_m(model, run.pressure_m[:due]).mean()),
        cleaned_m={
            model.links[pipe]: round(float(model.network.length[pipe]), 1)
            for pipe in np.flatnonzero(cleaned & (model.scc_weights > 0))
        },
        tanks={
            tank: TankCourse(levels[0], min(levels), levels[-1])
            for tank, levels in zip(model.tanks, run.tank_course_m.T.round(3).tolist(), strict=True)
        },
    )
