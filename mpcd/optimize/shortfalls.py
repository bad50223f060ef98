"""Keep a shortfall that no setpoint can mend from spreading over its whole step.

Only a step's worst breach is priced. If a PCV is wide open at that instant, as when a pump stops,
the optimiser lets it hold customers just as short for the rest of the step, with head to spare.
"""

import numpy as np

from mpcd.arrays import Floats
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.problem import LimitKind, Problem

_SHORT_M = 0.05  # a smaller breach is the optimiser's own error
_WIDE_OPEN_M = 0.01  # of throttling
_RESPONDS = 0.05  # a head's rise for each metre of a setpoint


def raise_by_shortfalls(iterate: Iterate, bare: Problem, controls: Floats, usual: Floats) -> Floats:
    """Add to each such setpoint what its junctions lack, but go no higher than `usual`.

    `bare` is the iterate's problem without its margins.
    """
    problem, layout = iterate.problem, iterate.problem.layout
    minimum = next(limit for limit in bare.limits if limit.kind is LimitKind.PRESSURE)
    short_m = minimum.bound[problem.step_of] - iterate.instant_outputs[:, layout.heads]
    if not len(instants := np.flatnonzero(short_m.max(axis=1) > _SHORT_M)):
        return controls
    rates = (point.jacobian[layout.setpoints, layout.heads] for point in iterate.points)
    feeds = np.logical_or.reduce([one > _RESPONDS for one in rates])
    _, throttling = np.split(iterate.instant_outputs[:, layout.valves], 2, axis=1)
    raised = controls.copy()
    for instant in instants.tolist():
        step, lacking_m = problem.step_of[instant], np.where(feeds, short_m[instant], 0).max(axis=1)
        pcvs = np.flatnonzero((throttling[instant] < _WIDE_OPEN_M) & (lacking_m > _SHORT_M))
        most = np.minimum(usual[step], problem.reach(raised, step)[1])[pcvs]
        wanted = np.minimum(controls[step, pcvs] + lacking_m[pcvs], most)
        raised[step, pcvs] = np.maximum(raised[step, pcvs], wanted)
    return raised
