"""How far the real heads may lie from the planned ones, at the site's confidence."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.corrections.calibration import Calibration
from mpcd.feedback.sensor_model import FLOWING_L_S, ErrorResponse
from mpcd.feedback.steady_state import with_closed
from mpcd.model.boundary_conditions import boundary_conditions, junction_demands
from mpcd.model.observed_step import zone_shares
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import State
from mpcd.optimize.problem import Problem
from mpcd.optimize.step_model import StepModel
from mpcd.planning.baseline import Baseline
from mpcd.records.conditions import Conditions

# Steps after the next cycle will be planned again, with fresher readings. Their margins only keep
# room in the range for that, so they cover part of the forecast's error.
_LATER_SHARE = 0.5
_LATER_SAMPLES = 8
# A range that is a little too wide on a rare day harms no customer, so it gets a smaller margin.
_RANGE_SHARE = 0.4
_TOLERANCE_M = 1e-3
_THROTTLING_M = 0.1


@dataclass(frozen=True, eq=False)
class HeadErrors:
    """In metres, by junction, for one step or as [step, junction]."""

    fall: Floats
    """Under the step's lowest head, by chance."""
    unconfirmed: Floats
    """A further fall, if a fault lies elsewhere than it seems to."""
    swing_down: Floats
    """With `swing_up`, the part that varies through the day, and so can widen the range."""
    swing_up: Floats


@dataclass(frozen=True, eq=False)
class StepDemand:
    """By zone, in L/s."""

    shares: Floats
    """How each zone's demand is spread over the nodes."""
    mean: Floats
    peak: Floats
    trough: Floats
    error: Floats


def head_errors(problem: Problem, baseline: Baseline, controls: Floats) -> HeadErrors:
    model, site = baseline.model, baseline.model.site
    committed = math.ceil(site.control.interval_minutes / site.horizon.step_minutes)
    solver, state, found = StepModel(problem.layout, _TOLERANCE_M), None, []
    demands = step_demands(baseline.calibration, baseline.conditions, len(controls))
    room = np.maximum(baseline.no_control.lowest_m - np.maximum(model.min_pressure_m, 0), 0)
    for k, (step, demand) in enumerate(zip(problem.steps, demands, strict=True)):
        state = solver.solve(step, controls[k], state)
        # The optimiser leaves a shut PCV on the point of opening.
        engaged = controls[k].copy()
        setpoints = engaged[problem.layout.setpoints]
        reach = problem.upper[k, problem.layout.setpoints]
        np.maximum(setpoints, np.minimum(solver.outlet_pressures(state), reach), out=setpoints)
        errors = step_errors(
            baseline.calibration, solver, step, engaged, state, demand, k < committed
        )
        if k <= committed:
            elsewhere = _fall_if_elsewhere(baseline, solver, step, engaged, state)
            # Doubt asks for no more pressure than the plant's own profile would give.
            errors = replace(errors, unconfirmed=np.minimum(elsewhere, room[k]))
        found.append(errors)
    return HeadErrors(*(np.array([getattr(one, name) for one in found]) for name in vars(found[0])))


def step_demands(
    calibration: Calibration, conditions: Conditions, count: int
) -> Iterator[StepDemand]:
    model = calibration.model
    load = boundary_conditions(model, conditions, count)
    for k, (mean, drawn) in enumerate(
        zip(load.zone_demand, junction_demands(model, load), strict=True)
    ):
        ratios = [
            load.profiles[z][k] if z in load.profiles else np.ones(1) for z in range(len(mean))
        ]
        errors = [conditions.demand_error_l_s.get(zone, (0.0,) * count)[k] for zone in model.zones]
        yield StepDemand(
            zone_shares(model, drawn),
            mean,
            mean * [max(ratio.max(), 1) for ratio in ratios],
            mean * [min(ratio.min(), 1) for ratio in ratios],
            np.array(errors),
        )


def step_errors(
    calibration: Calibration,
    solver: StepModel,
    step: Step,
    controls: Floats,
    state: State,
    demand: StepDemand,
    committed: bool = True,
) -> HeadErrors:
    """Head loss is far from linear in demand, and valves open and shut, so each end is solved."""
    model, layout, heads = calibration.model, solver.layout, solver.layout.heads
    sigmas = calibration.margin_factor * NormalDist().inv_cdf(model.site.feedback.confidence)
    error = sigmas * demand.error * (1 if committed else _LATER_SHARE)

    def at(zone_demand: Floats, guess: State) -> tuple[Step, State]:
        if np.array_equal(zone_demand, demand.mean):
            return step, state
        moved = replace(step, demand=step.demand + (zone_demand - demand.mean) @ demand.shares)
        return moved, solver.solve(moved, controls, guess)

    (peak_step, peak), (_, trough) = at(demand.peak, state), at(demand.trough, state)
    fall = peak.heads[heads] - at(demand.peak + error, peak)[1].heads[heads]
    # The error is that of the step's highest demand, and shrinks with the demand.
    least = demand.trough * np.maximum(1 - error / np.maximum(demand.peak, 1e-9), 0)
    rise = at(least, trough)[1].heads[heads] - trough.heads[heads]
    has_head = solver.valve_drop(step, peak) > _THROTTLING_M
    near = solver.outlet_pressures(peak) - controls[layout.setpoints] < _THROTTLING_M
    holding = has_head & (near | (peak.flows[layout.pcvs] > FLOWING_L_S))
    linear = ErrorResponse(model, solver, peak_step, peak, holding)
    if len(error) > 1:  # zones err independently
        effects = np.array(
            [linear.to_demand(row)[0][heads] for row in demand.shares * error[:, None]]
        )
        together = (np.linalg.norm(effects, axis=0) + 1e-9) / (np.abs(effects).sum(axis=0) + 1e-9)
        fall, rise = fall * together, rise * together
    samples = calibration.errors[: None if committed else _LATER_SAMPLES]
    spread = np.array([linear.to_pipes_and_valves(sample)[heads] for sample in samples])
    from_model = sigmas * np.sqrt((spread**2).mean(axis=0))
    fall, rise = np.maximum(fall, 0), np.maximum(rise, 0)
    misfit = sigmas * calibration.misfit_m
    return HeadErrors(
        fall=np.sqrt(fall**2 + from_model**2 + misfit**2 + calibration.level_margin_m**2),
        unconfirmed=np.zeros(len(fall)),
        swing_down=_RANGE_SHARE * np.hypot(fall, from_model),
        swing_up=_RANGE_SHARE * np.hypot(rise, from_model),
    )


def _fall_if_elsewhere(
    baseline: Baseline, solver: StepModel, step: Step, controls: Floats, state: State
) -> Floats:
    """Return how much lower each head would be, with a fault at the worst of its other places."""
    model, heads = baseline.model, solver.layout.heads
    fall = np.zeros(heads.stop)
    for suspect in baseline.conditions.suspects:
        for place in suspect.alternatives:
            if suspect.kind == "burst":
                demand = step.demand.copy()
                demand[model.junction_index[suspect.element]] -= suspect.size
                demand[model.junction_index[place]] += suspect.size
                moved = replace(step, demand=demand)
            else:
                moved = with_closed(model, step, place)
                moved = with_closed(model, moved, suspect.element, closed=False)
            fall = np.maximum(
                fall, (state.heads - solver.solve(moved, controls, state).heads)[heads]
            )
    return fall
