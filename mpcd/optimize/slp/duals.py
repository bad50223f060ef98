"""Read a linear program's duals: as prices for ADMM, and as the reasons for each setpoint."""

import numpy as np

from mpcd.arrays import Floats
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.problem import Problem
from mpcd.optimize.slp.subproblem import Proposal, Rows

Reasons = dict[tuple[int, int], tuple[str, int]]
"""By step and PCV, the limit that holds the setpoint up most, and its output or its tank."""

HELD_BY_TANK = "tank"

_FAINT = 1e-5


def range_duals(problem: Problem, proposal: Proposal) -> Floats:
    """Return the range limit's price on each head, as [step, junction]."""
    duals = np.zeros((len(problem.steps), problem.layout.heads.stop))
    if problem.band:
        for sign, rows, values in zip(
            (-1, 1), proposal.rows[-2:], proposal.duals[-2:], strict=True
        ):
            np.add.at(duals, (problem.step_of[rows.instants], rows.outputs), sign * values)
    return duals


def control_prices(iterate: Iterate, proposal: Proposal) -> Floats:
    """Return prices on the controls that stand for the events and tanks, as [step, control].

    A subproblem sees its step's start alone. There a limit answers the controls otherwise than at
    the event where it binds, and without these prices ADMM would walk away from an optimum.
    """
    problem = iterate.problem
    prices: Floats = proposal.tank_prices.by_tank.sum(axis=2)
    signs = [*(limit.sign for limit in problem.limits), 1, -1]
    for sign, rows, duals in zip(signs, proposal.rows, proposal.duals, strict=False):
        for k in np.flatnonzero((duals > _FAINT) & (rows.instants >= len(problem.steps))):
            instant, output = int(rows.instants[k]), int(rows.outputs[k])
            step = int(problem.step_of[instant])
            at_start, later = (iterate.point_at(one).jacobian[:, output] for one in (step, instant))
            prices[step, : len(later)] += sign * duals[k] * (at_start - later)
    return prices


def seeds_from_duals(iterate: Iterate, duals: Floats) -> tuple[Rows, ...]:
    """Return the range rows that such duals show to bind."""

    def rows(sign: int) -> Rows:
        steps, junctions = np.nonzero(sign * duals < 0)
        places = zip(steps.tolist(), junctions.tolist(), strict=True)
        instants = [iterate.extreme_instant(step, junction, sign) for step, junction in places]
        return Rows(np.array(instants, dtype=np.intp), junctions)

    none = Rows(*np.zeros((2, 0), dtype=np.intp))
    return *[none] * len(iterate.problem.limits), rows(1), rows(-1)


def reasons(iterate: Iterate, proposal: Proposal) -> Reasons:
    problem = iterate.problem
    kinds = [(limit.name, limit.sign) for limit in problem.limits]
    kinds += [("max_range_m", 1), ("max_range_m", -1)]
    strongest = np.full((len(problem.steps), len(problem.max_move)), _FAINT)
    found: Reasons = {}
    for (name, sign), rows, duals in zip(kinds, proposal.rows, proposal.duals, strict=False):
        for k in np.flatnonzero(duals > _FAINT):
            instant, output = int(rows.instants[k]), int(rows.outputs[k])
            step, point = int(problem.step_of[instant]), iterate.point_at(instant)
            pull = sign * duals[k] * point.jacobian[problem.layout.setpoints, output]
            for valve in np.flatnonzero(pull > strongest[step]):
                strongest[step, valve] = pull[valve]
                found[step, int(valve)] = name, output
    if problem.tanks:
        prices = proposal.tank_prices
        pulls = -prices.by_tank[:, problem.layout.setpoints] * prices.binds[:, None]
        for step, valve in np.argwhere(pulls.max(axis=2) > strongest):
            tank = problem.tanks.indexes[pulls[step, valve].argmax()]
            found[int(step), int(valve)] = HELD_BY_TANK, int(tank)
    return found
