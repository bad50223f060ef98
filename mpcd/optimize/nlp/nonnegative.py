"""Least squares with no negative unknown, by Lawson and Hanson's active set.

SciPy has this too, but loading `scipy.optimize` would double each worker's start-up, every hour.
"""

import numpy as np

from mpcd.arrays import Floats

_FLAT = 1e-10  # a smaller slope, as a share of the largest that a column could have, is rounding
_PASSES_PER_UNKNOWN = 3


def fit_nonnegative(matrix: Floats, target: Floats) -> Floats:
    """Return the `x >= 0` that brings `matrix @ x` nearest to `target`."""
    x = np.zeros(matrix.shape[1])
    flat = _FLAT * np.linalg.norm(matrix, axis=0) * np.linalg.norm(target)
    for _ in range(_PASSES_PER_UNKNOWN * len(x)):
        is_free = x > 0
        slopes = np.where(is_free, 0, (target - matrix @ x) @ matrix - flat)
        if slopes.max() <= 0:
            break
        is_free[slopes.argmax()] = True
        while True:
            wanted = np.zeros(len(x))
            wanted[is_free] = np.linalg.lstsq(matrix[:, is_free], target, rcond=None)[0]
            if not len(negative := np.flatnonzero(wanted < 0)):
                break
            shares = x[negative] / (x - wanted)[negative]
            x += shares.min() * (wanted - x)
            x[negative[shares.argmin()]], is_free[negative[shares.argmin()]] = 0, False
        x = wanted
    return x
