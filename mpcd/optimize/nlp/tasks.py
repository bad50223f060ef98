"""What passes between the coordinator and the workers."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import State
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.objectives import Objective
from mpcd.optimize.problem import TOLERANCE

StepLimits = tuple[tuple[slice, int, Floats], ...]
"""Each limit's outputs, sign and bounds in one step."""

WORTHWHILE = 0.02
"""The least gain for which a restart is pursued."""


@dataclass(frozen=True, eq=False)
class StepTask:
    """Minimise the objective plus `control_prices @ u + head_prices @ d + penalty / 2 * d @ d`.

    `u` is the controls, and `d` the change in the junctions' heads from the starting point.
    """

    step: Step
    objective: Objective
    controls: Floats
    state: State
    bounds: tuple[Floats, Floats]
    limits: StepLimits
    head_prices: Floats | float = 0.0
    penalty: float = 0.0
    warm: bool = True
    """Whether the start is thought to be near the answer."""
    restart: Floats | None = None
    """Other controls to start from, in search of a better optimum."""
    shut: bool = False
    """Whether PCVs with neither flow nor throttling count as shut."""
    control_prices: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class StepResult:
    controls: Floats
    state: State
    objective: float
    value: float
    """The objective with the task's prices and penalty."""
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first keep the limits, then lower the value."""
        return max(self.violation, TOLERANCE / 2), self.value


def attainable_limits(iterate: Iterate, step: int, other: Floats | None = None) -> StepLimits:
    """Return the step's limits, giving way as far as the plan breaks them.

    Where `other` outputs, as [step, output], do better, the limits give way only that far.
    """
    limits = []
    for limit in iterate.current.at_starts.limits:
        bound = limit.bound[step]
        if limit.excess(iterate.outputs[step], step).max() > 0:
            looser, tighter = (np.minimum, np.maximum)[:: limit.sign]
            reached = iterate.outputs[step, limit.outputs]
            if other is not None:
                reached = tighter(reached, other[step, limit.outputs])
            bound = looser(bound, reached)
        limits.append((limit.outputs, limit.sign, bound))
    return tuple(limits)
