"""A zone's forecast error: what to add to the forecast, and how far to trust the result.

Demand is `(forecast + smoothness * ramp) * (1 + bias + drift) + typical * leak`. Bias and leak
change over weeks, and drift over hours. Smoothness is 1 where demand ramps through each step, and
0 where it holds and then jumps. A Kalman filter tracks all four.
"""

from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

import numpy as np

from mpcd.arrays import Floats
from mpcd.records.learned import DemandFilter, Sample

_BIAS, _LEAK, _DRIFT, _ROUGHNESS = range(4)  # roughness is 1 less smoothness, so all start at 0
_SIGMA = np.array([0.05, 0.1, 0.1, 0.5])
_HOURS = np.array([480.0, 480.0, 6.0, 480.0])
"""The correlation times of those errors."""
_LASTING = np.array([True, True, False, True])
_FLUCTUATION = 0.03  # of the demand, from one minute to the next
_RAMP_ERROR = 0.1  # of the ramp, whose true shape is not known
_FAR_OFF_SIGMA = np.array([1.0, 0.3, 0.0, 0.0])
"""Further doubt for a zone that is nothing like its forecast, as after a boundary has moved."""
_FAR_OFF_SIGMAS = 3.5
_FIRST_HOURS = 0.2  # in which a large surprise means a poor forecast, and not a burst
_LEARNING_HOURS = 36.0  # a day to see each hour once, and half a day to see the errors shrink
_LARGEST_SIGMAS = 3.0  # a larger surprise counts as this large, so that one outlier teaches little
_PRIOR_HOURS = 8.0  # how much evidence the starting variances are worth
_MEMORY_HOURS = 96.0
_VARIANCE_BOUNDS = (0.04, 100.0)
_DAY_PARTS = 8
_PART_WEIGHT = 0.5  # the rest of a part's variance is the whole day's, which has more evidence
_LEAST_DEMAND = 0.05  # of the forecast
_FADE_HOURS = 3.0  # for a correction that lowers demand, once no meter confirms it


@dataclass(frozen=True)
class ExpectedDemand:
    """In L/s."""

    mean: float
    """Over the step."""
    error: float
    """The standard deviation of the demand at any moment in it."""
    smoothness: float
    """What the forecast's ramp must be multiplied by."""

    def at(self, ramp: float) -> float:
        return max(self.mean + self.smoothness * ramp, 0.0)


def untrained(time: datetime) -> DemandFilter:
    return DemandFilter(time, (0.0,) * len(_SIGMA), _rows(np.diag(_SIGMA**2)))


def is_learning(learned: DemandFilter) -> bool:
    """Tell whether the forecast is still too little known for a surprise to mean a burst."""
    return learned.hours_seen < (_LEARNING_HOURS if learned.far_off else _FIRST_HOURS)


def expected(
    learned: DemandFilter,
    time: datetime,
    forecast: float,
    typical: float,
    zone: tzinfo,
    ramp: float = 0.0,
    blind_hours: float = 0.0,
) -> ExpectedDemand:
    """Predict the demand at `time`. Without meters, only a correction upwards stays."""
    hours = _hours(learned.time, time)
    mean, covariance = _ahead(learned, hours)
    loading = _loading(mean, forecast, typical, 0.0)
    correction = float(loading @ mean)
    if blind_hours:
        last_seen = float(loading @ _ahead(learned, 0)[0])
        correction = max(correction * np.exp(-blind_hours / _FADE_HOURS), last_seen)
    recent = np.exp(-2 * max(hours - 1, 0) / _HOURS[_DRIFT])
    scale = recent * _step_variance(learned, time, zone) + (1 - recent) * learned.lasting_variance
    scale = max(scale, 1 - np.exp(-blind_hours / _FADE_HOURS))  # a good record grows old too
    loading = _loading(mean, forecast, typical, ramp)
    variance = loading @ covariance @ loading + _passing_variance(loading, ramp)
    return ExpectedDemand(
        max(forecast + correction, _LEAST_DEMAND * forecast),
        float(np.sqrt(scale * variance)),
        float(np.clip(1 - mean[_ROUGHNESS], 0, 1.2) * _gain(mean)),
    )


def scored(old: DemandFilter, sample: Sample, hours: float, zone: tzinfo) -> DemandFilter:
    """Learn how large the errors are, from a reading that stands for this many hours."""
    mean, covariance, loading, surprise = _compared(old, sample)
    own = float(loading @ covariance @ loading) + _passing_variance(loading, sample.ramp)
    variance = own + sample.error**2 + 1e-9
    if old.hours_seen < _FIRST_HOURS and surprise**2 > _FAR_OFF_SIGMAS**2 * variance:
        wide = _rows(covariance + np.diag(_FAR_OFF_SIGMA**2))
        return replace(old, mean=tuple(mean.tolist()), covariance=wide, far_off=True)
    steady = loading * _LASTING
    lasting = steady @ covariance @ steady + (loading[_DRIFT] * _SIGMA[_DRIFT]) ** 2
    lasting += _passing_variance(loading, sample.ramp) + sample.error**2 + 1e-9
    lasting_surprise = surprise + loading[_DRIFT] * mean[_DRIFT]
    # A sample says as much about the error's size as the meters can see of it.
    weight = hours * own / variance
    evidence = min(old.hours_seen + weight + _PRIOR_HOURS, _MEMORY_HOURS)

    def blend(before: float, now: float, rate: float) -> float:
        now = now if is_learning(old) else min(now, (_LARGEST_SIGMAS + 1) ** 2 * before)
        return round(float(np.clip(before + rate * (now - before), *_VARIANCE_BOUNDS)), 4)

    parts, part = list(old.variance_by_time or (1.0,) * _DAY_PARTS), _part(sample.time, zone)
    parts[part] = blend(parts[part], surprise**2 / variance, min(_DAY_PARTS * weight / evidence, 1))
    return replace(
        old,
        step_variance=blend(old.step_variance, surprise**2 / variance, weight / evidence),
        lasting_variance=blend(
            old.lasting_variance, lasting_surprise**2 / lasting, weight / evidence
        ),
        variance_by_time=tuple(parts),
        hours_seen=old.hours_seen + weight,
    )


def updated(old: DemandFilter, sample: Sample) -> DemandFilter:
    """Move the filter to the sample's time, and correct it by the sample."""
    mean, covariance, loading, surprise = _compared(old, sample)
    variance = float(loading @ covariance @ loading) + _passing_variance(loading, sample.ramp)
    variance += sample.error**2 + 1e-9
    if not is_learning(old):
        largest = _LARGEST_SIGMAS * np.sqrt(variance * max(old.step_variance, 1))
        surprise = float(np.clip(surprise, -largest, np.inf if sample.doubtful else largest))
    gain = covariance @ loading / variance
    return replace(
        old,
        time=sample.time,
        mean=tuple((mean + gain * surprise).tolist()),
        covariance=_rows(covariance - np.outer(gain, gain) * variance),
    )


def _compared(old: DemandFilter, sample: Sample) -> tuple[Floats, Floats, Floats, float]:
    """Return the mean and covariance at the sample's time, their loading, and the surprise."""
    mean, covariance = _ahead(old, _hours(old.time, sample.time))
    base = sample.forecast + (1 - mean[_ROUGHNESS]) * sample.ramp
    surprise = sample.measured - base * _gain(mean) - sample.typical * mean[_LEAK]
    loading = _loading(mean, sample.forecast, sample.typical, sample.ramp)
    return mean, covariance, loading, float(surprise)


def _ahead(learned: DemandFilter, hours: float) -> tuple[Floats, Floats]:
    # A filter from an earlier release has fewer states.
    count, mean, covariance = len(learned.mean), np.zeros(len(_SIGMA)), np.diag(_SIGMA**2)
    mean[:count], covariance[:count, :count] = learned.mean, learned.covariance
    kept = np.exp(-hours / _HOURS)
    noise = np.diag(_SIGMA**2 * (1 - kept**2))
    kept[_LASTING] = 1  # what is lasting wanders, but does not return to the forecast
    return kept * mean, np.outer(kept, kept) * covariance + noise


def _gain(mean: Floats) -> float:
    return max(float(1 + mean[_BIAS] + mean[_DRIFT]), _LEAST_DEMAND)


def _loading(mean: Floats, forecast: float, typical: float, ramp: float) -> Floats:
    base = forecast + (1 - mean[_ROUGHNESS]) * ramp
    return np.array([base, typical, base, -ramp * _gain(mean)])


def _passing_variance(loading: Floats, ramp: float) -> float:
    return float((_FLUCTUATION * loading[_DRIFT]) ** 2 + (_RAMP_ERROR * ramp) ** 2)


def _step_variance(learned: DemandFilter, time: datetime, zone: tzinfo) -> float:
    if not learned.variance_by_time:
        return learned.step_variance
    own = learned.variance_by_time[_part(time, zone)]
    return _PART_WEIGHT * own + (1 - _PART_WEIGHT) * learned.step_variance


def _part(time: datetime, zone: tzinfo) -> int:
    return time.astimezone(zone).hour * _DAY_PARTS // 24


def _hours(before: datetime, after: datetime) -> float:
    return abs((after - before).total_seconds()) / 3600


def _rows(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))
