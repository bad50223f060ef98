"""How far one linear program may move.

Lowering all setpoints together changes no flow, and is exactly linear. The curvature comes from
water shifting between valves, so the PCVs' flows have bounds of their own, and those do most of
the shrinking. Bounds on setpoints alone would stall the descent of valves that share a zone.
"""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.optimize.problem import Problem

_SETPOINT_M = 32.0
_STIR_L_S = 1e-3  # a smaller change in a flow is the solver's noise
_SWING_M = 1e-3  # and likewise in a setpoint
_UNDONE = 0.1  # of a move, that may be left after the next


@dataclass(frozen=True, eq=False)
class Move:
    """Changes, or bounds on them, as [step, control] and [step, PCV]."""

    controls: Floats
    flows: Floats


def first_radius(problem: Problem, ordinary: float, with_local_optima: float) -> Move:
    """Let flows change by these shares of their whole, in each kind of step."""
    share = np.where(problem.has_local_optima, with_local_optima, ordinary)[:, None]
    pcvs = len(problem.max_move)
    controls = share * problem.upper
    controls[:, :pcvs] = _SETPOINT_M
    flushing = problem.upper[:, pcvs:].sum(axis=1)
    total = flushing + [
        np.abs(step.demand).sum() + step.laws.typical_flow[len(problem.layout.graph.links) :].sum()
        for step in problem.steps
    ]
    return Move(controls, np.tile(share * (total[:, None] + 1), pcvs))


def adapt_radius(radius: Move, change: Move, before: Move) -> Move:
    """Halve the bound of whatever turned back, and widen that of whatever presses on."""

    def adapt(bound: Floats, now: Floats, last: Floats, may_shrink: Bools | bool) -> Floats:
        turned = (now * last < 0) & may_shrink
        pressing = (now * last > 0) & (np.abs(now) > 0.99 * bound)
        shrunk = np.clip(np.minimum(np.abs(now), np.abs(last)), bound / 4, bound) / 2
        return np.where(turned, shrunk, np.where(pressing, 1.5 * bound, bound))

    pcvs, stirs = radius.flows.shape[1], np.abs(change.flows) > _STIR_L_S
    # A setpoint that swings because its flow does is left to the bound on that flow.
    flow_swings = np.zeros(radius.controls.shape, dtype=bool)
    at_bound = (np.abs(change.flows) > 0.99 * radius.flows) & stirs
    flow_swings[:, :pcvs] = at_bound.any(axis=1, keepdims=True)
    size = np.abs(change.controls)
    large = size > 0.25 * radius.controls
    controls = adapt(radius.controls, change.controls, before.controls, ~flow_swings & large)
    # A move that undoes the last has crossed a kink, such as where a valve begins to throttle.
    undoes = np.abs(change.controls + before.controls) < _UNDONE * size
    controls = np.where(undoes & ~flow_swings & ~large & (size > _SWING_M), size / 2, controls)
    return Move(controls, adapt(radius.flows, change.flows, before.flows, stirs))
