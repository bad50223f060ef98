"""A zone's forecast error: what to add to the forecast, and how far to trust the result.

Demand is `forecast * (1 + bias + drift) + typical * leak`. Bias and leak change over weeks, and
drift over hours. Each is a first-order autoregression.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from mpcd.arrays import Floats
from mpcd.records.learned import DemandFilter, Sample

_BIAS, _LEAK, _DRIFT = range(3)
_SIGMA = np.array([0.05, 0.1, 0.1])
_HOURS = np.array([480.0, 480.0, 6.0])
_PRIOR_HOURS = 12.0  # how much evidence the starting variances are worth
_MEMORY_HOURS = 96.0
_VARIANCE_BOUNDS = (0.04, 25.0)


def untrained(time: datetime) -> DemandFilter:
    return DemandFilter(time, (0.0, 0.0, 0.0), _rows(np.diag(_SIGMA**2)))


def update(old: DemandFilter, sample: Sample, step_hours: float) -> DemandFilter:
    mean, covariance = _ahead(old, _hours(old.time, sample.time))
    loading = _loading(sample.forecast, sample.typical)
    surprise = sample.measured - sample.forecast - float(loading @ mean)
    expected = float(loading @ covariance @ loading)
    variance = expected + sample.error**2 + 1e-9
    gain = covariance @ loading / variance
    # A sample says as much about the error's size as the meters can see of it.
    hours = step_hours * expected / variance
    rate = hours / min(old.hours_seen + hours + _PRIOR_HOURS, _MEMORY_HOURS)
    lasting = surprise + loading[_DRIFT] * mean[_DRIFT]
    lasting_expected = (loading[_DRIFT] * _SIGMA[_DRIFT]) ** 2 + sample.error**2
    lasting_expected += loading[:_DRIFT] @ covariance[:_DRIFT, :_DRIFT] @ loading[:_DRIFT] + 1e-9

    def blend(before: float, now: float) -> float:
        return float(np.clip(before + rate * (now - before), *_VARIANCE_BOUNDS))

    return DemandFilter(
        sample.time,
        tuple((mean + gain * surprise).tolist()),
        _rows(covariance - np.outer(gain, gain) * variance),
        blend(old.step_variance, surprise**2 / variance),
        blend(old.lasting_variance, lasting**2 / lasting_expected),
        old.hours_seen + hours,
    )


def predict(
    learned: DemandFilter,
    times: Sequence[datetime],
    forecast: Sequence[float],
    typical: float,
    step_hours: float,
) -> tuple[Floats, Floats]:
    """Return each step's bounded correction, and the standard deviation of what remains."""
    corrections, errors = [], []
    for time, value in zip(times, forecast, strict=True):
        hours = _hours(learned.time, time)
        # Demand goes on drifting within the very step that was measured.
        mean, covariance = _ahead(learned, hours)[0], _ahead(learned, max(hours, step_hours))[1]
        loading = _loading(value, typical)
        recent = np.exp(-2 * max(hours - step_hours, 0) / _HOURS[_DRIFT])
        scale = recent * learned.step_variance + (1 - recent) * learned.lasting_variance
        corrections.append(np.clip(loading @ mean, -value / 2, max(value, typical)))
        errors.append(np.sqrt(scale * loading @ covariance @ loading))
    return np.array(corrections), np.array(errors)


def with_leak(old: DemandFilter, share_of_typical: float) -> DemandFilter:
    """Accept a lasting extra flow as normal."""
    mean = list(old.mean)
    mean[_LEAK] += share_of_typical
    return replace(old, mean=tuple(mean))


def _ahead(learned: DemandFilter, hours: float) -> tuple[Floats, Floats]:
    kept = np.exp(-hours / _HOURS)
    covariance = np.outer(kept, kept) * learned.covariance + np.diag(_SIGMA**2 * (1 - kept**2))
    return kept * learned.mean, covariance


def _loading(forecast: float, typical: float) -> Floats:
    return np.array([forecast, typical, forecast])


def _hours(before: datetime, after: datetime) -> float:
    return abs((after - before).total_seconds()) / 3600


def _rows(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))
