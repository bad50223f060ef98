"""mpcd's own forecast of a zone: the forecaster, started from the model and fed by the meters.

It learns each step some hours late. A burst has shown itself by then, and is left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from mpcd.arrays import Floats
from mpcd.forecast.forecaster import ForecastState, from_pattern, unseen_shares, updated, usual
from mpcd.forecast.terms import Calendar
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_times, time_zero
from mpcd.records.learned import Learned, StepMean
from mpcd.site.schema import Site

_LEARNED_AFTER = timedelta(hours=6)
_LIKELY = 0.5  # the probability of a burst, from which demand is not learned
_LEAST_DEMAND = 0.02  # of the model's: a zone with no demand could not be scaled up again
_WEEK_S = 7 * 86_400


def calendar_of(site: Site) -> Calendar:
    return Calendar(site.horizon.tz, frozenset(site.control.holidays))


def usual_demand(
    state: ForecastState | None, site: Site, times: Sequence[datetime], modelled: Sequence[float]
) -> tuple[float, ...]:
    """Return each step's forecast in L/s: the model's, until something has been learned."""
    if state is None:
        return tuple(modelled)
    calendar, hours = calendar_of(site), site.horizon.step_minutes / 60
    return tuple(
        round(max(usual(state, calendar, time, hours), _LEAST_DEMAND * least), 3) if least else 0.0
        for time, least in zip(times, modelled, strict=True)
    )


def unseen_times(state: ForecastState | None, site: Site, times: Sequence[datetime]) -> Floats:
    """Return how far each time of day is unread, and how far on its type of day, as two rows."""
    if state is None:
        return np.ones((2, len(times)))
    calendar = calendar_of(site)
    return np.array([unseen_shares(state, calendar, time) for time in times]).T


def note_demands(
    learned: Learned, step: datetime, flows: Mapping[str, tuple[float, float]]
) -> Learned:
    """Add what one reading says of each zone's mean over its step, with that reading's weight."""
    unlearned = dict(learned.unlearned)
    for zone, (flow, weight) in flows.items():
        others = [mean for mean in unlearned.get(zone, ()) if mean.time != step]
        old = next((m for m in unlearned.get(zone, ()) if m.time == step), StepMean(step, 0, 0))
        total = old.weight + weight
        new = StepMean(
            step, round(old.flow_l_s + (flow - old.flow_l_s) * weight / total, 3), round(total, 4)
        )
        unlearned[zone] = (*others, new)
    return replace(learned, unlearned=unlearned)


def learn_demands(model: SiteModel, learned: Learned, now: datetime | None) -> Learned:
    """Teach the forecaster the steps that are old enough; with no `now`, all of them."""
    site, forecasts, unlearned = model.site, dict(learned.forecasts), {}
    calendar, step = calendar_of(site), timedelta(seconds=site.horizon.step_s)
    for zone, means in learned.unlearned.items():
        due = [m for m in means if now is None or abs(now - m.time) >= _LEARNED_AFTER + step]
        unlearned[zone] = tuple(mean for mean in means if mean not in due) if due else means
        doubts = [s for s in learned.suspects if s.zone == zone and (s.probability or 0) >= _LIKELY]
        for mean in due if zone in model.zones else ():
            state = forecasts.get(zone) or from_pattern(mean.time, modelled_day(model)[zone])
            if all(mean.time + step <= suspect.since for suspect in doubts):
                hours = site.horizon.step_minutes / 60
                forecasts[zone] = updated(state, calendar, mean.time, hours, mean.flow_l_s)
    return replace(learned, forecasts=forecasts, unlearned=unlearned)


@lru_cache(4)
def modelled_day(model: SiteModel) -> dict[str, tuple[float, ...]]:
    """Return each zone's demand by local hour, as the mean of the model's week."""
    horizon, start = model.site.horizon, time_zero(model)
    steps, half = _WEEK_S // horizon.step_s, timedelta(seconds=horizon.step_s / 2)
    middles = [(t + half).astimezone(horizon.tz) for t in step_times(model.site, start, steps)]
    hours = np.array([middle.hour + middle.minute / 60 for middle in middles])
    read = np.unique(hours.astype(int))

    def by_hour(values: Sequence[float] | Floats) -> list[float]:
        return [float(np.mean(np.compress(hours.astype(int) == hour, values))) for hour in read]

    return {
        zone: tuple(
            np.interp(np.arange(24) + 0.5, by_hour(hours), by_hour(flows), period=24).tolist()
        )
        for zone, flows in modelled_conditions(model, start, steps).zone_demand_l_s.items()
    }
