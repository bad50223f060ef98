"""Cleaning steps have many local optima, so each is solved from several points."""

from dataclasses import replace

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.optimize.context import SolveContext
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.nlp.batches import run_tasks
from mpcd.optimize.nlp.tasks import WORTHWHILE, StepResult, StepTask, attainable_limits
from mpcd.optimize.problem import TOLERANCE, Problem
from mpcd.optimize.range_limit import RangeLimit

_MORE_UNDER_A_BUDGET = 3  # times the starts, since each also tries one way to split the water


def explore(iterate: Iterate, context: SolveContext, steps: Ints, starts: int) -> bool:
    """Move these steps to the best optima found within the range, and tell whether any changed."""
    tasks = {int(step): _task(iterate, int(step)) for step in steps}
    if not (found := better_optima(iterate, context, tasks, starts, iterate.problem.band)):
        return False
    controls, states = iterate.controls.copy(), list(iterate.current.states)
    for step, result in found.items():
        controls[step], states[step] = result.controls, result.state
    iterate.move_to(iterate.problem.allowed(controls), states)
    return True


def better_optima(
    iterate: Iterate,
    context: SolveContext,
    own: dict[int, StepTask],
    starts: int,
    band: RangeLimit | None,
) -> dict[int, StepResult]:
    """Solve each step's task from other points, and return the results that beat the iterate.

    The starts are shared out among the steps, and the most successful is then tried in all of
    them, since neighbouring steps have much the same optima. `band` is the range, if the tasks
    keep it.
    """
    problem, layout, steps = iterate.problem, iterate.problem.layout, list(own)
    if not steps or not starts:
        return {}
    if problem.budget:
        starts *= _MORE_UNDER_A_BUDGET
    dealt = [steps[k % len(steps)] for k in range(max(starts, len(steps)))]
    spread = _spread(len(dealt), iterate.controls.shape[1])
    found: dict[int, StepResult] = {}

    def gain(step: int, result: StepResult) -> float:
        to_beat = found[step].objective if step in found else iterate.points[step].objective
        return to_beat - result.objective if result.violation <= TOLERANCE else 0.0

    def keep_gains(tried: list[int], points: list[Floats]) -> None:
        tasks = [
            _restart_task(problem, step, own[step], np.clip(point, *own[step].bounds))
            for step, point in zip(tried, points, strict=True)
        ]
        for step, result in zip(tried, run_tasks(context, layout, tasks), strict=True):
            if gain(step, result) > WORTHWHILE:
                found[step] = result

    keep_gains(
        dealt, [_scale_to_bounds(iterate, band, *pair) for pair in zip(dealt, spread, strict=True)]
    )
    if found:
        leader = max(found, key=lambda step: iterate.points[step].objective - found[step].objective)
        others = [step for step in steps if step != leader]
        keep_gains(others, [found[leader].controls] * len(others))
    return found


def _task(iterate: Iterate, step: int) -> StepTask:
    """Return the step's subproblem, with the range that the other steps leave it as a limit."""
    problem, point = iterate.current.at_starts, iterate.points[step]
    heads = problem.layout.heads
    limits = attainable_limits(iterate, step)
    if (band := problem.band) and len(problem.steps) > 1:
        others = np.arange(len(problem.steps)) != step
        lowest, highest = RangeLimit(band.bottom[others], band.top[others]).levels(
            iterate.outputs[others, heads]
        )
        floor = np.minimum(lowest + band.bottom[step], point.outputs[heads])
        ceiling = np.maximum(highest + band.top[step], point.outputs[heads])
        limits += ((heads, 1, floor - TOLERANCE / 2), (heads, -1, ceiling + TOLERANCE / 2))
    bounds = problem.lower[step], problem.upper[step]
    return StepTask(
        problem.steps[step], problem.objectives[step], point.controls, point.state, bounds, limits
    )


def _restart_task(problem: Problem, step: int, task: StepTask, controls: Floats) -> StepTask:
    """Start the task from these controls, which also split the step's share of any budget."""
    if budget := problem.budget:
        flushes, (lower, upper) = problem.layout.flushes, task.bounds
        share = budget.share(step, budget.most, problem.has_local_optima.astype(float))
        if upper[flushes].sum() > share:
            controls, upper = controls.copy(), upper.copy()
            parts = controls[flushes] / max(controls[flushes].sum(), 1e-9)
            controls[flushes] = upper[flushes] = np.minimum(share * parts, upper[flushes])
            task = replace(task, bounds=(lower, upper))
    return replace(task, restart=controls, warm=False)


def _scale_to_bounds(
    iterate: Iterate, band: RangeLimit | None, step: int, unit_point: Floats
) -> Floats:
    """Place a point between the plan's lowest setpoints and fully open valves."""
    problem, point = iterate.problem, iterate.points[step]
    pcvs = len(problem.max_move)
    throttling = point.outputs[problem.layout.valves][pcvs:]
    low, high = problem.lower[step].copy(), problem.upper[step].copy()
    low[:pcvs] = iterate.controls[:, :pcvs].min(axis=0)
    high[:pcvs] = point.controls[:pcvs] + np.maximum(throttling, 0)
    if band:
        high[:pcvs] = np.minimum(high[:pcvs], low[:pcvs] + band.top[step].max())
    low, high = np.clip([low, high], problem.lower[step], problem.upper[step])
    point_in_box: Floats = low + unit_point * (high - low)
    return point_in_box


def _spread(count: int, dimensions: int) -> Floats:
    """Return evenly spread points in the unit cube: multiples of an irrational step, wrapped."""
    root = 2.0
    for _ in range(30):  # the golden ratio's counterpart, which solves x^(d + 1) = x + 1
        root = (1 + root) ** (1 / (dimensions + 1))
    strides = root ** -np.arange(1.0, dimensions + 1)
    return np.asarray((0.5 + np.outer(np.arange(count), strides)) % 1, dtype=np.float64)
