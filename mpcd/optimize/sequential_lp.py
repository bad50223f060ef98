"""Improve the whole horizon by a sequence of linear programs with shrinking move bounds."""

from collections.abc import Sequence

import numpy as np

from mpcd.arrays import Floats
from mpcd.network.hydraulics import HydraulicsError
from mpcd.optimize.context import Context
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.linearised import Proposal, Rows, propose
from mpcd.optimize.problem import Problem

_LARGEST_SETPOINT_MOVE_M = 32.0


def first_radius(problem: Problem, ordinary_m: float, cleaning_m: float) -> Floats:
    """Return each control's first move bound. An AFV's whole range counts as 16 m."""
    return np.where(problem.cleaning, cleaning_m, ordinary_m)[:, None] * _scale(problem)


def _scale(problem: Problem) -> Floats:
    scale: Floats = problem.upper.max(axis=0) / 16
    scale[: len(problem.max_move)] = 1
    return scale


def improve(
    iterate: Iterate,
    context: Context,
    stage: str,
    radius: Floats,
    seeds: Sequence[Rows] = (),
    tolerance: float = 1e-5,
    max_iterations: int = 60,
) -> Proposal:
    """Move until an LP promises less than `tolerance` of the objective, and return that LP."""
    largest = _LARGEST_SETPOINT_MOVE_M * _scale(iterate.problem)
    last_change = np.zeros_like(radius)
    for iteration in range(max_iterations + 1):
        context.check_time()
        proposal = propose(iterate, radius, seeds)
        now, change, seeds = iterate.current, proposal.change, proposal.rows
        size = sum(abs(point.objective) for point in iterate.points)
        mends = now.penalty - proposal.penalty > 1e-4 * proposal.penalty
        if iteration == max_iterations or (proposal.gain < tolerance * size and not mends):
            break
        try:
            iterate.move_to(iterate.controls + change)
        except HydraulicsError:
            iterate.move_to(now.controls, now.states)
            radius = radius / 4
            continue
        context.announce(stage, iteration + 1, iterate.current)
        turned = change * last_change < 0
        pressing = (change * last_change > 0) & (np.abs(change) > 0.99 * radius)
        radius = np.where(turned, np.maximum(np.abs(change) / 2, radius / 8), radius)
        radius = np.where(pressing, np.minimum(1.5 * radius, largest), radius)
        last_change = change
    return proposal
