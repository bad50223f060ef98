"""The tanks in a linear program: a column for each level, chained from step to step."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.problem import LimitKind
from mpcd.optimize.slp.highs import Lp

_FAINT = 1e-5


@dataclass(frozen=True, eq=False)
class TankPrices:
    """What the controls cost through the tanks."""

    by_tank: Floats
    """As [step, control, tank]."""
    binds: Bools
    """As [step, tank]: whether one of the tank's floors binds after the step."""


class LevelColumns:
    """With no tanks to follow, it adds nothing to the program."""

    def __init__(self, lp: Lp, iterate: Iterate, controls: Ints) -> None:
        self._iterate = iterate
        steps, count, tanks = len(controls), iterate.rise_m.shape[1], iterate.problem.tanks
        self.gradient = np.zeros((steps + 1, count))
        self.columns = np.zeros((steps + 1, count), dtype=np.intp)
        self._by_control = np.zeros((steps, controls.shape[1], count))
        self._chain = self._floors = self._slacks = np.zeros(0, dtype=np.intp)
        if not tanks:
            return
        by_level = np.empty((steps, count, count))
        for step, (point, gain) in enumerate(zip(iterate.points, tanks.gain, strict=True)):
            assert point.by_level
            inflow, remembers = point.by_level.inflow, iterate.remembers[step]
            self.gradient[step] = point.by_level.gradient
            self._by_control[step, : len(inflow.by_control)] = inflow.by_control @ gain * remembers
            by_level[step] = (np.eye(count) + inflow.by_level @ gain) * remembers
        most = np.append(np.zeros(count), np.full(steps * count, np.inf))
        self.columns = lp.add_columns(self.gradient.ravel(), -most, most).reshape(-1, count)

        later = self.columns[1:].reshape(-1, 1)
        causes = np.repeat(np.hstack([controls, self.columns[:-1]]), count, axis=0)
        rates = np.concatenate([self._by_control, by_level], axis=1).transpose(0, 2, 1)
        rates = np.hstack([np.ones(later.shape), -rates.reshape(causes.shape)])
        self._chain = lp.add_rows(np.hstack([later, causes]), rates, np.zeros(len(later)), 0)

        self._slacks = lp.add_columns(np.full(len(later), LimitKind.TANK.price), 0, np.inf)
        columns = np.column_stack([later, self._slacks])
        least = (tanks.least_rise_m - iterate.rise_m)[1:].ravel()
        self._floors = lp.add_rows(columns, np.ones(columns.shape), least)

    def find_rates(self, instants: Ints, outputs: Ints) -> Floats:
        """Return the outputs' derivatives by the levels at the start and the end of their steps."""
        problem, rates = self._iterate.problem, np.zeros((len(instants), self.columns.shape[1]))
        if problem.tanks:
            for row, step, output in zip(rates, problem.step_of[instants], outputs, strict=True):
                by_level = self._iterate.points[step].by_level
                assert by_level
                row[:] = by_level.jacobian[:, output]
        shares = problem.share_of[instants, None]
        return np.hstack([(1 - shares) * rates, shares * rates])

    def find_penalty(self, values: Floats) -> float:
        return LimitKind.TANK.price * float(values[self._slacks].sum())

    def find_prices(self, duals: Floats) -> TankPrices:
        shape = self._iterate.remembers.shape
        binds = duals[self._floors].reshape(shape) > _FAINT
        return TankPrices(
            self._by_control * duals[self._chain].reshape(shape)[:, None],
            np.logical_or.accumulate(binds[::-1])[::-1],
        )
