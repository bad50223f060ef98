"""Learn a series one reading at a time, and forecast it with its own error.

A value is a sum of terms: a level, the hour of the day, of the type of day and of the week, and
two terms that fade. A Kalman filter shares each surprise among them by their variances. It keeps
no covariances, so its state is small enough for every run to log. An outlier teaches little,
unless the next reading bears it out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from mpcd.arrays import Floats
from mpcd.forecast.terms import (
    ALWAYS,
    DAY_TYPES,
    HOUR_OF_DAY_TYPE,
    LEVEL,
    Calendar,
    TermKind,
    calendar_terms,
)

_FIRST_NOISE = 0.03  # of the series' size, until its surprises say better
_LEAST_NOISE = 1e-4  # of the series' size, so that a constant series can still move
_OUTLIER_SIGMAS = 2.2  # a larger surprise teaches only as much as one of this size
_LARGEST_SIGMAS = 3.0  # the same for the noise, which must grow when the errors do
_FIRST_HOURS = 3.0  # in which a large surprise means a wrong level, and not an outlier
_FIRST_NOISE_HOURS = 10.0  # what the first noise is worth; it is forgotten as the cube of this
_NOISE_MEMORY_HOURS = 160.0
_HOUR_MEMORY_DAYS = 25.0
_HOUR_KEPT = 0.99  # each day, an hour's own noise moves this little back to the whole day's
_YOUNG_HOURS = 14 * 24.0  # until the terms' first variances have been used up
_PATTERN_NOISE = 0.08  # of a zone's mean demand: how much a real zone differs from day to day
_PATTERN_VARIANCE = 150.0  # in units of that noise: a model's hour may be out by the whole mean
_PATTERN_HOURS = 48.0  # what that noise is worth, since the first day says nothing about it


@dataclass(frozen=True)
class ForecastState:
    """All that is known of one series, in its own unit."""

    time: datetime
    """Of the last reading."""
    size: float
    """The series' usual size, as first supposed."""
    modelled: bool
    """Only old logs have it set: the level then scales a model's pattern."""
    noise: float
    """The variance of one hour's noise, which is the unit of the terms' variances."""
    terms: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By name, each term's mean and variance."""
    noise_by_hour: tuple[float, ...] = (1.0,) * 24
    """A factor on `noise` for each local hour."""
    last_sigmas: float = 0.0
    """The last surprise."""
    hours_seen: float = 0.0


@dataclass(slots=True)
class _Term:
    name: str
    kind: TermKind
    weight: float
    mean: float
    variance: float


def untrained(time: datetime, size: float) -> ForecastState:
    """Start from a first reading."""
    level, size = {LEVEL: (size, ALWAYS[LEVEL].first_variance)}, abs(size) or 1.0
    return ForecastState(time, size, False, (_FIRST_NOISE * size) ** 2, level)


def from_pattern(time: datetime, by_hour: Sequence[float]) -> ForecastState:
    """Start from a model's 24 local hours. Each gives way to the first readings of that hour."""
    mean = sum(by_hour) / len(by_hour)
    terms = {f"{hour:02}": (value - mean, _PATTERN_VARIANCE) for hour, value in enumerate(by_hour)}
    size = abs(mean) or 1.0
    noise = (_PATTERN_NOISE * size) ** 2
    return ForecastState(
        time, size, False, noise, terms | {LEVEL: (mean, 0.0)}, hours_seen=_PATTERN_HOURS
    )


def updated(
    state: ForecastState,
    calendar: Calendar,
    time: datetime,
    hours: float,
    value: float,
    error: float = 0.0,
) -> ForecastState:
    """Fold in the mean of the `hours` from `time`, whose standard error is `error`."""
    terms = _terms(state, calendar, time, hours)
    hour = time.astimezone(calendar.zone).hour
    noise = state.noise * state.noise_by_hour[hour]
    surprise = value - _mean(terms)
    unmeasured = error**2 / noise
    sigmas = surprise / math.sqrt(noise * (_variance(terms, hours) + unmeasured))
    _allow_for_a_shift(state, terms, sigmas, _variance(terms, hours) + unmeasured, hours)

    variance = _variance(terms, hours) + unmeasured
    remaining = abs(surprise) / math.sqrt(noise * variance)
    gain = _OUTLIER_SIGMAS / max(remaining, _OUTLIER_SIGMAS) / variance
    learned, together = (
        dict(state.terms),
        _by_hour(terms) if state.hours_seen < _YOUNG_HOURS else {},
    )
    for term in terms:
        share = gain * term.weight * term.variance
        left = term.variance * (1 - gain * term.weight**2 * together.get(term.name, term.variance))
        learned[term.name] = (float(f"{term.mean + share * surprise:.6g}"), float(f"{left:.5g}"))

    # A reading says as much about the noise as the meters can see of it.
    seen = hours * (1 - unmeasured / variance)
    excess = min(remaining, _LARGEST_SIGMAS) ** 2 - 1
    rate = min(seen, 1) * max(3 / (state.hours_seen + _FIRST_NOISE_HOURS), 1 / _NOISE_MEMORY_HOURS)
    by_hour = list(state.noise_by_hour)
    own = by_hour[hour] * (1 + min(seen, 1) / _HOUR_MEMORY_DAYS * excess)
    by_hour[hour] = round(own ** (_HOUR_KEPT ** min(seen, 1)), 4)
    return ForecastState(
        time,
        state.size,
        state.modelled,
        max(state.noise * (1 + rate * excess), (_LEAST_NOISE * state.size) ** 2),
        learned,
        tuple(by_hour),
        sigmas,
        state.hours_seen + hours,
    )


def predict(
    state: ForecastState,
    calendar: Calendar,
    times: Sequence[datetime],
    hours: float,
) -> tuple[Floats, Floats]:
    """Return the mean of the `hours` from each time, and the standard deviation of its error."""
    means, variances = [], []
    for time in times:
        terms = _terms(state, calendar, time, hours)
        noise = state.noise * state.noise_by_hour[time.astimezone(calendar.zone).hour]
        means.append(_mean(terms))
        variances.append(noise * _variance(terms, hours))
    return np.array(means), np.sqrt(variances)


def usual(state: ForecastState, calendar: Calendar, time: datetime, hours: float) -> float:
    """Return the forecast without the terms that fade: what is usual at such a time."""
    mean, terms = state.terms[LEVEL][0], state.terms
    for name, _, weight in calendar_terms(calendar, time.timestamp(), hours):
        if name in terms:
            mean += weight * terms[name][0]
    return mean


def unseen_shares(state: ForecastState, calendar: Calendar, time: datetime) -> tuple[float, float]:
    """Say how far a time of day has never been read, and how far not on such a type of day."""
    of_any_day = of_its_type = 0.0
    for name, kind, weight in calendar_terms(calendar, time.timestamp() - 1800, 1.0):
        if kind is HOUR_OF_DAY_TYPE and name not in state.terms:
            of_its_type += weight
            of_any_day += weight * all(f"{one} {name[-2:]}" not in state.terms for one in DAY_TYPES)
    return of_any_day, of_its_type


def _terms(state: ForecastState, calendar: Calendar, time: datetime, hours: float) -> list[_Term]:
    """Return the terms of one step, as they are expected to be by then."""
    elapsed = abs(time.timestamp() - state.time.timestamp()) / 3600
    terms = []
    for name, kind in ALWAYS.items():
        mean, variance = state.terms.get(name, (0.0, kind.first_variance))
        kept = math.exp(-elapsed / kind.fades_in_hours)
        variance = kept**2 * variance + (1 - kept**2) * kind.first_variance
        variance += kind.variance_per_hour * elapsed
        terms.append(_Term(name, kind, 1.0, kept * mean, variance))
    for name, kind, weight in calendar_terms(calendar, time.timestamp(), hours):
        mean, variance = state.terms.get(name, (0.0, kind.first_variance))
        variance += kind.variance_per_hour * hours * weight
        terms.append(_Term(name, kind, weight, mean, variance))
    return terms


def _by_hour(terms: list[_Term]) -> dict[str, float]:
    """Return, for an hour's own term and that of its type of day, the sum of their variances.

    A reading shows their sum. Without the covariance, each would stay as free as before, and the
    second day would be believed as wholly as the first.
    """
    variances = {term.name: term.variance for term in terms}
    found = {}
    for term in terms:
        if term.kind is HOUR_OF_DAY_TYPE:
            hour = term.name[-2:]
            found[term.name] = found[hour] = term.variance + variances[hour]
    return found


def _mean(terms: list[_Term]) -> float:
    return sum(term.weight * term.mean for term in terms)


def _variance(terms: list[_Term], hours: float) -> float:
    return sum(term.weight**2 * term.variance for term in terms) + 1 / hours


def _allow_for_a_shift(
    state: ForecastState, terms: list[_Term], sigmas: float, variance: float, hours: float
) -> None:
    """Widen the terms that can explain a surprise which is too large to be noise."""
    if state.hours_seen < _FIRST_HOURS:
        level = terms[0]
        beyond = max(sigmas**2 - _OUTLIER_SIGMAS**2, 0)
        level.variance += beyond * variance
    elif sigmas * state.last_sigmas > 0:
        beyond = max(min(sigmas**2, state.last_sigmas**2) - _OUTLIER_SIGMAS**2, 0)
        for term in terms:
            term.variance += term.kind.share_of_a_shift * beyond * min(hours, 1)
