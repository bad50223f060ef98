"""mpcd's own forecast of a zone: the forecaster, started from the model and fed by the meters."""

from collections.abc import Sequence
from datetime import datetime
from statistics import fmean

import numpy as np

from mpcd.arrays import Floats
from mpcd.forecast.forecaster import ForecastState, predict, untrained, updated
from mpcd.forecast.terms import Calendar
from mpcd.records.learned import Sample
from mpcd.site.schema import Site

# Margins and alarms take an error to be normal. Real demand passes 3 standard errors in about 1.5%
# of hours, ten times as often as that would.
_LONG_TAILS = 1.5
_LEAST_DEMAND = 0.02  # of the model's: a zone with no demand could not be scaled up again


def calendar_of(site: Site) -> Calendar:
    return Calendar(site.horizon.tz, frozenset(site.control.holidays))


def learn(state: ForecastState | None, site: Site, sample: Sample) -> ForecastState:
    """Fold in one step's demand."""
    return updated(
        state or untrained(sample.time, sample.typical, modelled=True),
        calendar_of(site),
        sample.time,
        site.horizon.step_minutes / 60,
        sample.measured,
        sample.error,
        sample.modelled,
    )


def expected(
    state: ForecastState | None, site: Site, times: Sequence[datetime], modelled: Sequence[float]
) -> tuple[Floats, Floats]:
    """Return each step's demand and the standard deviation of its error, in L/s."""
    if not any(modelled):  # the model has no customer to give a demand to
        return np.zeros(len(times)), np.zeros(len(times))
    state = state or untrained(times[0], fmean(modelled), modelled=True)
    hours = site.horizon.step_minutes / 60
    mean, error = predict(state, calendar_of(site), times, hours, modelled)
    return np.maximum(mean, _LEAST_DEMAND * np.array(modelled)), _LONG_TAILS * error
