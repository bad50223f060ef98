"""How much pressure a plan keeps for caution's sake, and not for the limits themselves."""

from copy import copy
from dataclasses import replace

import numpy as np

from mpcd.optimize.iterate import Iterate
from mpcd.optimize.problem import LimitKind, Problem
from mpcd.optimize.slp.subproblem import propose
from mpcd.optimize.slp.trust_region import first_radius

_FLOW_SHARE = 0.1  # of all flow, that valves may trade while the linear estimate still holds


def pressure_cost_m(iterate: Iterate, without_margins: Problem) -> tuple[float, float]:
    """Return the mean AZP that the margins add, and what the last 24 hours' range adds besides.

    Each is one linear program's estimate. Lowering all setpoints together is exactly linear.
    """
    solved = iterate.problem
    ordinary = np.flatnonzero(~solved.has_local_optima).tolist()
    bare = replace(solved, limits=without_margins.limits, band=without_margins.band)
    own_limits = tuple(limit for limit in bare.limits if limit.kind is not LimitKind.RANGE)
    has_margins, has_past = solved.limits is not bare.limits, len(own_limits) < len(bare.limits)
    if not (ordinary and (has_margins or has_past)):
        return 0.0, 0.0

    def fall_m(problem: Problem) -> float:
        freed = copy(iterate)
        freed.problem = problem
        change = propose(freed, first_radius(problem, _FLOW_SHARE, _FLOW_SHARE)).change.controls
        slopes = (iterate.points[step].gradient for step in ordinary)
        falls = [
            -slope @ change[k, : len(slope)] for k, slope in zip(ordinary, slopes, strict=True)
        ]
        return float(np.mean(falls))

    as_solved = fall_m(solved)  # what the estimate promises even at the optimum
    no_margins = fall_m(bare) if has_margins else as_solved
    no_past = fall_m(replace(bare, limits=own_limits)) if has_past else no_margins
    return round(max(no_margins - as_solved, 0), 2), round(max(no_past - no_margins, 0), 2)
