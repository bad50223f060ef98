"""Tighten the limits by what errors in the forecast and the model could do to each head."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from mpcd.arrays import Floats
from mpcd.optimize.problem import PRESSURE_PRICE, RANGE_PRICE, Problem
from mpcd.optimize.step import StepModel
from mpcd.planning.feedback.calibration import Calibration
from mpcd.planning.feedback.readings import Linearised
from mpcd.planning.loads import loads
from mpcd.planning.plan import Conditions

_LOSS_EXPONENT = 1.852
# Steps after the next cycle will be planned again, with fresher readings. Their margins only keep
# room in the range for that, so they cover part of the forecast's error.
_LATER_SHARE = 0.5
_LATER_SAMPLES = 12


def has_margins(calibration: Calibration) -> bool:
    site = calibration.model.site
    return site.learns and site.feedback.confidence > 0.5


def with_margins(
    problem: Problem, calibration: Calibration, conditions: Conditions, controls: Floats
) -> Problem:
    """Margins depend on the flows, so they are found at controls near the plan's."""
    heads, falls, rises = _swings(problem, calibration, conditions, problem.allowed(controls))
    has_minimum = calibration.model.min_pressure_m > 0
    limits = []
    for limit in problem.limits:
        if limit.price == PRESSURE_PRICE:
            limit = replace(limit, bound=limit.bound + falls * has_minimum)
        elif limit.price == RANGE_PRICE:
            limit = replace(limit, bound=limit.bound + (falls if limit.sign > 0 else -rises))
        limits.append(limit)
    max_range = problem.max_range
    if max_range is not None:
        padded = (heads + rises).max(axis=0) - (heads - falls).min(axis=0)
        max_range = np.maximum(max_range - (padded - np.ptp(heads, axis=0)), max_range / 4)
    return replace(problem, limits=tuple(limits), max_range=max_range)


def _swings(
    problem: Problem, calibration: Calibration, conditions: Conditions, controls: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the heads, and how far each could fall and rise, at the site's confidence."""
    model, site = calibration.model, calibration.model.site
    sigmas = NormalDist().inv_cdf(site.feedback.confidence)
    committed = math.ceil(site.control.interval_minutes / site.horizon.step_minutes)
    demands = loads(model, conditions, len(controls)).zone_demand
    steps, state, junctions = StepModel(problem.layout), None, problem.layout.heads
    heads, falls, rises = np.zeros((3, len(controls), junctions.stop))
    for k, step in enumerate(problem.steps):
        # A shut PCV is set to open as soon as its outlet falls, so it counts as holding it.
        linear = Linearised(model, steps, step, controls[k], state, shut_valves_hold=True)
        state = linear.state
        doubts = calibration.doubts if k < committed else calibration.doubts[:_LATER_SAMPLES]
        samples = np.array([linear.to_resistances(doubt)[junctions] for doubt in doubts])
        falls[k] = rises[k] = sigmas**2 * (samples**2).mean(axis=0)
        for place, zone in enumerate(model.zones):
            if zone in conditions.demand_error_l_s:
                swing = sigmas * conditions.demand_error_l_s[zone][k]
                swing *= 1 if k < committed else _LATER_SHARE
                effect = swing * linear.to_demand(zone)[0][junctions]
                # Head loss grows faster than demand, so more demand does more than less.
                bend = (_LOSS_EXPONENT - 1) / 2 * min(swing / max(demands[k, place], 1e-9), 1)
                falls[k] += (effect * (1 + bend)) ** 2
                rises[k] += (effect * (1 - bend)) ** 2
        heads[k] = state.heads[junctions]
    return heads, np.sqrt(falls), np.sqrt(rises)
