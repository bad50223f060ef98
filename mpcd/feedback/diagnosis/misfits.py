"""How far each sensor ordinarily lies from the corrected model, so that this raises no alarm.

A real model has errors that no correction covers, such as demand in the wrong street. They show at
the peaks of each day. The worst that a sensor has lately shown, while nothing was suspected, sets
the scale against which a fault must stand out.
"""

import math
from collections.abc import Mapping
from datetime import timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.diagnosis.fit import ReadingFit, ReadingSet, assumed_noise
from mpcd.feedback.steady_state import SensorLayout

_WORST_SIGMAS = 2.0  # the worst of a few days counts as this many standard errors
_MEMORY = timedelta(days=7)  # so that last weekend's peak still counts at the next
_UNLEARNED_M = 1.0  # at a logger, until the model has been seen under a whole day's demands


def misfit_variances(sensors: SensorLayout, known: Mapping[str, float], learning: bool) -> Floats:
    """Return the variance that each sensor needs, beyond that of its noise."""
    usual = np.array([known.get(tag, 0.0) for tag in sensors.tags])
    variances: Floats = np.maximum(usual, learning * _UNLEARNED_M * sensors.is_logger) ** 2
    return variances


def with_misfits(
    known: Mapping[str, float], readings: ReadingSet, fit: ReadingFit, elapsed: timedelta
) -> dict[str, float]:
    """Return each sensor's standard error, after readings that needed no suspect."""
    kept, found = math.exp(-elapsed / _MEMORY), {}
    beyond_noise = ((readings.measured - fit.predicted) / _WORST_SIGMAS) ** 2
    beyond_noise -= np.diag(assumed_noise(readings, fit.response))
    for tag, variance in zip(readings.network.sensors.tags, beyond_noise.tolist(), strict=True):
        now = math.sqrt(variance) if variance > 0 else 0.0
        if worst := float(f"{max(kept * known.get(tag, 0.0), now):.6g}"):
            found[tag] = worst
    return found
