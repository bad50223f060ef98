"""Ipopt over the controls of all steps at once, taking up limits as they break."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from mpcd.arrays import Floats, Ints
from mpcd.optimize.context import SolveContext
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.nlp import ipopt
from mpcd.optimize.nlp.step_problem import StepProblem
from mpcd.optimize.nlp.tasks import StepTask, attainable_limits
from mpcd.optimize.problem import TOLERANCE, LimitKind
from mpcd.optimize.range_limit import RangeLimit

_MAX_ROUNDS = 20
_ITERATIONS_PER_ROUND = 150


def solve_centrally(iterate: Iterate, context: SolveContext, max_iterations: int) -> int:
    """Move the iterate to a local optimum, and return Ipopt's iterations."""
    problem = iterate.problem
    rows = [np.zeros(0, dtype=np.intp)] * len(problem.steps)
    junctions = np.zeros(0, dtype=np.intp)
    iterations, first = 0, iterate.outputs.copy()
    for round_ in range(_MAX_ROUNDS):
        if problem.events or not round_:  # what the events take of the limits moves with the plan
            limits = [attainable_limits(iterate, step, first) for step in range(len(problem.steps))]
        steps = []
        for k, point in enumerate(iterate.points):
            bounds = problem.lower[k], problem.upper_within_budget(iterate.controls, k)
            task = StepTask(
                iterate.steps[k],
                problem.objectives[k],
                point.controls,
                point.state,
                bounds,
                limits[k],
                shut=round_ % 2 == 1,
            )
            steps.append(step := StepProblem(iterate.model, task))
            step.watch_nearest_limits()
            rows[k] = step.rows = np.union1d(
                step.rows, rows[k][rows[k] < problem.layout.valves.start]
            )
        junctions = np.union1d(junctions, _widest_of_each_group(iterate))
        whole = _WholeProblem(iterate, context, steps, junctions)
        allowed = min(_ITERATIONS_PER_ROUND, max_iterations - iterations)
        if not len(whole.start) or allowed <= 0:
            break
        answer = ipopt.minimise(whole, whole.start, whole.bounds, whole.row_bounds, None, allowed)
        context.check_time()
        iterations += whole.iterations
        points = [step.at(x) for step, x in whole.parts(answer)]
        before = iterate.current
        iterate.move_to(np.array([p.controls for p in points]), [p.state for p in points])
        context.announce("centralized", iterations, iterate.current)
        if abs(iterate.current.merit - before.merit) < 1e-4 * abs(before.merit):
            break
    return iterations


def _widest_of_each_group(iterate: Iterate) -> Ints:
    problem = iterate.current.at_starts
    if not problem.band:
        return np.zeros(0, dtype=np.intp)
    excess = problem.band.excess(iterate.outputs[:, problem.layout.heads])
    widest_first = np.argsort(-excess)
    _, firsts = np.unique(iterate.groups[widest_first], return_index=True)
    chosen = widest_first[np.sort(firsts)[:4]]
    return np.extract(excess[chosen] > -TOLERANCE, chosen)


class _WholeProblem:
    """The steps' free controls, then each watched junction's band level, then its slack.

    A step's rows are its own limits, then its heads over the band's bottom and under its top.
    Move limits come last. What is linear in the variables is kept in one matrix.
    """

    def __init__(
        self, iterate: Iterate, context: SolveContext, steps: list[StepProblem], junctions: Ints
    ) -> None:
        self.steps, self.context, self.iterations = steps, context, 0
        problem, count = iterate.current.at_starts, len(junctions)
        band = (problem.band or RangeLimit.of_width(np.inf, (len(steps), 0))).at(junctions)
        self._columns = np.cumsum([0, *(len(step.free) for step in steps)])
        levels = self._columns[-1] + np.arange(count)
        slacks = levels + count
        heads = iterate.outputs[:, junctions]
        excess = np.maximum(band.excess(heads), 0)
        own = [step.point.controls[step.free] for step in steps]
        self.start = np.concatenate([*own, band.levels(heads)[1], excess])
        free, zero = np.full(count, np.inf), np.zeros(count)
        self.bounds = (
            np.concatenate([*(s.task.bounds[0][s.free] for s in steps), -free, zero]),
            np.concatenate([*(s.task.bounds[1][s.free] for s in steps), free, free]),
        )
        self._cost = np.zeros(len(self.start))
        self._cost[slacks] = LimitKind.RANGE.price

        lower: list[float] = []
        upper: list[float] = []
        entries: list[tuple[int, int, float]] = []
        self._rows = [0]
        for step, bottom, top in zip(steps, band.bottom, band.top, strict=True):
            floor, ceiling = step.row_bounds()
            over = len(lower) + len(floor) + np.arange(count)
            for rows, columns in ((over, levels), (over + count, levels), (over + count, slacks)):
                entries += [
                    (int(row), column, -1.0) for row, column in zip(rows, columns, strict=True)
                ]
            lower += [*floor, *bottom, *-free]
            upper += [*ceiling, *free, *top]
            step.rows = np.concatenate([step.rows, junctions, junctions])
            self._rows.append(len(lower))
        for valve in np.flatnonzero(np.isfinite(problem.max_move)):
            for pair in pairwise(range(len(steps))):
                fixed = 0.0
                for k, sign in zip(pair, (-1.0, 1.0), strict=True):
                    if valve in steps[k].free:
                        column = self._columns[k] + np.searchsorted(steps[k].free, valve)
                        entries.append((len(lower), column, sign))
                    else:
                        fixed += sign * iterate.controls[k, valve]
                lower.append(-problem.max_move[valve] - fixed)
                upper.append(problem.max_move[valve] - fixed)
        self.row_bounds = np.array(lower), np.array(upper)
        *places, values = np.array(entries).reshape(-1, 3).T
        shape = (len(lower), len(self.start))
        self._linear = sparse.coo_array((values, np.array(places, dtype=np.intp)), shape)

    def parts(self, x: Floats) -> list[tuple[StepProblem, Floats]]:
        return list(zip(self.steps, np.split(x, self._columns[1:]), strict=False))

    def objective(self, x: Floats) -> float:
        return sum(step.objective(own) for step, own in self.parts(x)) + float(self._cost @ x)

    def gradient(self, x: Floats) -> Floats:
        gradients = [step.gradient(own) for step, own in self.parts(x)]
        return np.concatenate([*gradients, self._cost[self._columns[-1] :]])

    def constraints(self, x: Floats) -> Floats:
        values: Floats = self._linear.tocsr() @ x
        values[: self._rows[-1]] += np.concatenate([s.constraints(own) for s, own in self.parts(x)])
        return values

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        blocks = [
            np.indices((len(step.rows), len(step.free))).reshape(2, -1)
            + np.array([[row], [column]])
            for step, row, column in zip(self.steps, self._rows, self._columns, strict=False)
        ]
        rows, columns = np.hstack([*blocks, self._linear.coords])
        return rows, columns

    def jacobian(self, x: Floats) -> Floats:
        blocks = [step.jacobian(own).ravel() for step, own in self.parts(x)]
        return np.concatenate([*blocks, self._linear.data])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        firsts = zip(self.steps, self._columns, strict=False)
        rows, columns = np.hstack([np.array(s.hessianstructure()) + first for s, first in firsts])
        return rows, columns

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float) -> Floats:
        shares = np.split(multipliers, self._rows[1:])
        return np.concatenate(
            [
                step.hessian(own, share, objective_weight)
                for (step, own), share in zip(self.parts(x), shares, strict=False)
            ]
        )

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        self.iterations = iteration
        return self.context.time_left_s() > 0
