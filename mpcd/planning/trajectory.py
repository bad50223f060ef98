"""Tanks and controls: mpcd takes their course from EPANET, and plans again until both agree."""

from dataclasses import replace

import numpy as np

from mpcd.arrays import Floats
from mpcd.optimize.problem import Problem
from mpcd.planning.model import Model
from mpcd.planning.simulate import Simulation

_HEADS_AGREE_M = 0.005


def agrees(model: Model, assumed: Simulation, found: Simulation) -> bool:
    """Tell whether a plan leads to the tank levels and link states that it was made for."""
    if not model.has_memory:
        return True
    links = len(model.links)
    return bool(np.abs(assumed.fixed_heads - found.fixed_heads).max() < _HEADS_AGREE_M) and all(
        np.array_equal(before.closed[:links], after.closed[:links])
        for before, after in zip(assumed.states, found.states, strict=True)
    )


def never_below(problem: Problem, controls: Floats) -> Problem:
    """Let setpoints only rise from these, so that plan and trajectory cannot chase each other."""
    lower, pcvs = problem.lower.copy(), len(problem.max_move)
    lower[:, :pcvs] = problem.allowed(controls)[:, :pcvs]
    return replace(problem, lower=lower)


def nearer_no_control(
    problem: Problem, controls: Floats, unchanged: Simulation, share: float
) -> Problem:
    """Narrow the bounds, so that controls go this share of the way back to no control."""
    pcvs = len(problem.max_move)
    target = np.zeros_like(controls)
    target[:, :pcvs] = unchanged.pressure_m[:, problem.layout.outlets]
    between = problem.allowed(controls + share * (target - controls))
    # Bounds may move no faster than the setpoints, so each valve is held from one side only.
    rises = (target - controls).sum(axis=0) > 0
    return replace(
        problem,
        lower=np.where(rises, between, problem.lower),
        upper=np.where(rises, problem.upper, between),
    )
