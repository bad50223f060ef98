"""Size the margins by the record, so that they cover the share of readings that they promise."""

import math

import numpy as np
from scipy.special import ndtr, softmax

from mpcd.arrays import Floats

_LEVEL_SIGMAS_M = np.geomspace(0.03, 1.5, 60)
"""How far a model's levels may be out: from a perfect survey to an old map, all equally likely."""
_LEVEL_NOISE_M = 0.05  # in a fitted level
_MISPLACED_LOGGERS = 0.03  # the share whose own height is wrong, which says nothing of the model
_MISPLACED_M = 3.0
_MARGINS_M = np.linspace(0, 10, 501)
_STEP_AN_HOUR = 0.3  # of the factor's logarithm, in an hour in which every logger is missed
_FACTORS = (0.5, 3.0)
_LEARNING_HOURS = 72.0  # until the corrections, the forecast and the sizes of errors have settled


def level_margin_m(levels_m: Floats, confidence: float) -> float:
    """Return how far under the model a junction with no logger may steadily lie.

    Each logger's level is how wrong the others would have been about it. With few loggers the size
    of such errors is itself in doubt, and the margin allows for that.
    """
    sigmas = np.hypot(_LEVEL_SIGMAS_M, _LEVEL_NOISE_M)[:, None]
    scores = np.log(
        (1 - _MISPLACED_LOGGERS) * np.exp(-((levels_m / sigmas) ** 2) / 2) / sigmas
        + _MISPLACED_LOGGERS * np.exp(-((levels_m / _MISPLACED_M) ** 2) / 2) / _MISPLACED_M
        + 1e-300
    )
    covered = ndtr(_MARGINS_M[:, None] / _LEVEL_SIGMAS_M) @ softmax(scores.sum(axis=1))
    return round(float(np.interp(confidence, covered, _MARGINS_M)), 3)


def adapt_margin_factor(
    factor: float, missed: float, hours: float, confidence: float, record_hours: float
) -> float:
    """Adaptive conformal inference (Gibbs and Candès, 2021), on the logarithm of the margin.

    `missed` is the share of the loggers that read under their margins, for this many hours.
    The misses of a model that was still being learned fade, or they would stand for months.
    """
    kept = 1 / (1 + hours / record_hours) if record_hours < _LEARNING_HOURS else 1
    moved = factor**kept * math.exp(_STEP_AN_HOUR * hours * (missed - (1 - confidence)))
    return min(max(moved, _FACTORS[0]), _FACTORS[1])
