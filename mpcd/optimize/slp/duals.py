"""Read a linear program's duals: as prices for ADMM, and as the reasons for each setpoint."""

import numpy as np

from mpcd.arrays import Floats
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.problem import Problem
from mpcd.optimize.slp.subproblem import Proposal, Rows

Reasons = dict[tuple[int, int], tuple[str, int]]
"""By step and PCV, the limit that holds the setpoint up most, and its place among the outputs."""

_FAINT = 1e-5


def range_duals(problem: Problem, proposal: Proposal) -> Floats:
    """Return the range limit's price on each head, as [step, junction]."""
    duals = np.zeros((len(problem.steps), problem.layout.heads.stop))
    if problem.band:
        for sign, rows, values in zip(
            (-1, 1), proposal.rows[-2:], proposal.duals[-2:], strict=True
        ):
            duals[rows.steps, rows.outputs] += sign * values
    return duals


def seeds_from_duals(problem: Problem, duals: Floats) -> tuple[Rows, ...]:
    """Return the range rows that such duals show to bind."""
    none = Rows(*np.zeros((2, 0), dtype=np.intp))
    return *[none] * len(problem.limits), Rows(*np.nonzero(duals < 0)), Rows(*np.nonzero(duals > 0))


def reasons(iterate: Iterate, proposal: Proposal) -> Reasons:
    problem = iterate.problem
    kinds = [(limit.name, limit.sign) for limit in problem.limits]
    kinds += [("max_range_m", 1), ("max_range_m", -1)]
    strongest = np.full((len(problem.steps), len(problem.max_move)), _FAINT)
    found: Reasons = {}
    for (name, sign), rows, duals in zip(kinds, proposal.rows, proposal.duals, strict=False):
        for k in np.flatnonzero(duals > _FAINT):
            step, output = int(rows.steps[k]), int(rows.outputs[k])
            pull = sign * duals[k] * iterate.points[step].jacobian[problem.layout.setpoints, output]
            for valve in np.flatnonzero(pull > strongest[step]):
                strongest[step, valve] = pull[valve]
                found[step, int(valve)] = name, output
    return found
