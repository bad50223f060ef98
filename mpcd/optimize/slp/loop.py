"""Improve the whole horizon by a sequence of linear programs with shrinking move bounds."""

from collections.abc import Sequence

import numpy as np

from mpcd.arrays import Bools
from mpcd.network.hydraulics.newton import HydraulicsError
from mpcd.optimize.context import SolveContext
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.slp.subproblem import Proposal, Rows, propose
from mpcd.optimize.slp.trust_region import Move, adapt_radius

_STARVED_M = 500  # Heads fall further than any real pressure only where the supply is cut off.
# Shares of the objective. Shifting water between PCVs for less than `_SHIFT_COST` only breaks
# limits that the next LP must mend, since that is where the hydraulics curve.
FINE, ROUGH = 1e-5, 3e-4
_SHIFT_COST = 1e-4
_PATIENCE = 12  # programs with no new best: through tanks, one step's kink misleads all the others
_NO_MOVE = 1e-4  # in m or L/s: a tenth of the tolerance on limits


def improve(
    iterate: Iterate,
    context: SolveContext,
    stage: str,
    radius: Move,
    seeds: Sequence[Rows] = (),
    tolerance: float = FINE,
    max_iterations: int = 60,
) -> Proposal:
    """Move until an LP promises less than `tolerance` of the objective, and return that LP."""
    last_change, breached = None, np.zeros(len(iterate.points), dtype=bool)
    if iterate.problem.tanks:  # their levels are too rough an estimate for a finer optimum
        tolerance = max(tolerance, _SHIFT_COST)
    merits: list[float] = []
    for iteration in range(max_iterations + 1):
        context.check_time()
        breached |= iterate.current.breaching
        proposal = propose(iterate, radius, seeds, _SHIFT_COST, breached)
        now, seeds = iterate.current, proposal.rows
        size = iterate.sizes.sum()
        mends = now.penalty - proposal.penalty > 1e-4 * proposal.penalty
        if iteration == max_iterations or (proposal.gain < tolerance * size and not mends):
            break
        merits.append(now.merit)
        if iterate.problem.tanks and len(merits) - np.argmin(merits) > _PATIENCE:
            break
        change = _worth_making(iterate, proposal, tolerance)
        undone = _move(iterate, change)
        shrink = np.where(undone, 4.0, 1.0)[:, None]
        radius = Move(radius.controls / shrink, radius.flows / shrink)
        if undone.all():
            continue
        context.announce(stage, iteration + 1, iterate.current)
        radius = adapt_radius(radius, change, last_change) if last_change else radius
        last_change = change
    return proposal


def settled_steps(iterate: Iterate, last: Proposal) -> Bools:
    """Mark the steps that Ipopt would not improve: nearly linear, with no gain in the last LP."""
    return ~iterate.problem.has_local_optima & (last.step_gains <= _SHIFT_COST * iterate.sizes)


def _worth_making(iterate: Iterate, proposal: Proposal, tolerance: float) -> Move:
    """Leave out the steps that are done, since solving a step again is most of the work."""
    problem, change = iterate.problem, proposal.change
    if problem.tanks:  # which carry each step's change to all later ones
        return change
    moving = (np.abs(proposal.step_gains) > tolerance * iterate.sizes) | iterate.current.breaching
    # The range, the largest moves and the budget tie a step's change to those of the others.
    tied = np.zeros(len(moving), dtype=bool)
    for rows in proposal.rows[len(problem.limits) :]:
        tied[problem.step_of[rows.instants]] = True
    moving |= tied & (np.abs(change.controls).max(axis=1) > _NO_MOVE)
    fewer = Move(change.controls * moving[:, None], change.flows * moving[:, None])
    controls = iterate.controls + fewer.controls
    keeps_ties = np.abs(problem.allowed(controls) - controls).max() < 1e-6
    return fewer if moving.any() and keeps_ties else change


def _move(iterate: Iterate, change: Move) -> Bools:
    """Move, but for the steps that would end in a state of no use to an LP. Return those."""
    heads = iterate.problem.layout.heads
    before, old_heads = iterate.current, iterate.outputs[:, heads].copy()
    try:
        iterate.move_to(iterate.controls + change.controls)
        undone: Bools = (old_heads - iterate.outputs[:, heads]).max(axis=1) > _STARVED_M
    except HydraulicsError:
        undone = np.ones(len(old_heads), dtype=bool)
    if undone.any():
        states = [(before if back else iterate.current).states[k] for k, back in enumerate(undone)]
        iterate.move_to(np.where(undone[:, None], before.controls, iterate.controls), states)
    return undone
