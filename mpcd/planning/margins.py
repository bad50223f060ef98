"""Tighten the limits by what errors in the forecast and the model could do to each head."""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.feedback.calibration import Calibration
from mpcd.feedback.sensor_model import FLOWING_L_S, ErrorResponse
from mpcd.model.boundary_conditions import boundary_conditions
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import State
from mpcd.optimize.iterate import Candidate
from mpcd.optimize.problem import LimitKind, Problem
from mpcd.optimize.range_limit import RangeLimit
from mpcd.optimize.step_model import StepModel
from mpcd.records.conditions import Conditions

_LOSS_EXPONENT = 1.852
# Steps after the next cycle will be planned again, with fresher readings. Their margins only keep
# room in the range for that, so they cover part of the forecast's error.
_LATER_SHARE = 0.5
_LATER_SAMPLES = 12
# This much of a pressure margin ranks with the minimum pressure. The rest guards against rare
# errors, and gives way before the range is certainly broken.
_FIRM_SHARE = 0.6
_MOST_OF_THE_RANGE = 0.75
_THROTTLING_M = 0.1


def has_margins(calibration: Calibration) -> bool:
    site = calibration.model.site
    return site.learns and site.feedback.confidence > 0.5


def with_margins(
    problem: Problem, calibration: Calibration, conditions: Conditions, controls: Floats
) -> Problem:
    """Margins depend on the flows, so they are found at controls near the plan's."""
    falls, rises = _swings(problem, calibration, conditions, problem.allowed(controls))
    has_minimum = calibration.model.min_pressure_m > 0
    limits = []
    for limit in problem.limits:
        if limit.kind is LimitKind.PRESSURE:
            limits.append(
                replace(limit, bound=limit.bound + falls * has_minimum, kind=LimitKind.CAUTION)
            )
            limit = replace(limit, bound=limit.bound + _FIRM_SHARE * falls * has_minimum)
        elif limit.kind is LimitKind.RANGE:
            limit = replace(limit, bound=limit.bound + (falls if limit.sign > 0 else -rises))
        limits.append(limit)
    if band := problem.band:
        most = _MOST_OF_THE_RANGE * (band.top - band.bottom)
        share = np.minimum(most / np.maximum(falls + rises, 1e-9), 1)
        band = RangeLimit(band.bottom + share * falls, band.top - share * rises)
    return replace(problem, limits=tuple(limits), band=band)


def backed_off(problem: Problem, plan: Candidate) -> Floats:
    """Lower the setpoints of shut PCVs as far as the limits allow, which changes no planned flow.

    The optimiser leaves them on the point of opening. There they would hold the pressure up
    whenever demand is over its forecast. No head can fall further than the setpoints do.
    """
    layout, controls = problem.layout, plan.controls.copy()
    heads = np.array([state.heads[layout.heads] for state in plan.states])
    room = np.full(heads.shape, np.inf)
    if band := problem.band:
        room = heads - band.levels(heads)[0] - band.bottom
    for limit in problem.limits:
        if limit.sign > 0:
            room = np.minimum(room, heads - limit.bound)
    for k, state in enumerate(plan.states):
        shut = np.flatnonzero(state.flows[layout.pcvs] < FLOWING_L_S)
        own, outlets = controls[k, shut], layout.outlets[shut]
        lowest = heads[k, outlets] - layout.setpoint_datum[shut] - max(room[k].min(), 0)
        controls[k, shut] = np.clip(lowest, problem.reach(plan.controls, k)[0][shut], own)
    return controls


def _swings(
    problem: Problem, calibration: Calibration, conditions: Conditions, controls: Floats
) -> tuple[Floats, Floats]:
    """Return how far each head could fall and rise, at the site's confidence."""
    model, site, layout = calibration.model, calibration.model.site, problem.layout
    sigmas = NormalDist().inv_cdf(site.feedback.confidence)
    committed = math.ceil(site.control.interval_minutes / site.horizon.step_minutes)
    demands = boundary_conditions(model, conditions, len(controls)).zone_demand
    steps, state = StepModel(layout), None
    falls, rises = np.zeros((2, len(controls), layout.heads.stop))

    def variances(k: int, state: State, holding: Bools) -> tuple[Floats, Floats]:
        """Return the squares of step k's fall and rise, if these PCVs hold their outlets."""
        linear = ErrorResponse(model, steps, problem.steps[k], state, holding)
        resistance_errors = (
            calibration.resistance_errors
            if k < committed
            else calibration.resistance_errors[:_LATER_SAMPLES]
        )
        samples = np.array(
            [linear.to_resistances(doubt)[layout.heads] for doubt in resistance_errors]
        )
        down = up = sigmas**2 * (samples**2).mean(axis=0)
        share = _LATER_SHARE if k >= committed else 1
        for place, zone in enumerate(model.zones):
            if zone in conditions.demand_error_l_s:
                swing = share * sigmas * conditions.demand_error_l_s[zone][k]
                effect = swing * linear.to_demand(zone)[0][layout.heads]
                # Head loss grows faster than demand, so more demand does more than less.
                bend = (_LOSS_EXPONENT - 1) / 2 * min(swing / max(demands[k, place], 1e-9), 1)
                down, up = down + (effect * (1 + bend)) ** 2, up + (effect * (1 - bend)) ** 2
        return down, up

    for k, step in enumerate(problem.steps):
        state = steps.solve(step, controls[k], state)
        # A shut PCV opens if its outlet falls, but can do nothing about a rise.
        can_open = (steps.hydraulics.drop(state.heads) + step.fixed_drop)[
            layout.pcvs
        ] > _THROTTLING_M
        can_shut = state.flows[layout.pcvs] > FLOWING_L_S
        falls[k], rises[k] = variances(k, state, can_open)
        if (can_open & ~can_shut).any():
            headroom = _headroom(step, state.heads[layout.heads])
            rises[k] = np.minimum(variances(k, state, can_shut)[1], headroom**2)
    return np.sqrt(falls), np.sqrt(rises)


def _headroom(step: Step, heads: Floats) -> Floats:
    """However low demand falls, gravity lifts no head above the highest source."""
    return np.abs(float(np.abs(step.fixed_drop).max()) - heads)
