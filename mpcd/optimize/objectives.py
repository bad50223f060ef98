"""What a step minimises: average zone pressure, or the negative of self-cleaning capacity."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpcd.arrays import Floats

STEEPNESS = 50.0
"""Of the logistic function that counts a pipe as self-cleaning, in s/m. The paper's value."""


@dataclass(frozen=True, eq=False)
class StepQuantities:
    """What an objective may depend on."""

    heads: Floats
    """By junction."""
    velocities: Floats
    """By pipe, with their signs."""
    flushes: Floats
    """By flushing valve."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """An objective's derivatives by each of the quantities; None where all are zero."""

    heads: Floats | None = None
    velocities: Floats | None = None
    flushes: Floats | None = None


class Objective(Protocol):
    """A sum of terms, each of one quantity. It is pickled, to go to the workers."""

    @property
    def reason(self) -> str:
        """The reason that is logged for a setpoint which no limit holds."""

    @property
    def flushes(self) -> bool:
        """Whether the flushing valves are among the step's controls."""

    @property
    def has_local_optima(self) -> bool:
        """Whether it has many local optima, so that the step is solved from several points."""

    def value(self, at: StepQuantities) -> float: ...

    def slopes(self, at: StepQuantities) -> Slopes: ...

    def curvature(self, at: StepQuantities) -> Floats | None:
        """Return the second derivative by each velocity. It is linear in all else."""


@dataclass(frozen=True, eq=False)
class AverageZonePressure:
    elevation: Floats
    weights: Floats
    """By junction; they sum to 1."""

    reason = "optimum"
    flushes = False
    has_local_optima = False

    def value(self, at: StepQuantities) -> float:
        return float((at.heads - self.elevation) @ self.weights)

    def slopes(self, at: StepQuantities) -> Slopes:
        return Slopes(heads=self.weights)

    def curvature(self, at: StepQuantities) -> None:
        return None


@dataclass(frozen=True, eq=False)
class SelfCleaning:
    """A smooth count of the pipes that run faster than a threshold, negated; and water's cost."""

    weights: Floats
    """By pipe; they sum to 100."""
    threshold_m_s: float
    flush_price: float = 0.0
    """For each L/s."""

    reason = "cleaning"
    flushes = True
    has_local_optima = True

    def value(self, at: StepQuantities) -> float:
        cleaned = cleaning_share(at.velocities, self.threshold_m_s) @ self.weights
        return float(self.flush_price * at.flushes.sum() - cleaned)

    def slopes(self, at: StepQuantities) -> Slopes:
        return Slopes(
            velocities=-self.weights * _slope(at.velocities, self.threshold_m_s),
            flushes=np.full(len(at.flushes), self.flush_price),
        )

    def curvature(self, at: StepQuantities) -> Floats:
        return -self.weights * _curvature(at.velocities, self.threshold_m_s)


def cleaning_share(velocity: Floats, threshold: float) -> Floats:
    """Return how far each pipe counts as self-cleaning, from 0 to 1."""
    forward, backward = _steps(velocity, threshold)
    return 1 + (forward + backward) / 2


def _slope(velocity: Floats, threshold: float) -> Floats:
    forward, backward = _steps(velocity, threshold)
    return STEEPNESS / 4 * (backward**2 - forward**2)


def _curvature(velocity: Floats, threshold: float) -> Floats:
    forward, backward = _steps(velocity, threshold)
    return STEEPNESS**2 / 4 * (forward * (forward**2 - 1) + backward * (backward**2 - 1))


def _steps(velocity: Floats, threshold: float) -> tuple[Floats, Floats]:
    """The logistic function is `(1 + tanh(x / 2)) / 2`, which cannot overflow in this form."""
    return (
        np.tanh(STEEPNESS / 2 * (velocity - threshold)),
        np.tanh(STEEPNESS / 2 * (-velocity - threshold)),
    )
