"""One step's subproblem, over its controls alone. This is what the workers run.

A task carries all that it needs, so its result is the same on any worker, in any order.
"""

from dataclasses import replace

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.network.hydraulics.newton import HydraulicsError
from mpcd.optimize.nlp import ipopt
from mpcd.optimize.nlp.nonnegative import fit_nonnegative
from mpcd.optimize.nlp.tasks import WORTHWHILE, StepResult, StepTask
from mpcd.optimize.problem import TOLERANCE
from mpcd.optimize.step_model import StepLinearisation, StepModel

_BINDING = 2 * TOLERANCE
_MOST_CANDIDATES = 300
_MOST_NEW_ROWS = 8
_OPTIMAL = 1e-4
_MAX_ROUNDS = 6
_MAX_ITERATIONS = 60


def solve_step(model: StepModel, task: StepTask) -> StepResult:
    """Return a local optimum, or the task's own point if Ipopt finds nothing better."""
    nlp = StepProblem(model, task)
    to_beat = nlp.result()
    try:
        if task.restart is not None:
            nlp.watch_nearest_limits()  # those that bind here are likely to bind there too
            limits = nlp.rows[nlp.rows < model.layout.valves.start]
            nlp = StepProblem(model, replace(task, controls=task.restart))
            nlp.rows = np.union1d(nlp.rows, limits)
        for _ in range(_MAX_ROUNDS if len(nlp.free) else 0):
            nlp.watch_nearest_limits()
            x, rows = nlp.point.controls[nlp.free], nlp.row_bounds()
            bounds = task.bounds[0][nlp.free], task.bounds[1][nlp.free]
            multipliers = nlp.multipliers(x) if task.warm else None
            if multipliers and nlp.is_optimal(x, multipliers):
                break
            rough = task.restart is not None
            x = ipopt.minimise(nlp, x, bounds, rows, multipliers, _MAX_ITERATIONS, rough)
            # More limits can only make it worse.
            worse = nlp.objective(x) > to_beat.value - rough * WORTHWHILE
            hopeless = worse and to_beat.violation <= TOLERANCE
            if hopeless or np.isin(np.flatnonzero(nlp.room() < -TOLERANCE / 2), nlp.rows).all():
                break
    except (ipopt.EvaluationError, HydraulicsError):
        return to_beat
    return min(nlp.result(), to_beat, key=lambda result: result.rank)


class StepProblem:
    """Ipopt's callbacks, with only the limits in `rows`."""

    def __init__(self, model: StepModel, task: StepTask) -> None:
        state = model.solve(task.step, task.controls, task.state)
        controls, regulating = model.engage(task.step, task.controls, state, task.bounds, task.shut)
        point, self._first = model.linearise(task.step, task.objective, controls, state, regulating)
        self.model, self.task, self.point = model, task, point
        layout = model.layout
        acts = np.ones(len(point.gradient), dtype=bool)
        acts[: len(layout.pcvs)] = point.regulating
        self.free = np.flatnonzero(acts & (task.bounds[1] - task.bounds[0] > 1e-6)[: len(acts)])
        self._triangle = np.tril_indices(len(self.free))
        self._heads = layout.heads
        self._control_prices = np.zeros(len(controls)) + task.control_prices
        self._first_heads = point.outputs[layout.heads]
        # A regulating PCV passes no reverse flow and adds no head.
        valve_floor = np.minimum(point.outputs[layout.valves], 0) - 1e-6
        watched = np.tile(point.regulating, 2)
        watched &= np.abs(point.jacobian[:, layout.valves]).max(axis=0, initial=0) > 1e-4
        self._floor = np.full(len(point.outputs), -np.inf)
        self._ceiling = np.full(len(point.outputs), np.inf)
        self._floor[layout.valves] = np.where(watched, valve_floor, -np.inf)
        for outputs, sign, bound in task.limits:
            side, tighter = (self._floor, np.maximum) if sign > 0 else (self._ceiling, np.minimum)
            side[outputs] = tighter(side[outputs], bound)
        self.rows: Ints = layout.valves.start + np.flatnonzero(watched)

    def at(self, x: Floats) -> StepLinearisation:
        last, task = self.point, self.task
        if not np.array_equal(x, last.controls[self.free]):
            controls = last.controls.copy()
            controls[self.free] = x
            try:
                state = self.model.solve(
                    task.step, controls, last.predict(controls), last.regulating
                )
            except HydraulicsError:
                raise ipopt.EvaluationError from None
            self.point, self._first = self.model.linearise(
                task.step, task.objective, controls, state, last.regulating
            )
        return self.point

    def room(self) -> Floats:
        outputs = self.point.outputs
        room: Floats = np.minimum(outputs - self._floor, self._ceiling - outputs)
        return room

    def result(self) -> StepResult:
        point = self.point
        value = self.objective(point.controls[self.free])
        violation = max(-float(self.room().min()), 0)
        return StepResult(point.controls, point.state, point.objective, value, violation)

    def watch_nearest_limits(self) -> None:
        """Add the limits that bind or are broken, and those first met as controls rise or fall."""
        outputs, room = self.point.outputs, self.room()
        room[self.rows] = np.inf
        rates = self.point.jacobian[self.free]
        tight = np.flatnonzero(room < _BINDING)
        tight = tight[np.argsort(room[tight])[:_MOST_CANDIDATES]]
        # Of junctions that answer the controls alike, the worst speaks for the rest.
        alike = np.round(5 * rates[:, tight]) + 0.0
        tight = tight[np.sort(np.unique(alike, axis=1, return_index=True)[1])[:_MOST_NEW_ROWS]]

        near = np.flatnonzero((room >= _BINDING) & (room < (1 if self.task.warm else np.inf)))
        on_floor = outputs[near] - self._floor[near] < self._ceiling[near] - outputs[near]
        approach = rates[:, near] * np.where(on_floor, -1, 1) / room[near]
        together = approach[self.free < len(self.point.regulating)].sum(axis=0)
        approach = np.vstack([approach, together])
        if len(near):
            near = near[np.concatenate([approach.argmax(axis=1), approach.argmin(axis=1)])]
        self.rows = np.unique(np.concatenate([self.rows, tight, near]))

    def row_bounds(self) -> tuple[Floats, Floats]:
        return self._floor[self.rows], self._ceiling[self.rows]

    def multipliers(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Estimate the multipliers of the rows and bounds that bind at the start."""
        values, (floor, ceiling) = self.constraints(x), self.row_bounds()
        lower, upper = (bound[self.free] for bound in self.task.bounds)
        sign = np.where(values - floor < ceiling - values, 1.0, -1.0)
        normals = np.vstack([sign[:, None] * self.jacobian(x), np.eye(len(x)), -np.eye(len(x))])
        binds = np.concatenate([self.room()[self.rows], x - lower, upper - x]) < _BINDING
        found = np.zeros(len(normals))
        if binds.any():
            found[binds] = fit_nonnegative(normals[binds].T, self.gradient(x))
        on_rows, on_lower, on_upper = np.split(found, [len(sign), len(sign) + len(x)])
        return -sign * on_rows, on_lower, on_upper

    def is_optimal(self, x: Floats, multipliers: tuple[Floats, Floats, Floats]) -> bool:
        """Test the optimality conditions, which costs far less than having Ipopt confirm them."""
        on_rows, on_lower, on_upper = multipliers
        room = self.room()
        slope = self.gradient(x) + on_rows @ self.jacobian(x) - on_lower + on_upper
        to_gain = np.abs(on_rows) @ np.maximum(room[self.rows], 0)
        return bool(max(np.abs(slope).max(), to_gain) < _OPTIMAL and room.min() > -TOLERANCE / 2)

    def _head_change(self, x: Floats) -> Floats:
        change: Floats = self.at(x).outputs[self._heads] - self._first_heads
        return change

    def _head_weights(self, x: Floats) -> Floats:
        return self.task.head_prices + self.task.penalty * self._head_change(x)

    def objective(self, x: Floats) -> float:
        change = self._head_change(x)
        coupling = (self.task.head_prices + self.task.penalty / 2 * change) @ change
        return self.point.objective + float(coupling + self._control_prices @ self.point.controls)

    def gradient(self, x: Floats) -> Floats:
        weights = self._head_weights(x)
        slopes = self.point.gradient + self.point.jacobian[:, self._heads] @ weights
        return slopes[self.free] + self._control_prices[self.free]

    def constraints(self, x: Floats) -> Floats:
        return self.at(x).outputs[self.rows]

    def jacobian(self, x: Floats) -> Floats:
        return self.at(x).jacobian[:, self.rows][self.free].T

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._triangle

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float) -> Floats:
        task, point = self.task, self.at(x)
        weights = np.zeros(len(point.outputs))
        weights[self._heads] = objective_weight * self._head_weights(x)
        np.add.at(weights, self.rows, multipliers)
        hessian = self.model.hessian(
            task.step, task.objective, point, self._first, objective_weight, weights
        )
        rates = point.jacobian[:, self._heads]
        hessian += objective_weight * task.penalty * (rates @ rates.T)
        rows, columns = self.hessianstructure()
        return hessian[self.free[rows], self.free[columns]]
