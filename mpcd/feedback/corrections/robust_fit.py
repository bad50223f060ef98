"""The most likely errors of a model, from readings that are linear in them.

Both the priors and the noise are Student-t, fitted by reweighted least squares. So a lone large
error is taken at its full size, and a lone wild reading is ignored.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mpcd.arrays import Bools, Floats, Ints

_DEGREES_OF_FREEDOM = 4.0
_REWEIGHTINGS = 8
_SIGMA_OVER_MEDIAN = 1.48  # a normal error's standard deviation over its median size
_WIDE_START = 10.0
_LEAST_SHARED = 0.2  # of their prior scale, however well the members of a group agree


@dataclass(frozen=True, eq=False)
class LinearFit:
    """One row for each reading: `residual = many @ small + few @ errors`, but for the noise.

    The small errors are many, normal and of unit variance. The others have long tails.
    """

    residual: Floats
    many: Floats
    few: Floats
    scale: Floats
    """The prior's, for each of the few."""
    is_shared: Bools
    """Marks those of the few that have one scale, which is learned from all of them."""
    is_common: Bools
    """Marks those that several sensors would show alike."""
    shared_noise: Floats
    """The covariance of errors that readings have in common."""
    noise: Floats
    """The variance that each reading is assumed to have of its own."""
    sensor: Ints


def fit_errors(fit: LinearFit) -> tuple[Floats, Floats, Floats]:
    """Return the small errors, the others, and each of those as it would be with no prior."""
    degrees = _DEGREES_OF_FREEDOM
    by_sensor = [np.flatnonzero(fit.sensor == sensor) for sensor in np.unique(fit.sensor)]
    fixed = fit.many @ fit.many.T + fit.shared_noise
    # Reweighting finds the nearest peak. One error that explains several sensors is the likelier.
    variance, scale = (fit.scale * np.where(fit.is_common, _WIDE_START, 1)) ** 2, fit.scale**2
    noise = fit.noise
    for _ in range(_REWEIGHTINGS):
        covariance = fixed + fit.few * variance @ fit.few.T + np.diag(noise)
        solved = cho_solve(cho_factor(covariance), np.column_stack([fit.residual, fit.few]))
        weighted = solved[:, 0]
        errors = variance * (weighted @ fit.few)
        precision = (fit.few * solved[:, 1:]).sum(axis=0)
        square = errors**2 + variance - variance**2 * precision
        if (is_read := fit.is_shared & fit.few.any(axis=0)).any():
            least = (_LEAST_SHARED * fit.scale) ** 2
            scale = np.where(is_read, np.maximum(np.median(square[is_read]), least), scale)
        variance = (degrees * scale + square) / (degrees + 1)
        left = noise * weighted
        # About the median, since what is steady at one sensor is its level and no noise.
        spread = np.zeros(len(left))
        for rows in by_sensor:
            spread[rows] = _SIGMA_OVER_MEDIAN * np.median(
                np.abs(left[rows] - np.median(left[rows]))
            )
        noise = (degrees * np.maximum(spread**2, fit.noise) + left**2) / (degrees + 1)
    return weighted @ fit.many, errors, weighted @ fit.few / np.maximum(precision, 1e-12)
