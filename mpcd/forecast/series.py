"""Forecast a recorded series, which may have gaps, outliers and uneven times."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.forecast.forecaster import ForecastState, predict, untrained, updated
from mpcd.forecast.terms import Calendar

STEP_MINUTES = (15, 30, 60, 120, 180, 240, 360, 720, 1440)
_MEMORY = timedelta(weeks=26)  # older readings would change a forecast by next to nothing
_RARE_ZEROS = 0.05  # where fewer readings than this are zero, a zero is a dropout of the meter


def usual_step(series: Iterable[Floats]) -> timedelta:
    """Return the step nearest to the usual time between readings, which are in Unix seconds."""
    gaps = np.concatenate([[], *(np.diff(np.unique(seconds)) for seconds in series)])
    usual = float(np.median(gaps)) / 60 if len(gaps) else 60
    return timedelta(minutes=min(STEP_MINUTES, key=lambda step: max(step / usual, usual / step)))


def forecast_series(
    seconds: Floats, values: Floats, calendar: Calendar, times: Sequence[datetime], step: timedelta
) -> tuple[Floats, Floats] | None:
    """Return the mean and the standard error at `times`, from the readings before the first.

    None if there are no such readings.
    """
    before = np.isfinite(values) & (seconds < times[0].timestamp())
    if not before.any():
        return None
    before &= seconds > seconds[before].max() - _MEMORY.total_seconds()
    seconds, values = seconds[before], values[before]
    never_negative = values.min() >= 0
    if never_negative and np.mean(values == 0) < _RARE_ZEROS:
        seconds, values = seconds[values > 0], values[values > 0]
    hours, state = step / timedelta(hours=1), None
    for time, value in _step_means(seconds, values, times[0], step):
        state = updated(state or _first(time, values, hours), calendar, time, hours, value)
    assert state is not None
    mean, error = predict(state, calendar, times, hours)
    return np.maximum(mean, 0) if never_negative else mean, error


def _first(time: datetime, values: Floats, hours: float) -> ForecastState:
    """Start at the median of about a day, since the very first reading may be an outlier."""
    return untrained(time, float(np.median(values[: max(round(24 / hours), 3)])))


def _step_means(
    seconds: Floats, values: Floats, start: datetime, step: timedelta
) -> Iterator[tuple[datetime, float]]:
    # A reading that is stamped a little early belongs to the step that it was meant for.
    places = np.floor((seconds - start.timestamp()) / step.total_seconds() + 0.05)
    steps, step_of = np.unique(np.minimum(places, -1), return_inverse=True)
    means = np.bincount(step_of, values) / np.bincount(step_of)
    for place, mean in zip(steps.tolist(), means.tolist(), strict=True):
        yield start.astimezone(UTC) + place * step, mean
