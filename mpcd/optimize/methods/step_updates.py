"""ADMM's first block: every step's subproblem, solved in the workers."""

from dataclasses import replace

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.optimize.context import SolveContext
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.methods.multistart import better_optima
from mpcd.optimize.nlp.batches import run_tasks
from mpcd.optimize.nlp.tasks import StepLimits, StepResult, StepTask


class StepUpdates:
    """Holds the steps' controls from one iteration to the next.

    The first update also solves the steps in `to_search` from `starts` other points. They must
    have neither prices nor a penalty then. Later ones are too firmly held to gain by it.
    `settled` steps stay as they are, and never go to a worker.
    """

    def __init__(
        self,
        iterate: Iterate,
        context: SolveContext,
        limits: list[StepLimits],
        warm: bool,
        to_search: Bools,
        starts: int,
        control_prices: Floats,
        settled: Bools,
    ) -> None:
        self._count = 0
        self._open_steps: list[int] = np.flatnonzero(~settled).tolist()
        self._objectives = [point.objective for point in iterate.points]
        self._iterate, self._context = iterate, context
        self._warm, self._to_search, self._starts = warm, to_search, starts
        self._problem = iterate.current.at_starts
        self._limits, self._control_prices = limits, control_prices
        self._controls, self._states = iterate.controls.copy(), list(iterate.current.states)

    @property
    def objective(self) -> float:
        return sum(self._objectives)

    def update_heads(self, prices: Floats, penalties: Floats) -> Floats:
        tasks = {k: self._task(k, prices[k], float(penalties[k])) for k in self._open_steps}
        solved = run_tasks(self._context, self._problem.layout, list(tasks.values()))
        results = dict(zip(tasks, solved, strict=True))
        self._take(results)
        if self._count == 0 and self._to_search.any() and self._starts:
            self.move_iterate()
            own = {
                k: replace(tasks[k], controls=results[k].controls, state=results[k].state)
                for k in np.flatnonzero(self._to_search).tolist()
            }
            self._take(better_optima(self._iterate, self._context, own, self._starts, band=None))
        self._count += 1
        return np.array([state.heads[self._problem.layout.heads] for state in self._states])

    def move_iterate(self) -> None:
        if self._open_steps:
            self._iterate.move_to(self._controls, self._states)

    def _task(self, step: int, prices: Floats, penalty: float) -> StepTask:
        problem = self._problem
        return StepTask(
            problem.steps[step],
            problem.objectives[step],
            self._controls[step],
            self._states[step],
            problem.reach(self._controls, step, share=0.5),  # both neighbours move at once
            self._limits[step],
            prices,
            penalty,
            warm=self._warm or self._count > 0,
            shut=self._count % 2 == 1,
            control_prices=self._control_prices[step],
        )

    def _take(self, results: dict[int, StepResult]) -> None:
        self._controls = self._controls.copy()  # tasks and the iterate may hold its rows
        for step, result in results.items():
            self._controls[step], self._states[step] = result.controls, result.state
            self._objectives[step] = result.objective
