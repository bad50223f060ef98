"""Make a plan: solve, round, run it in EPANET, and give the verdict."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpcd.errors import InputError, MpcdError
from mpcd.optimize.context import Context, Progress
from mpcd.optimize.problem import Problem
from mpcd.optimize.solve import Settings, Solution, Start, solve
from mpcd.optimize.workers import start_workers
from mpcd.optimize.workers.port import OutOfTime, Workers
from mpcd.planning.check import drained_tanks, judge
from mpcd.planning.formulate import formulate
from mpcd.planning.interpret import holds, to_schedule
from mpcd.planning.model import Model
from mpcd.planning.plan import Conditions, Plan, Schedule, Stage, Verdict, WarmStart
from mpcd.planning.simulate import Simulation, simulate
from mpcd.planning.timeline import time_zero
from mpcd.planning.trajectory import agrees, nearer_no_control, never_below
from mpcd.planning.warm import shifted, to_warm_start

_FREE_ROUNDS = 3  # of plan and trajectory, before setpoints may only rise
_MAX_ROUNDS = 10
_TANK_SHARES = (0.15, 0.3, 0.5, 0.75, 1.0)
_MODELS_AGREE = 0.1  # by how much EPANET may find a limit worse kept than the optimiser did


class Planner:
    """Plans one model's horizons, on workers that it keeps until it is closed."""

    def __init__(self, model: Model, workers: Workers | None = None) -> None:
        self.model = model
        self._workers = workers or start_workers(
            model.site.solver.workers, model.site.solver.scheduler
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._workers.close()

    @property
    def worker_pids(self) -> list[int]:
        return self._workers.pids

    def plan(
        self,
        conditions: Conditions | None = None,
        warm_start: WarmStart | None = None,
        *,
        deadline_s: float | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Plan:
        """Plan for the conditions, or else for the model's own patterns from its time zero."""
        model, solver = self.model, self.model.site.solver
        if not model.site.pcv and not model.site.afv:
            raise InputError(f"{model.site.path}: there is nothing to control. Add a [[pcv]].")
        conditions = conditions or Conditions(time_zero(model))
        deadline = time.monotonic() + (solver.deadline_s if deadline_s is None else deadline_s)
        stopwatch = _Stopwatch(progress)
        context = Context(self._workers, lambda: deadline - time.monotonic(), stopwatch.report)
        start = shifted(model, warm_start, conditions.start) if warm_start else None
        try:
            plan = _to_plan(model, conditions, _settle(model, conditions, start, context))
        except InputError:
            raise
        except MpcdError as error:
            plan = Plan("failed", solver.method, f"There is no plan: {error}.")
        return replace(plan, started_warm=start is not None, stages=stopwatch.stages())


@dataclass(frozen=True, eq=False)
class _Round:
    problem: Problem
    solution: Solution
    schedule: Schedule
    run: Simulation
    verdict: Verdict
    for_tanks: bool

    @property
    def rank(self) -> tuple[bool, float, float]:
        breach = sum(violation.amount for violation in self.verdict.violations)
        return bool(self.verdict.faults), round(breach, 1), self.verdict.performance.objective


def _settle(model: Model, conditions: Conditions, start: Start | None, context: Context) -> _Round:
    """Solve until the plan and the course of tanks and controls agree, and return the best."""
    solver = model.site.solver
    settings = Settings(**{key: getattr(solver, key) for key in Settings.__dataclass_fields__})
    assumed = unchanged = simulate(model, conditions, None)
    rounds: list[_Round] = []
    shares = iter(_TANK_SHARES)
    share, draining = 0.0, None
    for count in range(_MAX_ROUNDS):
        problem = formulate(model, conditions, unchanged, assumed)
        if draining is not None:
            problem = nearer_no_control(problem, draining, unchanged, share)
        if start and count >= _FREE_ROUNDS:
            problem = never_below(problem, start.controls)
        solution = solve(problem, settings, start, context)
        context.announce("check", 0, solution.plan)
        schedule = to_schedule(model, conditions, solution.plan.controls)
        run = simulate(model, conditions, schedule)
        verdict = judge(model, conditions, schedule, run, unchanged)
        context.announce("check", 1, solution.plan)
        rounds.append(_Round(problem, solution, schedule, run, verdict, draining is not None))
        if solution.interruption:
            break
        if drained_tanks(run, unchanged):
            share = next(shares, 1.0)
            draining = solution.plan.controls if draining is None else draining
        elif agrees(model, assumed, run) or (count >= _FREE_ROUNDS and _as_solved(rounds[-1])):
            break
        assumed = run
        start = Start(solution.plan.controls, solution.duals, np.zeros_like(problem.cleaning))
    return min(rounds, key=lambda one: (not _as_solved(one), one.rank))


def _as_solved(one: _Round) -> bool:
    """Tell whether EPANET finds the limits kept about as well as the optimiser did."""
    found = max((violation.amount for violation in one.verdict.violations), default=0)
    expected = one.solution.plan.violation
    return not one.verdict.faults and found <= expected + _MODELS_AGREE * (expected > 0.01)


def _to_plan(model: Model, conditions: Conditions, best: _Round) -> Plan:
    solution, verdict, stopped = best.solution, best.verdict, best.solution.interruption
    plan = Plan(
        "relaxed" if verdict.violations else "feasible",
        model.site.solver.method,
        f"This is the best plan found before {stopped}." if stopped else "",
        best.schedule,
        verdict,
        solution.iterations,
        timed_out=isinstance(stopped, OutOfTime),
        residuals_m=tuple(solution.residuals),
        holds=holds(model, conditions, best.problem, solution, best.for_tanks),
        tank_level_m={
            tank: tuple(best.run.tank_level_m[:, k].round(4).tolist())
            for k, tank in enumerate(model.tanks)
        },
        link_open={
            model.links[link]: tuple(not states.closed[link] for states in best.run.states)
            for link in np.flatnonzero(model.fitted.switched)
        },
        warm_start=to_warm_start(model, best.schedule, solution.duals),
    )
    if stopped and (verdict.violations or verdict.faults):
        return replace(plan, status="failed", message=f"No plan kept the limits before {stopped}.")
    if verdict.faults:
        return replace(
            plan, status="failed", message=f"The plan fails its check: {verdict.faults[0]}."
        )
    if not _as_solved(best):
        worst = max(verdict.violations, key=lambda violation: violation.amount)
        cause = f"EPANET finds {worst.limit} broken by {worst.amount:g} at {worst.element}"
        return replace(plan, status="failed", message=f"The plan fails its check: {cause}.")
    return plan


class _Stopwatch:
    """Adds up each stage's time and iterations from the reports of progress."""

    def __init__(self, listener: Callable[[Progress], None] | None) -> None:
        self._listener = listener
        self._stages: dict[str, Stage] = {}
        self._since = time.monotonic()
        self._last: Progress | None = None

    def report(self, progress: Progress) -> None:
        """Time since the last report goes to the stage that made this one, unless it just began."""
        now, last = time.monotonic(), self._last
        begins = progress.iteration == 0
        name = progress.stage if not begins else last.stage if last else "prepare"
        before = self._stages.get(name, Stage(name, 0, 0, 0, 0))
        done = last.iteration if last and last.stage == name else 0
        self._stages[name] = Stage(
            name,
            round(before.seconds + now - self._since, 4),
            before.iterations + max(progress.iteration - done, 0) * (not begins),
            progress.objective,
            progress.violation,
        )
        self._since, self._last = now, progress
        if self._listener:
            self._listener(progress)

    def stages(self) -> tuple[Stage, ...]:
        return tuple(self._stages.values())
