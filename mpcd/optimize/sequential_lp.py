"""Improve the whole horizon by a sequence of linear programs with shrinking move bounds."""

from collections.abc import Sequence

from mpcd.network.hydraulics import HydraulicsError
from mpcd.optimize.context import Context
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.linearised import Proposal, Rows, propose
from mpcd.optimize.radius import Move, adapted


def improve(
    iterate: Iterate,
    context: Context,
    stage: str,
    radius: Move,
    seeds: Sequence[Rows] = (),
    tolerance: float = 1e-5,
    max_iterations: int = 60,
) -> Proposal:
    """Move until an LP promises less than `tolerance` of the objective, and return that LP."""
    last_change = None
    for iteration in range(max_iterations + 1):
        context.check_time()
        proposal = propose(iterate, radius, seeds)
        now, change, seeds = iterate.current, proposal.change, proposal.rows
        size = sum(abs(point.objective) for point in iterate.points)
        mends = now.penalty - proposal.penalty > 1e-4 * proposal.penalty
        if iteration == max_iterations or (proposal.gain < tolerance * size and not mends):
            break
        try:
            iterate.move_to(iterate.controls + change.controls)
        except HydraulicsError:
            iterate.move_to(now.controls, now.states)
            radius = Move(radius.controls / 4, radius.flows / 4)
            continue
        context.announce(stage, iteration + 1, iterate.current)
        radius = adapted(radius, change, last_change) if last_change else radius
        last_change = change
    return proposal
