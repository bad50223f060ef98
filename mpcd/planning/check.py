"""Judge a schedule by EPANET and the site file, with no help from the optimiser."""

import math
from dataclasses import replace
from datetime import timedelta

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.minimums import minimums_m
from mpcd.model.performance import azp_m, flush_price, scc_percent, threshold_m_s
from mpcd.model.shut_links import cut_off
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import cleaning_steps
from mpcd.planning.baseline import Baseline, build_baseline
from mpcd.planning.flushing import daily_budgets, due_steps, stopped_steps
from mpcd.planning.tanks import LEVEL_TOLERANCE_M, drained_tanks, shortfalls
from mpcd.records.conditions import Conditions
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE, TANK_LEVEL
from mpcd.records.plan import Performance, TankCourse, Verdict, Violation
from mpcd.records.schedule import Schedule
from mpcd.site.planning import Pcv
from mpcd.site.schema import Site

HEAD_TOLERANCE_M = 0.02
VELOCITY_TOLERANCE_M_S = 0.01
_METER_ERROR = 0.05  # a plan in force is checked again, with its past flushes as they were read
_ROUNDING = 1e-4  # what a setpoint loses on its way through a PLC's 32-bit floats


def check(model: SiteModel, conditions: Conditions, schedule: Schedule) -> Verdict:
    """Run the schedule, which starts at `conditions.start`, and the same steps with no control."""
    baseline = build_baseline(model, conditions, schedule.steps)
    return judge(baseline, schedule, baseline.simulate(schedule))


def judge(baseline: Baseline, schedule: Schedule, planned: EpanetResults) -> Verdict:
    model, conditions = baseline.model, baseline.conditions
    dry = cut_off(model, conditions, schedule.steps)
    planned, unchanged = (_emptied(run, dry) for run in (planned, baseline.no_control))
    minimum = minimums_m(model, conditions, baseline.no_control.lowest_m)
    faults = valve_faults(model.site, conditions, schedule)
    if not planned.balanced.all():
        faults.append(f"EPANET finds no steady state in step {np.argmin(planned.balanced)}")
    faults += [f"tank {model.tanks[tank]} drains" for tank in drained_tanks(planned, unchanged)]
    worse = np.minimum(unchanged.lowest_m, minimum) - planned.lowest_m
    if not worse.max() <= HEAD_TOLERANCE_M:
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
        _violations(baseline, schedule, planned, minimum, dry),
        _performance(baseline, planned, minimum, dry, flushes),
        _performance(baseline, unchanged, minimum, dry, np.zeros(schedule.steps)),
        cut_off=tuple(model.junctions[junction] for junction in np.flatnonzero(dry.any(axis=0))),
    )


def _budget_faults(site: Site, conditions: Conditions, flushes_l_s: Floats) -> list[str]:
    if not site.cleaning or (budget := site.cleaning.budget_m3) is None:
        return []
    days, left_m3 = daily_budgets(site, conditions, len(flushes_l_s))
    over = (days @ flushes_l_s * site.horizon.step_s / 1000 - left_m3).max(initial=0)
    return [f"it flushes {over:.1f} m³ over the budget"] if over > _METER_ERROR * budget else []


def _emptied(run: EpanetResults, dry: Bools) -> EpanetResults:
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
    baseline: Baseline, schedule: Schedule, run: EpanetResults, minimum: Floats, dry: Bools
) -> tuple[Violation, ...]:
    model = baseline.model
    limits, (lowest, highest) = model.site.limits, _supplied_extremes(run, dry)
    too_low = minimum - run.lowest_m
    too_fast = run.fastest_m_s * model.network.is_pipe - (limits.max_velocity_m_s or np.inf)
    too_wide = highest - lowest.min(axis=0) - (limits.max_range_m or np.inf)
    widest_s = run.rise.seconds
    if baseline.past and limits.max_range_m is not None:
        floor, ceiling = baseline.past.bounds(limits.max_range_m)
        too_wide = np.maximum(too_wide, highest - ceiling)
        widest_s = np.where(floor - lowest > too_wide, run.fall.seconds, widest_s)
        too_wide = np.maximum(too_wide, floor - lowest)
    too_empty, empty_s = shortfalls(model, run, baseline.no_control)
    found = []
    for limit, elements, excess, seconds, tolerance in (
        (MIN_PRESSURE, model.junctions, too_low, run.fall.seconds, HEAD_TOLERANCE_M),
        (TANK_LEVEL, model.tanks, too_empty[None], empty_s[None], LEVEL_TOLERANCE_M),
        (MAX_VELOCITY, model.links, too_fast, run.speed_up.seconds, VELOCITY_TOLERANCE_M_S),
        (MAX_RANGE, model.junctions, too_wide, widest_s, HEAD_TOLERANCE_M),
    ):
        worst = excess.max(axis=0)
        for k in sorted(np.flatnonzero(worst > tolerance), key=lambda k: -worst[k]):
            time = schedule.start + timedelta(seconds=int(seconds[excess[:, k].argmax(), k]))
            found.append(Violation(limit.key, elements[k], time, round(float(worst[k]), 3)))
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
        widest_range_m=float((highest.max(axis=0) - lowest.min(axis=0)).max(initial=0)),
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
