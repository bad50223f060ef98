"""How a zone's demand strays from its forecast: a sum of terms, each fading at its own pace.

A term is a standard normal variable times a loading in L/s. The filter of events tracks the terms,
and plans carry them forward.
"""

import math
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.error_size import split_size
from mpcd.records.learned import DemandDrift, ErrorSize


@dataclass(frozen=True)
class DriftTerm:
    name: str
    hours: float
    """Its correlation time."""
    shared: float = 0.0
    """Its correlation between zones. Weather and holidays move them all."""


TERMS = (
    DriftTerm("passing", 0.001),
    DriftTerm("minutes", 0.4, 0.3),
    DriftTerm("hours", 3.0, 0.5),
    DriftTerm("days", 48.0, 0.5),
    DriftTerm("daytime", 24.0, 0.75),  # a holiday or a hot day, which leaves the night alone
    DriftTerm("timing", 3.0, 0.8),  # a late morning
    DriftTerm("unseen", 8.0, 0.4),  # a time that mpcd's own forecast has never read
    DriftTerm("steps", 480.0),  # demand that holds through each step, and then jumps
    DriftTerm("bias", 480.0),
    DriftTerm("leak", 480.0),
)
PASSING, MINUTES, HOURS, DAYS, DAYTIME, TIMING, UNSEEN, STEPS, BIAS, LEAK = range(len(TERMS))
LASTING = [STEPS, BIAS, LEAK]
"""These wander, but do not return to the forecast."""
SETTLING = [BIAS, LEAK]
"""A trouble can be taken for these, so a slow copy of them is kept to go back to."""

_SETTLES_A_DAY = 1.0  # standard deviations: a day's trouble moves the copy less than demand strays
_HOURS = np.array([term.hours for term in TERMS])
_DRIFT_SHARES = np.sqrt([0.1, 0.7, 0.2])  # of the learned drift: minutes, hours and days
_FIRST_ERROR = ErrorSize(total=0.12**2, passing=0.05**2)
_LEAST_DRIFT = 0.03  # of the demand
_STEADY_SHARE = 0.25  # of an error's size, which does not fall with the demand at night
_DAYTIME_ERROR = 0.2  # of the demand above the night's
_NIGHT_DEMAND, _STILL_NIGHT = 0.4, 0.6  # of the daily mean
_NEW_DAY_HOURS = 0.7  # at night, one day's type gives way to the next this quickly
_TIMING_HOURS = 0.3
_UNSEEN_HOUR, _UNSEEN_DAY_TYPE = 0.5, 0.15  # of the demand, for telling it from a burst
_PLANNED_UNSEEN = 0.15  # the same for a plan, which the next hour's readings will correct
_STEPS_ERROR = 0.5  # of the ramp within a step
_LASTING_ERROR = 0.05  # of the demand
_COUNTED_SIGMAS = 1.0
_RAMP_ERROR = 0.1  # of the ramp, whose true shape is not known


@dataclass(frozen=True, eq=False)
class ZoneForecast:
    """One zone's forecast at some times, in L/s."""

    flow: Floats
    ramp: Floats
    """The part of `flow` that lies over its step's mean."""
    slope: Floats
    """Per hour."""
    unseen_hour: Floats
    """With `unseen_day_type`, from 0 to 1: how far mpcd's own forecast is still a guess."""
    unseen_day_type: Floats
    is_own: bool


def first_drift(time: datetime, typical_l_s: float) -> DemandDrift:
    return DemandDrift(time, typical_l_s, _FIRST_ERROR, (0.0,) * len(TERMS))


def error_scale(drift: DemandDrift, flow: Floats) -> Floats:
    """Return the flow that errors are a share of."""
    scale: Floats = (1 - _STEADY_SHARE) * np.maximum(flow, 0) + _STEADY_SHARE * drift.typical_l_s
    return scale + 1e-6


def term_loadings(drift: DemandDrift, forecast: ZoneForecast) -> Floats:
    """Return the flow that one standard deviation of each term adds, as [time, term]."""
    scale, typical = error_scale(drift, forecast.flow), drift.typical_l_s
    passing, drifting = split_size(drift.error, _LEAST_DRIFT)
    found = np.zeros((len(scale), len(TERMS)))
    found[:, PASSING] = passing * scale
    found[:, MINUTES : DAYS + 1] = drifting * scale[:, None] * _DRIFT_SHARES
    found[:, DAYTIME] = _DAYTIME_ERROR * np.maximum(forecast.flow - _NIGHT_DEMAND * typical, 0)
    found[:, TIMING] = _TIMING_HOURS * forecast.slope
    unseen = forecast.unseen_hour * _UNSEEN_HOUR**2 + forecast.unseen_day_type * _UNSEEN_DAY_TYPE**2
    found[:, UNSEEN] = np.sqrt(unseen) * scale
    found[:, STEPS] = _STEPS_ERROR * forecast.ramp
    # mpcd's own forecast has the model's bias only until it has read that time of day.
    found[:, BIAS] = (
        _LASTING_ERROR * forecast.flow * (forecast.unseen_hour if forecast.is_own else 1)
    )
    found[:, LEAK] = _LASTING_ERROR * typical + 1e-6
    return found


def lasting_term(share: float) -> float:
    """Return the bias or the leak that adds this share of the demand."""
    return share / _LASTING_ERROR


def settle(drift: DemandDrift, hours: float) -> DemandDrift:
    """Move the settled terms towards those that stand."""
    most = _SETTLES_A_DAY * hours / 24
    step = np.clip(np.take(drift.terms, SETTLING) - drift.settled, -most, most)
    return replace(drift, settled=tuple((drift.settled + step).round(5).tolist()))


def smoothness(drift: DemandDrift) -> float:
    """Return 1 where demand ramps through each step, and 0 where it holds and then jumps."""
    return min(max(1 + _STEPS_ERROR * drift.terms[STEPS], 0), 1)


def term_fading(drift: DemandDrift, flow: Floats, hours: Floats) -> Floats:
    """Return the exponent by which each term fades over these spans, as [time, term]."""
    fading: Floats = hours[:, None] / _HOURS
    at_night = flow < _STILL_NIGHT * drift.typical_l_s
    fading[at_night, DAYTIME] = hours[at_night] / _NEW_DAY_HOURS
    return fading


def expected_excess(drift: DemandDrift, forecast: ZoneForecast, hours: Floats) -> Floats:
    """Return demand less forecast, at these increasing hours after the last reading."""
    fading = term_fading(drift, forecast.flow, np.diff(hours, prepend=0)).cumsum(axis=0)
    fading[:, LASTING] = 0
    # A late morning comes all the same, so an unusual fall in demand is not counted on to last.
    terms = np.array(drift.terms)
    terms[: TIMING + 1] = np.maximum(terms[: TIMING + 1], -_COUNTED_SIGMAS)
    terms[TIMING] = min(terms[TIMING], _COUNTED_SIGMAS)
    excess: Floats = (term_loadings(drift, forecast) * np.exp(-fading)) @ terms
    return excess


def forecast_error(drift: DemandDrift, forecast: ZoneForecast, hours: Floats) -> Floats:
    """Return the standard error of demand, these hours after it was last measured."""
    passing, drifting = split_size(drift.error, _LEAST_DRIFT)
    forgotten = 1 - np.exp(-2 * hours[:, None] / _HOURS)
    variance = passing**2 + drifting**2 * forgotten[:, MINUTES : DAYS + 1] @ _DRIFT_SHARES**2
    # The first hours cannot tell a lasting bias from a drift.
    unlearned = math.exp(-drift.error.hours_seen / _HOURS[UNSEEN]) * _LASTING_ERROR**2
    variance += (unlearned + forecast.unseen_day_type * _PLANNED_UNSEEN**2) * forgotten[:, UNSEEN]
    scale = error_scale(drift, forecast.flow)
    error: Floats = np.sqrt(variance * scale**2 + (_RAMP_ERROR * forecast.ramp) ** 2)
    return error
