"""The paper's own formulation: two-level ADMM from no control, with Ipopt over all flows and heads.

Derivatives are exact and sparse, and each subproblem starts from its last answer. It shares
mpcd's pool, its closed-form consensus update (quicker than the paper's QP) and its bounds on
valves (easier than the paper's bilinear constraint).
"""

import sys
import time
from dataclasses import dataclass, replace
from itertools import islice

import cyipopt
import numpy as np
from scipy import sparse

from mpcd.arrays import Floats, Ints
from mpcd.network.hydraulics.elements import Step
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.methods import admm
from mpcd.optimize.objectives import Objective, StepQuantities
from mpcd.optimize.problem import Layout, Problem
from mpcd.optimize.workers.port import Workers

_PAPER_TOLERANCE_M = 0.01


@dataclass(frozen=True, eq=False)
class Task:
    layout: Layout
    step: Step
    objective: Objective
    x: Floats
    """Flows, heads, the PCVs' losses and the AFVs' flows."""
    lower: Floats
    upper: Floats
    prices: Floats
    penalty: float


class FullSpace:
    def __init__(self, task: Task) -> None:
        self.task, layout = task, task.layout
        nodes, branches = layout.graph.balance.shape
        self.flows, self.heads = slice(branches), slice(branches, branches + layout.heads.stop)

        def picks(rows: Ints, count: int) -> sparse.coo_array:
            places = (rows, np.arange(len(rows)))
            return sparse.coo_array((np.ones(len(rows)), places), (count, len(rows)))

        energy = [None, layout.graph.balance.T, -picks(layout.pcvs, branches), None]
        mass = [layout.graph.balance, None, None, picks(layout.flush_nodes, nodes)]
        self.linear = sparse.block_array([energy, mass], format="csr")
        self.entries = self.linear.tocoo()
        self.constant = np.concatenate([task.step.fixed_drop, task.step.demand])

    def _quantities(self, x: Floats) -> StepQuantities:
        layout = self.task.layout
        flushes = x[len(x) - len(layout.flush_nodes) :]
        return StepQuantities(x[self.heads], x[layout.pipes] / layout.flow_at_1_m_s, flushes)

    def objective(self, x: Floats) -> float:
        change = (x - self.task.x)[self.heads]
        return self.task.objective.value(self._quantities(x)) + float(
            (self.task.prices + self.task.penalty / 2 * change) @ change
        )

    def gradient(self, x: Floats) -> Floats:
        task, layout, gradient = self.task, self.task.layout, np.zeros(len(x))
        gradient[self.heads] = task.prices + task.penalty * (x - task.x)[self.heads]
        slopes = task.objective.slopes(self._quantities(x))
        if slopes.velocities is not None:
            gradient[layout.pipes] = slopes.velocities / layout.flow_at_1_m_s
        if slopes.heads is not None:
            gradient[self.heads] += slopes.heads
        return gradient

    def constraints(self, x: Floats) -> Floats:
        values: Floats = self.linear @ x + self.constant
        values[self.flows] -= self.task.step.laws.loss_and_slope(x[self.flows])[0]
        return values

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        diagonal = np.arange(self.flows.stop)
        return np.append(diagonal, self.entries.row), np.append(diagonal, self.entries.col)

    def jacobian(self, x: Floats) -> Floats:
        return np.append(-self.task.step.laws.loss_and_slope(x[self.flows])[1], self.entries.data)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return np.arange(self.heads.stop), np.arange(self.heads.stop)

    def hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        task, layout = self.task, self.task.layout
        diagonal = np.full(self.heads.stop, weight * task.penalty)
        diagonal[self.flows] = -multipliers[self.flows] * task.step.laws.curvature(x[self.flows])
        if (curvature := task.objective.curvature(self._quantities(x))) is not None:
            diagonal[layout.pipes] += weight * curvature / layout.flow_at_1_m_s**2
        return diagonal


def solve_step(task: Task) -> Floats:
    callbacks = FullSpace(task)
    zeros = np.zeros(len(callbacks.constant))
    problem = cyipopt.Problem(
        len(task.x), len(zeros), callbacks, task.lower, task.upper, zeros, zeros
    )
    for option in (("print_level", 0), ("sb", "yes"), ("tol", 1e-6), ("max_iter", 300)):
        problem.add_option(*option)
    x, info = problem.solve(task.x)
    if info["status"] not in (0, 1):
        print(f"A baseline subproblem ended with: {info['status_msg']}", file=sys.stderr)
    return np.asarray(x)


def run(problem: Problem, workers: Workers, penalty: float, most_iterations: int) -> list[float]:
    """Return the seconds that each iteration takes."""
    layout, pcvs = problem.layout, len(problem.max_move)
    no_control = problem.upper.copy()
    no_control[:, pcvs:] = 0
    states = Iterate(problem, no_control).current.states
    points = [np.concatenate([s.flows, s.heads, np.zeros(no_control.shape[1])]) for s in states]
    bounds = [_bounds(problem, step, len(points[0])) for step in range(len(points))]
    first = len(states[0].flows)
    heads = slice(first, first + layout.heads.stop)
    steps = [_without_bounds(step) for step in problem.steps]

    def update_heads(prices: Floats, pull: Floats) -> Floats:
        tasks = [
            Task(layout, steps[k], problem.objectives[k], points[k], *bounds[k], prices[k], pull[k])
            for k in range(len(points))
        ]
        points[:] = workers.map(solve_step, tasks, 3600)
        return np.array([point[heads] for point in points])

    assert problem.band
    start = np.array([point[heads] for point in points])
    cold = admm.AdmmStart(start, np.zeros_like(start), penalty, np.zeros(len(start), dtype=bool))
    scheme = admm.two_level(update_heads, cold, problem.band)
    iterations = admm.until_converged(scheme, problem.band, _PAPER_TOLERANCE_M, np.inf)
    stamps = [time.perf_counter()]
    stamps += [time.perf_counter() for _ in islice(iterations, most_iterations)]
    return list(np.diff(stamps))


def _without_bounds(step: Step) -> Step:
    """Leave check valves to Ipopt's bounds, which it handles far better than a kink."""
    laws = step.laws
    closed = laws.lowest == laws.highest
    kept = replace(
        laws, bounded=laws.bounded[closed], lowest=laws.lowest[closed], highest=laws.highest[closed]
    )
    return replace(step, laws=kept)


def _bounds(problem: Problem, step: int, size: int) -> tuple[Floats, Floats]:
    layout, laws = problem.layout, problem.steps[step].laws
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    branches, controls = len(layout.graph.start_node), problem.upper.shape[1]
    for limit in problem.limits:
        if limit.outputs == layout.heads:
            heads = slice(branches, branches + layout.heads.stop)
            lower[heads] = np.maximum(lower[heads], limit.bound[step])
        else:
            upper[layout.pipes] = limit.bound[step] * layout.flow_at_1_m_s
            lower[layout.pipes] = -upper[layout.pipes]
    lower[laws.bounded[(laws.lowest == 0) & (laws.highest > 0)]] = 0
    lower[layout.pcvs] = lower[-controls:] = 0
    upper[-controls:] = problem.upper[step]
    return lower, upper
