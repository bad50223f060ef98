"""Setpoints at which pressure jumps, because another valve fixes the flow through a PCV.

Behind an active PSV or FCV, a PCV's outlet pressure follows from that flow. A little over it, the
PCV is wide open and the other valve throttles. A little under, they change places, and the whole
main between them is at the higher pressure. No derivative sees across that edge, and no real valve
stays on it.
"""

import numpy as np

from mpcd.arrays import Floats
from mpcd.optimize.iterate import Iterate

_OPEN_CLEARANCE_M = 5.0  # over the outlet pressure, so that errors in the forecast leave it open
PAST_JUMP_M = 0.01  # more than EPANET and mpcd differ by, and less than the limits' tolerance
_STEEP = 10  # metres of head for each metre of a setpoint, at which its rounding begins to tell
_FLOWING_L_S = 0.01
_WIDE_OPEN_M = 0.05  # of throttling


def step_off_jumps(iterate: Iterate, controls: Floats) -> Floats:
    """Move setpoints that stand at a jump clear of it, to the side that the plan counts on."""
    problem, layout, moved = iterate.problem, iterate.problem.layout, controls.copy()
    rates = (point.jacobian[layout.setpoints, layout.heads] for point in iterate.points)
    if not (jumps := np.array([np.abs(one).max(axis=1) > _STEEP for one in rates])).any():
        return controls
    flow, throttling = np.split(iterate.instant_outputs[:, layout.valves], 2, axis=1)
    throttling = np.where(flow < _FLOWING_L_S, np.inf, throttling)
    most = np.zeros(jumps.shape)
    np.maximum.at(most, problem.step_of, throttling)
    moved[:, layout.setpoints] += jumps * np.select(
        [most < _WIDE_OPEN_M, throttling[: len(jumps)] < _WIDE_OPEN_M],
        [_OPEN_CLEARANCE_M, PAST_JUMP_M],  # it may throttle at a later event, at this very setpoint
        -PAST_JUMP_M,
    )
    for step in np.flatnonzero(jumps.any(axis=1)).tolist():
        moved[step] = np.clip(moved[step], *problem.reach(controls, step))
    return problem.allowed(moved)
