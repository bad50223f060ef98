"""A whole solve: start, method, finish."""

from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.optimize.context import Progress, SolveContext
from mpcd.optimize.iterate import Candidate, Iterate
from mpcd.optimize.methods import admm
from mpcd.optimize.methods.multistart import explore
from mpcd.optimize.methods.scan import scan_setpoints
from mpcd.optimize.methods.step_updates import StepUpdates
from mpcd.optimize.nlp.tasks import attainable_limits
from mpcd.optimize.problem import Problem
from mpcd.optimize.range_limit import RangeLimit
from mpcd.optimize.slp.duals import Reasons, control_prices, range_duals, reasons, seeds_from_duals
from mpcd.optimize.slp.highs import LpError
from mpcd.optimize.slp.loop import ROUGH, improve, settled_steps
from mpcd.optimize.slp.subproblem import Proposal, Rows, propose
from mpcd.optimize.slp.trust_region import first_radius
from mpcd.optimize.workers.port import OutOfTime, WorkersLost

# AZP's weights sum to 1, so a penalty on every junction's head must fall with their number.
# This gives the paper's tuned values: 0.1 for 268 junctions, and 0.01 for 2,745.
_PENALTY_TIMES_JUNCTIONS = 27.0
# From the start stage's optimum ADMM ends at once, unless a valve at a kink keeps it cycling.
_AFTER_A_START = 5
_WITH_EVENTS = 2  # or tanks: what stands for them in the subproblems holds only near that optimum
_EXCESS_IN_TOLERANCES = 5  # over the range at any one junction
# The penalty only grows in a solve. Carried without a bound, it would come to freeze the plan.
_MOST_CARRIED_GROWTH = 10
_FAINT_DUAL = 1e-5
_DIVERGED_M = 1000.0  # a breach this much over the best, as when a constant-power pump is shut in
_SLIP = 0.01  # metres by which the events may add to a breach before ADMM runs again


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
    penalty: float | None = None
    """Where ADMM's penalty ended, if ADMM did the work."""


@dataclass(eq=False)
class Solution:
    candidate: Candidate
    duals: Floats
    reasons: Reasons = field(default_factory=dict)
    penalty: float | None = None
    iterations: int = 0
    residuals: list[float] = field(default_factory=list)
    interruption: OutOfTime | WorkersLost | None = None
    """If given, `candidate` is only the best so far."""
    iterate: Iterate | None = None
    """Linearised at `candidate`, unless the solve was interrupted or stalled."""
    stalled: bool = False
    """Whether the linear programs failed, so that `candidate` is only the best so far."""


def solve(
    problem: Problem, settings: Settings, start: Start | None, context: SolveContext
) -> Solution:
    # Open valves could fill the tanks, and so lie far from the run that describes them.
    cold = problem.tanks.run.controls if problem.tanks else _no_control(problem)
    iterate = Iterate(problem, start.controls if start else cold)
    no_duals = np.zeros((len(problem.steps), problem.layout.heads.stop))
    solution = Solution(iterate.best, start.duals if start else no_duals)
    try:
        seeds = seeds_from_duals(iterate, solution.duals)
        started = _start(iterate, context, settings, start, seeds) if settings.start else None
        if started and iterate.current.violation > iterate.best.violation + _DIVERGED_M:
            raise LpError("the linear programs diverge")
        if started:
            solution.duals, seeds = range_duals(problem, started), started.rows
        finished = iterate.current if started else None
        if settings.method == "centralized":
            context.announce("centralized", 0, iterate.current)
            from mpcd.optimize.methods.centralized import (
                solve_centrally,  # loads Ipopt, which is slow
            )

            solution.iterations = solve_centrally(iterate, context, settings.max_iterations)
        else:
            excess = _run_admm(iterate, context, settings, start, solution, started)
            alone = not (settings.start or settings.finish)
            if alone and problem.events and iterate.current.violation > excess + _SLIP:
                # The limits allowed for the events as they were at the first controls.
                again = Start(
                    iterate.controls,
                    solution.duals,
                    np.zeros_like(problem.has_local_optima),
                    solution.penalty,
                )
                _run_admm(iterate, context, settings, again, solution, started)
        is_worse = iterate.current.merit > iterate.best.merit
        if settings.start and is_worse and (problem.events or problem.tanks):
            iterate.return_to_best()  # the method has broken a limit that it does not see
        if settings.finish:
            context.announce("finish", 0, iterate.current)
            if iterate.current is not finished or iterate.current is not iterate.best:
                seeds = _finish(iterate, context, settings, seeds)
        proposal = propose(iterate, first_radius(problem, 0.001, 0.001), seeds)  # for its duals
        solution.candidate, solution.reasons = iterate.current, reasons(iterate, proposal)
        solution.iterate = iterate
        if settings.start or settings.finish or settings.method == "centralized":
            solution.duals = range_duals(problem, proposal)  # else ADMM's own match the controls
    except LpError:  # EPANET can still judge the best so far, and no control
        solution.candidate, solution.stalled = iterate.best, True
    except (OutOfTime, WorkersLost) as error:
        solution.candidate, solution.interruption = iterate.best, error
    return solution


def _no_control(problem: Problem) -> Floats:
    controls = problem.upper.copy()
    controls[:, problem.layout.flushes] = 0
    return controls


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
    is_new = start.unexplored if start else np.ones(len(problem.steps), dtype=bool)
    unexplored = np.flatnonzero(problem.has_local_optima & is_new)
    if len(unexplored) and settings.cleaning_starts:
        seeds = improve(iterate, context, "start", radius, seeds, ROUGH).rows
        context.announce("cleaning", 0, iterate.current)
        explore(iterate, context, unexplored, settings.cleaning_starts)
        context.announce("cleaning", settings.cleaning_starts, iterate.current)
        radius = first_radius(problem, 0.05, 0.02)
    last = improve(iterate, context, "start", radius, seeds)
    # With tanks, a step's own objective says too little of what its setpoints cost.
    return last if problem.tanks else _try_other_optima(iterate, context, is_new, last)


def _try_other_optima(
    iterate: Iterate, context: SolveContext, among: Bools, last: Proposal
) -> Proposal:
    """Descend from what a scan finds, and let each step keep its better optimum."""
    problem, near = iterate.problem, iterate.current
    if (controls := scan_setpoints(iterate, among, reasons(iterate, last))) is None:
        return last
    near_objectives = np.array([point.objective for point in iterate.points])
    iterate.move_to(controls)
    seeds = improve(iterate, context, "start", first_radius(problem, 0.05, 0.02), last.rows).rows
    far = iterate.current
    is_lower = np.array([point.objective for point in iterate.points]) < near_objectives
    if not (stays := ~far.breaching & (is_lower | near.breaching)).all():
        states = [(far if own else near).states[k] for k, own in enumerate(stays)]
        iterate.move_to(np.where(stays[:, None], far.controls, near.controls), states)
        seeds = improve(iterate, context, "start", first_radius(problem, 0.05, 0.02), seeds).rows
    iterate.return_to_best()
    return improve(iterate, context, "start", first_radius(problem, 0.005, 0.005), seeds)


def _run_admm(
    iterate: Iterate,
    context: SolveContext,
    settings: Settings,
    start: Start | None,
    solution: Solution,
    started: Proposal | None,
) -> float:
    """Move the iterate to ADMM's answer, and return how far ADMM takes it to exceed the range."""
    problem = iterate.current.at_starts
    context.announce(settings.method, 0, iterate.current)
    heads = iterate.outputs[:, problem.layout.heads].copy()
    band = problem.band or RangeLimit.of_width(np.inf, heads.shape)
    if iterate.current.penalty and settings.start:
        band = band.widen_to(heads)  # the start found that no better is possible
    explored = problem.has_local_optima & (~start.unexplored if start else False)
    first = _admm_start(heads, solution.duals, explored, settings, start)
    to_search = problem.has_local_optima & ~first.held
    # The last horizon's controls may break limits that open valves would keep.
    opened = (
        Iterate(problem, _no_control(problem)).outputs if start and not settings.start else None
    )
    limits = [attainable_limits(iterate, step, opened) for step in range(len(heads))]
    warm = settings.start or start is not None
    prices = control_prices(iterate, started) if started else np.zeros_like(iterate.controls)
    settled = settled_steps(iterate, started) if started else np.zeros(len(heads), dtype=bool)
    steps = StepUpdates(
        iterate, context, limits, warm, to_search, settings.cleaning_starts, prices, settled
    )
    scheme = admm.two_level if settings.method == "two-level" else admm.standard
    # The finish, if it is on, removes what ADMM leaves over the range.
    excess = np.inf if settings.finish else _EXCESS_IN_TOLERANCES * settings.tolerance_m
    iterations = scheme(steps.update_heads, first, band)
    most = settings.max_iterations - solution.iterations
    if settled.all():
        most = 1
    elif settings.start:
        most = min(most, _WITH_EVENTS if iterate.problem is not problem else _AFTER_A_START)
    converged, violation = False, 0.0
    for done in islice(admm.until_converged(iterations, band, settings.tolerance_m, excess), most):
        solution.iterations += 1
        solution.residuals.append(done.residual)
        if not converged:  # the further iterations leave duals that are far too large
            solution.duals = done.duals
            solution.penalty = None if settings.start else done.penalty
        converged |= done.residual <= settings.tolerance_m
        violation = max(float(band.excess(done.heads).max()), 0)
        context.report(Progress(settings.method, solution.iterations, steps.objective, violation))
    steps.move_iterate()
    return violation


def _admm_start(
    heads: Floats, duals: Floats, explored: Bools, settings: Settings, start: Start | None
) -> admm.AdmmStart:
    penalty = settings.penalty or _PENALTY_TIMES_JUNCTIONS / heads.shape[1]
    if start and start.penalty and not settings.start:
        penalty = min(max(penalty, start.penalty), _MOST_CARRIED_GROWTH * penalty)
    # A step on which the range has no price is best at its own optimum, wherever that now lies.
    # One with many optima should keep the one that it has.
    held = (np.abs(duals).max(axis=1) > _FAINT_DUAL) | explored | settings.start
    return admm.AdmmStart(heads, duals, penalty, held)


def _finish(
    iterate: Iterate, context: SolveContext, settings: Settings, seeds: tuple[Rows, ...]
) -> tuple[Rows, ...]:
    """Leave the iterate at the plan, and return the rows that bind near it."""
    radius = first_radius(iterate.problem, *((0.005, 0.005) if settings.start else (0.1, 0.1)))
    rows = improve(iterate, context, "finish", radius, seeds).rows
    if iterate.current.merit > iterate.best.merit + 1e-6 * abs(iterate.best.merit):
        iterate.return_to_best()
        context.announce("finish", 0, iterate.current)
    return rows
