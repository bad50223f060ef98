"""Self-cleaning capacity: a smooth count of the pipes that run faster than a threshold."""

import numpy as np

from mpcd.arrays import Floats

STEEPNESS = 50.0


def cleaning_share(velocity: Floats, threshold: float) -> Floats:
    """Return how far each pipe counts as self-cleaning, from 0 to 1."""
    forward, backward = _steps(velocity, threshold)
    return 1 + (forward + backward) / 2


def cleaning_slope(velocity: Floats, threshold: float) -> Floats:
    forward, backward = _steps(velocity, threshold)
    return STEEPNESS / 4 * (backward**2 - forward**2)


def cleaning_curvature(velocity: Floats, threshold: float) -> Floats:
    forward, backward = _steps(velocity, threshold)
    return STEEPNESS**2 / 4 * (forward * (forward**2 - 1) + backward * (backward**2 - 1))


def _steps(velocity: Floats, threshold: float) -> tuple[Floats, Floats]:
    """The logistic function is `(1 + tanh(x / 2)) / 2`, which cannot overflow in this form."""
    return (
        np.tanh(STEEPNESS / 2 * (velocity - threshold)),
        np.tanh(STEEPNESS / 2 * (-velocity - threshold)),
    )
