"""Tighten the limits by what errors in the forecast and the model could do to each head."""

from dataclasses import replace

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.corrections.calibration import Calibration
from mpcd.feedback.sensor_model import FLOWING_L_S
from mpcd.optimize.iterate import Candidate
from mpcd.optimize.problem import LimitKind, Problem
from mpcd.optimize.range_limit import RangeLimit
from mpcd.planning.baseline import Baseline
from mpcd.planning.margins.uncertainty import head_errors

# This much of a pressure margin ranks with the minimum pressure. The rest guards against rare
# errors, and gives way before the range is certainly broken.
_FIRM_SHARE = 0.6
_MOST_OF_THE_RANGE = 0.75


def has_margins(calibration: Calibration) -> bool:
    site = calibration.model.site
    return site.learns and site.feedback.confidence > 0.5


def with_margins(problem: Problem, baseline: Baseline, controls: Floats) -> Problem:
    """Margins depend on the flows, so they are found at controls near the plan's."""
    model, errors = baseline.model, head_errors(problem, baseline, problem.allowed(controls))
    # Errors hit a weak customer with no control just as hard.
    has_margin = (model.min_pressure_m > 0) & ~model.no_worse
    firm = (_FIRM_SHARE * errors.fall + errors.unconfirmed) * has_margin
    whole = (errors.fall + errors.unconfirmed) * has_margin
    falls, rises, limits = errors.swing_down, errors.swing_up, []
    for limit in problem.limits:
        if limit.kind is LimitKind.PRESSURE:
            limits.append(replace(limit, bound=limit.bound + whole, kind=LimitKind.CAUTION))
            limit = replace(limit, bound=limit.bound + firm)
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
