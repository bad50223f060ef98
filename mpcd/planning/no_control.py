"""No control as a schedule: what a plan must beat, and what a refused plan goes back towards."""

from dataclasses import replace
from functools import cache

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.limits import worst_breaches
from mpcd.model.shut_links import cut_off
from mpcd.model.simulate import EpanetResults
from mpcd.network.codes import LinkKind
from mpcd.optimize.context import SolveContext
from mpcd.planning.baseline import Baseline
from mpcd.planning.check import measure_limits
from mpcd.planning.checked import CheckedSolution, find_misses_m, run_in_epanet
from mpcd.records.actuators import actuators
from mpcd.records.limits import MIN_PRESSURE, TANK_LEVEL
from mpcd.records.plan import SetpointReason

_SHARES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75)  # of the way back to no control
_WIDE_OPEN_M = 0.5  # over the highest outlet pressure, where the model has no regulating valve
_FLOWING_L_S = 0.01
_WORTHWHILE = 5e-3  # of the objective: a smaller gain is not worth more solves


def find_controls(baseline: Baseline) -> Floats:
    """Return the controls that would do what the model's own valves do, as [step, control]."""
    model, network = baseline.model, baseline.model.network
    pressure = baseline.no_control.highest_m - baseline.calibration.offset_m
    controls = np.zeros((len(pressure), len(actuators(model.site))))
    for k, valve in enumerate(model.site.pcv):
        link, outlet = network.link_index[valve.link], model.junction_index[valve.outlet]
        own, is_prv = network.initial.setting[link], network.link_kind[link] == LinkKind.PRV
        if is_prv and np.isfinite(own) and not network.switched[link]:
            controls[:, k] = own
        else:
            clearance_m = 0 if is_prv and network.switched[link] else _WIDE_OPEN_M
            controls[:, k] = pressure[:, outlet] + model.droop_m[k] + clearance_m
    return controls


def explain_difference(baseline: Baseline, run: EpanetResults) -> str:
    """Say what keeps a schedule from doing what no control does, if that is known."""
    model, usual_l_s = baseline.model, baseline.no_control.flow_l_s
    for valve in model.site.pcv:
        link = model.network.link_index[valve.link]
        towards_outlet = 1 if model.link_ends[link][1] == valve.outlet else -1
        if (towards_outlet * usual_l_s[:, link]).min() < -_FLOWING_L_S:
            return f"With no control, water passes backwards through {valve.link}; a PCV stops it."
    stalled = (model.network.power_kw > 0) & (run.flow_l_s[0] < _FLOWING_L_S)
    for pump in np.flatnonzero(stalled & (usual_l_s[0] > _FLOWING_L_S)):
        return f"EPANET stalls constant-power pump {model.links[pump]}. Give it a head curve."
    return ""


def is_as_good(baseline: Baseline, trial: CheckedSolution) -> bool:
    """Tell whether no control keeps the limits, and the solve gains little on it."""
    usual = trial.verdict.no_control.objective
    return (
        usual - trial.solution.candidate.objective < _WORTHWHILE * abs(usual)
        and _keeps_limits(baseline)
        and _keeps_margins(baseline, baseline.no_control, trial)
    )


def fall_back(baseline: Baseline, best: CheckedSolution, context: SolveContext) -> CheckedSolution:
    """Return a plan that EPANET accepts, and that is no worse than no control, if there is one."""
    # Earlier rounds may have raised the lower bounds over the setpoints of no control.
    bounds, way = best.without_margins or best.problem, find_controls(baseline) - best.controls
    solved, short = best, np.flatnonzero(best.tanks_short_m > TANK_LEVEL.tolerance)
    reason = (
        SetpointReason("tank", baseline.model.tanks[short[0]])
        if len(short)
        else SetpointReason("check")
    )

    @cache
    def go_back(share: float) -> CheckedSolution:
        controls = bounds.allowed(solved.controls + share * way)
        found = run_in_epanet(baseline, solved.problem, solved.solution, controls, context)
        return replace(found, blended_for=reason)

    def will_do(trial: CheckedSolution) -> bool:
        return trial.passes and not (trial.verdict.violations and _is_beaten(baseline, trial))

    if not will_do(solved):
        trials, shares = [solved], [*(_SHARES[-1:] if is_as_good(baseline, solved) else _SHARES)]
        while shares and context.time_left_s() > 0:
            middle = len(shares) // 2
            trials.append(go_back(shares[middle]))
            shares = shares[:middle] if will_do(trials[-1]) else shares[middle + 1 :]
        if not any(map(will_do, trials)):
            trials.append(go_back(1.0))
        best = min(trials, key=lambda one: one.rank)
    if _is_beaten(baseline, best):
        usual = go_back(1.0)  # the valves' bounds and moves may keep it from no control
        if usual.rank < best.rank and _keeps_margins(baseline, usual.run, best):
            return replace(usual, blended_for=SetpointReason("no_control"))
    return best


def _is_beaten(baseline: Baseline, trial: CheckedSolution) -> bool:
    is_worse = trial.verdict.violations or trial.objective > trial.verdict.no_control.objective
    return (
        bool(is_worse)
        and _keeps_limits(baseline)
        and _keeps_margins(baseline, baseline.no_control, trial)
    )


def _keeps_limits(baseline: Baseline) -> bool:
    run = baseline.no_control
    dry = cut_off(baseline.model, baseline.conditions, len(run.pressure_m))
    return not worst_breaches(measure_limits(baseline, run, dry).excesses)


def _keeps_margins(baseline: Baseline, run: EpanetResults, trial: CheckedSolution) -> bool:
    """Tell whether a run keeps the margins that a trial was solved for as well as the trial."""
    misses, own = (find_misses_m(baseline, trial.problem, one) for one in (run, trial.run))
    return bool((misses <= own + MIN_PRESSURE.tolerance).all())
