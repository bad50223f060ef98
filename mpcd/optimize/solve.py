"""A whole solve: start, method, finish."""

from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.optimize.context import Progress, SolveContext
from mpcd.optimize.iterate import Candidate, Iterate
from mpcd.optimize.methods import admm
from mpcd.optimize.methods.multistart import explore
from mpcd.optimize.nlp.batches import run_tasks
from mpcd.optimize.nlp.tasks import StepTask, attainable_limits
from mpcd.optimize.problem import Problem
from mpcd.optimize.range_limit import RangeLimit
from mpcd.optimize.slp.duals import Reasons, range_duals, reasons, seeds_from_duals
from mpcd.optimize.slp.loop import improve
from mpcd.optimize.slp.subproblem import Proposal, Rows, propose
from mpcd.optimize.slp.trust_region import first_radius
from mpcd.optimize.workers.port import OutOfTime, WorkersLost

# AZP's weights sum to 1, so a penalty on every junction's head must fall with their number.
# This gives the paper's tuned values: 0.1 for 268 junctions, and 0.01 for 2,745.
_PENALTY_TIMES_JUNCTIONS = 27.0
# From the start stage's optimum ADMM ends at once, unless a valve at a kink keeps it cycling.
_AFTER_A_START = 5


@dataclass(frozen=True)
class Settings:
    method: str
    start: bool
    finish: bool
    penalty: float | None
    tolerance_m: float
    max_iterations: int
    cleaning_starts: int


@dataclass(frozen=True, eq=False)
class Start:
    """Controls and duals from an earlier solve."""

    controls: Floats
    duals: Floats
    unexplored: Bools
    """The steps that no earlier solve has covered."""


@dataclass(eq=False)
class Solution:
    candidate: Candidate
    duals: Floats
    reasons: Reasons = field(default_factory=dict)
    iterations: int = 0
    residuals: list[float] = field(default_factory=list)
    interruption: OutOfTime | WorkersLost | None = None
    """If given, `candidate` is only the best so far."""
    iterate: Iterate | None = None
    """Linearised at `candidate`, unless the solve was interrupted."""


def solve(
    problem: Problem, settings: Settings, start: Start | None, context: SolveContext
) -> Solution:
    no_control = problem.upper.copy()
    no_control[:, problem.layout.flushes] = 0
    iterate = Iterate(problem, start.controls if start else no_control)
    no_duals = np.zeros((len(problem.steps), problem.layout.heads.stop))
    solution = Solution(iterate.best, start.duals if start else no_duals)
    try:
        seeds = seeds_from_duals(iterate, solution.duals)
        if settings.start:
            proposal = _start(iterate, context, settings, start, seeds)
            solution.duals, seeds = range_duals(problem, proposal), proposal.rows
        if settings.method == "centralized":
            context.announce("centralized", 0, iterate.current)
            from mpcd.optimize.methods.centralized import (
                solve_centrally,  # loads Ipopt, which is slow
            )

            solution.iterations = solve_centrally(iterate, context, settings.max_iterations)
        else:
            _run_admm(iterate, context, settings, solution, warm=settings.start or bool(start))
        proposal = _finish(iterate, context, settings, seeds)
        solution.candidate, solution.reasons = iterate.current, reasons(iterate, proposal)
        solution.duals, solution.iterate = range_duals(problem, proposal), iterate
    except (OutOfTime, WorkersLost) as error:
        solution.candidate, solution.interruption = iterate.best, error
    return solution


def _start(
    iterate: Iterate,
    context: SolveContext,
    settings: Settings,
    start: Start | None,
    seeds: tuple[Rows, ...],
) -> Proposal:
    problem = iterate.problem
    context.announce("start", 0, iterate.current)
    radius = first_radius(problem, 0.05, 0.02) if start else first_radius(problem, 0.3, 0.3)
    unexplored = np.flatnonzero(problem.multimodal & (start.unexplored if start else True))
    if len(unexplored) and settings.cleaning_starts:
        seeds = improve(iterate, context, "start", radius, seeds, tolerance=3e-4).rows
        context.announce("cleaning", 0, iterate.current)
        explore(iterate, context, unexplored, settings.cleaning_starts)
        context.announce("cleaning", settings.cleaning_starts, iterate.current)
        radius = first_radius(problem, 0.05, 0.02)
    return improve(iterate, context, "start", radius, seeds)


def _run_admm(
    iterate: Iterate, context: SolveContext, settings: Settings, solution: Solution, warm: bool
) -> None:
    problem, layout = iterate.current.at_starts, iterate.problem.layout
    context.announce(settings.method, 0, iterate.current)
    limits = [attainable_limits(iterate, step) for step in range(len(problem.steps))]
    controls, states = iterate.controls.copy(), list(iterate.current.states)
    heads = iterate.outputs[:, layout.heads].copy()
    band = problem.band or RangeLimit.of_width(np.inf, heads.shape)
    if warm and iterate.current.penalty and settings.start:
        band = band.widened_to(heads)  # the start found that no better is possible

    def update_heads(prices: Floats, penalty: float) -> Floats:
        tasks = [
            StepTask(
                problem.steps[k],
                problem.objectives[k],
                controls[k],
                states[k],
                problem.reach(controls, k, share=0.5),  # both neighbours move at once
                limits[k],
                prices[k],
                penalty,
                warm=warm or solution.iterations > 0,
                shut=solution.iterations % 2 == 1,
            )
            for k in range(len(limits))
        ]
        results = run_tasks(context, layout, tasks)
        controls[:] = [result.controls for result in results]
        states[:] = [result.state for result in results]
        new_heads = np.array([state.heads[layout.heads] for state in states])
        solution.iterations += 1
        objective = sum(result.objective for result in results)
        violation = max(float(band.excess(new_heads).max()), 0)
        context.report(Progress(settings.method, solution.iterations, objective, violation))
        return new_heads

    scheme = admm.two_level if settings.method == "two-level" else admm.standard
    penalty = settings.penalty or _PENALTY_TIMES_JUNCTIONS / heads.shape[1]
    duals = solution.duals if warm else None
    residuals = scheme(update_heads, heads, duals, band, penalty, settings.tolerance_m)
    most = (
        min(settings.max_iterations, _AFTER_A_START) if settings.start else settings.max_iterations
    )
    for residual in islice(residuals, most):
        solution.residuals.append(residual)
    iterate.move_to(controls, states)


def _finish(
    iterate: Iterate, context: SolveContext, settings: Settings, seeds: tuple[Rows, ...]
) -> Proposal:
    """Leave the iterate at the plan, and return the LP there, whose duals explain it."""
    problem = iterate.problem
    if settings.finish:
        context.announce("finish", 0, iterate.current)
        radius = first_radius(problem, *((0.005, 0.005) if settings.start else (0.1, 0.1)))
        proposal = improve(iterate, context, "finish", radius, seeds)
        if iterate.current.merit <= iterate.best.merit + 1e-6 * abs(iterate.best.merit):
            return proposal
        iterate.return_to_best()
        context.announce("finish", 0, iterate.current)
        seeds = proposal.rows
    return propose(iterate, first_radius(problem, 0.001, 0.001), seeds)
