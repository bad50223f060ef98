"""Limits on what several steps flush between them."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class FlushBudget:
    """Keeps the flows of all flushing valves, summed over each row's steps, to at most `most`."""

    steps: Bools
    """As [row, step]."""
    most: Floats

    def left(self, flushes: Floats) -> Floats:
        """`flushes` are as [step, valve]."""
        spent: Floats = self.steps @ flushes.sum(axis=1)
        return np.maximum(self.most - spent, 0)

    def scale_down(self, flushes: Floats) -> Floats:
        flushes = flushes.copy()
        for steps, most in zip(self.steps, self.most, strict=True):
            if (total := flushes[steps].sum()) > most:
                flushes[steps] *= most / total
        return flushes

    def share(self, step: int, amounts: Floats, takers: Floats) -> float:
        """Split each row's amount evenly among its takers, and return what one in this step gets.

        `takers` counts them by step.
        """
        each = amounts / np.maximum(self.steps @ takers, 1)
        return float(each[self.steps[:, step]].min(initial=np.inf))
