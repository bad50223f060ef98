"""A tank's water is no free gain: the levels that a plan aims to keep, stated for the optimiser."""

from datetime import timedelta

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.limits import tank_floors_m
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import model_seconds
from mpcd.network.demands import DAY_S
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.problem import Problem
from mpcd.optimize.slp.duals import HELD_BY_TANK, Reasons
from mpcd.optimize.step_model import StepModel
from mpcd.optimize.tanks import TankLinks, TankRun, Tanks, choose_tanks
from mpcd.planning.baseline import Baseline

NEAR_AIM_M = 0.05
"""A level this far under an aim will do, if it breaks no limit. The next cycle makes it up."""
_ALLOWED_SHORT_M = 0.005  # of the check's tolerance; the rest is for the optimiser's own error
_LAST_SHARE = 0.1  # of its working depth, where a tank may draw air
_OVER_LAST_SHARE_M = 0.05
_SPENT_SHARE = 0.1  # of its working depth: the storage that a day's plan may use
_AT_SWITCH_M = 2e-3  # EPANET stops within a second of a control's level
_WIDE_OPEN_M = 0.01  # of throttling
_LEAST_EFFECT_M = 2e-3  # on a level, of 1 m on a setpoint all day


def drained_tanks(planned: EpanetResults, unchanged: EpanetResults) -> list[int]:
    """List the tanks that the plan nearly empties, and takes lower than no control does."""
    least_share = np.minimum(_LAST_SHARE, unchanged.tank_reserve - 0.01)
    return list(map(int, np.flatnonzero(planned.tank_reserve < least_share)))


def level_shortfalls_m(baseline: Baseline, planned: EpanetResults) -> Floats:
    """Return how far each tank falls under the levels that plans aim for."""
    short = _find_floors_m(baseline, planned) - _levels_at_boundaries(planned)
    return np.asarray(short.max(axis=0, initial=0))


def follow_tanks(
    baseline: Baseline, problem: Problem, run: EpanetResults, controls: Floats
) -> Tanks | None:
    """Describe the tanks that the controls can move. `run` is EPANET's, under `controls`."""
    model, levels = baseline.model, baseline.model.tank_levels
    if not model.tanks:
        return None
    found = TankRun(
        controls,
        _find_links(model),
        model.site.horizon.step_s / 1000 / levels.area_m2,
        _levels_at_boundaries(run),
        _find_floors_m(baseline, run),
        levels.empty_m + levels.depth_m,
        _find_switches(model, run),
    )
    solver, state, inflows, rates = StepModel(problem.layout, 1e-5), None, [], []
    anywhere = np.full(controls.shape[1], -np.inf), np.full(controls.shape[1], np.inf)
    for step, objective, own in zip(problem.steps, problem.objectives, controls, strict=True):
        state = solver.solve(step, own, state)
        _, regulating = solver.engage(step, own, state, anywhere, shut=False)
        inflows.append(found.links.inflow_l_s(state.flows[found.links.branches]))
        rates.append(solver.find_inflow_rates(step, objective, state, regulating, found.links))
    return choose_tanks(found, np.array(inflows), rates, _LEAST_EFFECT_M)


def keep_filling(iterate: Iterate, reasons: Reasons, controls: Floats, usual: Floats) -> Floats:
    """Leave open the PCVs that a tank needs wide open, as far as the `usual` controls do.

    The optimiser sets such a valve to what it delivers at the step's start. As the tank rose, it
    would then throttle, and pass less than was planned.
    """
    problem, raised = iterate.problem, controls.copy()
    _, throttling = np.split(iterate.outputs[:, problem.layout.valves], 2, axis=1)
    for place, (limit, _) in reasons.items():
        if limit == HELD_BY_TANK and throttling[place] < _WIDE_OPEN_M:
            most = problem.reach(controls, place[0])[1][place[1]]
            raised[place] = max(controls[place], min(usual[place], most))
    return problem.allowed(raised) if problem.tanks else controls


def _find_floors_m(baseline: Baseline, run: EpanetResults) -> Floats:
    """Return the least levels as [step boundary, tank]. None is over what no control gives.

    Besides the limits, a tank that no level control refills keeps most of its storage, and is back
    at the model's initial level once a day, at the model's time zero. A plan that owed that level
    only at its horizon's end would put the refill off at every cycle.
    """
    model, usual, levels = baseline.model, baseline.no_control, baseline.model.tank_levels
    start_m = np.maximum(run.tank_course_m[0], levels.initial_m)
    end_m, reserve_m = tank_floors_m(model, start_m, usual.tank_end_and_lowest_m).reshape(2, -1)
    lowest_m = levels.empty_m + _LAST_SHARE * levels.depth_m + _OVER_LAST_SHARE_M
    always_m = np.maximum(reserve_m, np.minimum(lowest_m, usual.tank_course_m.min(axis=0)))
    floors = always_m + _find_dips_m(model, run)
    days = min((len(floors) - 1) * model.site.horizon.step_s / DAY_S, 1)
    stored_m = np.where(
        _mark_new_days(baseline, len(floors))[:, None],
        levels.initial_m + NEAR_AIM_M,
        levels.initial_m - _SPENT_SHARE * days * levels.depth_m,
    )
    stored_m[-1] = np.minimum(stored_m[-1], levels.initial_m)
    stored_m = np.minimum(stored_m, _levels_at_boundaries(usual))
    floors = np.where(np.isnan(levels.refill_m), np.maximum(floors, stored_m), floors)
    floors[-1] = np.maximum(floors[-1], end_m)
    floors[0] = -np.inf
    return np.asarray(floors - _ALLOWED_SHORT_M)


def _mark_new_days(baseline: Baseline, boundaries: int) -> Bools:
    model, start = baseline.model, baseline.conditions.start
    step = timedelta(seconds=model.site.horizon.step_s)
    days = [model_seconds(model, start + k * step) // DAY_S for k in range(boundaries)]
    return np.diff(days, prepend=days[0]) > 0


def _levels_at_boundaries(run: EpanetResults) -> Floats:
    return np.vstack([run.tank_level_m, run.tank_course_m[-1]])


def _find_dips_m(model: SiteModel, run: EpanetResults) -> Floats:
    """Return how far each tank goes under both ends of the step that ends at each boundary."""
    ends, dips = _levels_at_boundaries(run), np.zeros((len(run.tank_level_m) + 1, len(model.tanks)))
    steps = run.tank_seconds[:-1] // model.site.horizon.step_s
    np.maximum.at(dips, steps + 1, np.minimum(ends[:-1], ends[1:])[steps] - run.tank_course_m[:-1])
    return dips


def _find_switches(model: SiteModel, run: EpanetResults) -> Bools:
    """Mark the steps in which each tank reaches a control's or a rule's level, and turns there."""
    switches = np.zeros(run.tank_level_m.shape, dtype=bool)
    rates = np.diff(run.tank_course_m, axis=0)
    steps = (run.tank_seconds[1:-1] - 1) // model.site.horizon.step_s
    for tank, levels in enumerate(model.tank_levels.switch_m):
        course = run.tank_course_m[:, tank, None]
        near = (np.abs(course[1:-1] - levels) < _AT_SWITCH_M).any(axis=1)
        # EPANET looks at its rules only every few minutes, so the level has passed theirs.
        beyond = course - model.tank_levels.rule_m[tank]
        near |= (beyond[:-2] * beyond[1:-1] <= 0).any(axis=1)
        switches[steps[near & (rates[:-1, tank] * rates[1:, tank] < 0)], tank] = True
    return switches


def _find_links(model: SiteModel) -> TankLinks:
    nodes = np.array([model.fitted.node_index[tank] for tank in model.tanks])[:, None]
    starts, ends = model.fitted.link_ends[model.graph.links].T
    outwards = (starts == nodes).astype(float) - (ends == nodes)
    branches = np.flatnonzero(outwards.any(axis=0))
    return TankLinks(branches, outwards[:, branches])
