"""What each zone is expected to draw, from a corrected SCADA forecast or from mpcd's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import fmean

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.demand import demand_filter, own_forecast
from mpcd.feedback.demand.demand_filter import ExpectedDemand
from mpcd.feedback.demand.demand_shape import ramp_at, ramps
from mpcd.model.boundary_conditions import boundary_conditions, modelled_conditions, pattern_factors
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index, step_start, step_times
from mpcd.records.conditions import Conditions
from mpcd.records.learned import DemandFilter, Learned, Sample
from mpcd.site.schema import Site

_LEAST_SPIKE = 0.02  # of a step's demand, beyond what its ramp already covers
_MOST_PARTS = 60  # of a step, at which a fine pattern is looked at
_OWN_LEARNING_HOURS = 24.0  # mpcd's own forecast must have seen each hour of the day
_BLIND_AFTER_HOURS = 1.5  # without a sample, beyond one step: longer than any reporting interval


@dataclass(frozen=True, eq=False)
class ZoneStep:
    """One zone in the step of a reading, in L/s."""

    modelled: float
    forecast: float
    typical: float
    ramp: Floats
    """How far the forecast lies over its mean at the step's start, middle and end."""
    expected: ExpectedDemand
    is_learning: bool

    def at(self, share: float) -> float:
        return self.expected.at(ramp_at(self.ramp, share))


def covers(model: SiteModel, basis: Conditions, time: datetime) -> bool:
    step = step_index(model.site, basis.start, step_start(model.site, time))
    return basis.zone_demand_l_s.keys() == model.zones.keys() and all(
        0 <= step < len(series) for series in basis.zone_demand_l_s.values()
    )


def share_of_step(site: Site, time: datetime) -> float:
    return (time - step_start(site, time)).total_seconds() / site.horizon.step_s


def zone_steps(
    model: SiteModel, learned: Learned, basis: Conditions, time: datetime
) -> dict[str, ZoneStep]:
    """`basis` holds the forecasts, and must cover the time."""
    site, start = model.site, step_start(model.site, time)
    step, found = step_index(site, basis.start, start), {}
    modelled = modelled_conditions(model, start, 1).zone_demand_l_s
    for zone, series in basis.zone_demand_l_s.items():
        ramp, typical = ramps(series, site.horizon.step_s)[step], fmean(series)
        if site.control.forecast == "own":
            state = learned.forecasts.get(zone)
            (mean,), (error,) = own_forecast.expected(state, site, [start], modelled[zone])
            expected = ExpectedDemand(float(mean), float(error), 1.0)
            learning = state is None or state.hours_seen < _OWN_LEARNING_HOURS
        else:
            known, now = _filter(learned, zone, time), ramp_at(ramp, share_of_step(site, time))
            expected = demand_filter.expected(
                known, time, series[step], typical, site.horizon.tz, now
            )
            learning = demand_filter.is_learning(known)
        found[zone] = ZoneStep(modelled[zone][0], series[step], typical, ramp, expected, learning)
    return found


def forecast_horizon(
    model: SiteModel, learned: Learned, plain: Conditions, now: datetime
) -> Conditions:
    """Add each zone's correction, its error, and its course within the steps."""
    site = model.site
    times, spikes = step_times(site, plain.start, site.horizon.steps), _spikes(model, plain.start)
    forecasts, corrections, errors, profiles = {}, {}, {}, {}
    for zone, forecast in plain.zone_demand_l_s.items():
        if site.learns and site.control.forecast == "own":
            own = own_forecast.expected(learned.forecasts.get(zone), site, times, forecast)
            forecast = tuple(own[0].round(3).tolist())
            steps = [ExpectedDemand(*pair, 1.0) for pair in zip(forecast, own[1], strict=True)]
        elif site.learns:
            steps = _corrected(site, _filter(learned, zone, now), times, forecast, now)
        else:
            steps = [ExpectedDemand(mean, 0.0, 1.0) for mean in forecast]
        forecasts[zone] = forecast
        corrections[zone] = tuple(
            round(step.mean - mean, 3) for step, mean in zip(steps, forecast, strict=True)
        )
        errors[zone] = tuple(round(float(step.error), 3) for step in steps)
        elapsed = (now - plain.start).total_seconds() / site.horizon.step_s
        profiles[zone] = _profile(
            steps, ramps(forecast, site.horizon.step_s), spikes[zone], elapsed
        )
    return replace(
        plain,
        zone_demand_l_s=forecasts,
        demand_correction_l_s=corrections if site.learns else {},
        demand_error_l_s=errors if site.learns else {},
        zone_profile=profiles,
    )


def _corrected(
    site: Site,
    known: DemandFilter,
    times: Sequence[datetime],
    forecast: Sequence[float],
    now: datetime,
) -> list[ExpectedDemand]:
    step, typical = timedelta(seconds=site.horizon.step_s), fmean(forecast)
    unread_s = (now - known.time).total_seconds() - site.horizon.step_s
    blind_hours = max(unread_s / 3600 - _BLIND_AFTER_HOURS, 0)
    steepest = np.abs(ramps(forecast, site.horizon.step_s)).max(axis=1)
    found = []
    for time, mean, ramp in zip(times, forecast, steepest.tolist(), strict=True):
        # The error is greatest at the step's end, and the mean is that of what remains of it.
        end = time + step
        middle, last = (
            demand_filter.expected(known, when, mean, typical, site.horizon.tz, ramp, blind_hours)
            for when in (max(time, now) + (end - max(time, now)) / 2, end)
        )
        found.append(replace(middle, error=last.error))
    return found


def _profile(
    steps: Sequence[ExpectedDemand], ramp: Floats, spikes: Floats, elapsed: float
) -> tuple[float, ...]:
    """Return each step's demand at its start, twice within it and at its end, over its mean."""
    profile = np.ones((len(steps), 4))
    for k, (ratios, step) in enumerate(zip(profile, steps, strict=True)):
        shares = np.clip((0, 0.5, 0.5, 1), min(elapsed, 1) if k == 0 else 0, 1)
        if step.mean > 0:
            ratios[:] = [step.at(ramp_at(ramp[k], share)) / step.mean for share in shares]
        if spikes[k, 0] < ratios.min() - _LEAST_SPIKE:
            ratios[1] = spikes[k, 0]
        if spikes[k, 1] > ratios.max() + _LEAST_SPIKE:
            ratios[2] = spikes[k, 1]
    return tuple(profile.round(3).ravel().tolist())


def _spikes(model: SiteModel, start: datetime) -> dict[str, Floats]:
    """Return the least and most of the model's own demand in each step, over its mean there.

    A pattern that is finer than the steps knows of peaks that no forecast of means can show.
    """
    horizon, demands = model.site.horizon, model.demands
    load = boundary_conditions(model, Conditions(start), horizon.steps)
    parts = min(max(horizon.step_s // model.patterns.step_s, 1), _MOST_PARTS)
    seconds = np.arange(horizon.steps * parts) * horizon.step_s // parts
    factors, found = pattern_factors(model, load, seconds), {}
    for place, zone in enumerate(model.zones):
        own = load.zone_of_demand == place
        bases = np.bincount(demands.pattern[own], demands.base[own], factors.shape[1])
        flows = np.maximum(factors @ bases, 0).reshape(horizon.steps, parts) + 1e-9
        found[zone] = np.column_stack([flows.min(1), flows.max(1)]) / flows.mean(1, keepdims=True)
    return found


def with_samples(site: Site, learned: Learned, samples: Mapping[str, Sample]) -> Learned:
    """Hold a reading's samples until their step ends, and learn at once how large errors are."""
    filters, pending = dict(learned.filters), dict(learned.pending)
    known_burst = any(s.kind == "burst" and s.established for s in learned.suspects)
    for zone, sample in samples.items():
        known, last = _filter(learned, zone, sample.time), pending.get(zone)
        if last and sample.time < last.time:
            continue
        pending[zone] = sample
        if site.control.forecast != "own" and not known_burst:
            seconds = abs((sample.time - (last.time if last else known.time)).total_seconds())
            filters[zone] = demand_filter.scored(
                known, sample, min(seconds / 3600, 1), site.horizon.tz
            )
    return replace(learned, filters=filters, pending=pending)


def committed(site: Site, learned: Learned, before: datetime | None = None) -> Learned:
    """Fold in the samples from before a step's start, or for a plan all of them."""
    filters, forecasts, pending = dict(learned.filters), dict(learned.forecasts), {}
    for zone, sample in learned.pending.items():
        if before and sample.time >= before:
            pending[zone] = sample
        elif before and sample.doubtful:
            continue
        elif site.control.forecast == "own":
            start = step_start(site, sample.time)
            over_step = replace(sample, time=start, measured=sample.measured - sample.ramp)
            forecasts[zone] = own_forecast.learn(forecasts.get(zone), site, over_step)
        else:
            # A plan must supply a large surprise in full, although it may be an outlier.
            in_full = replace(sample, doubtful=before is None)
            filters[zone] = demand_filter.updated(_filter(learned, zone, sample.time), in_full)
    return replace(learned, filters=filters, forecasts=forecasts, pending=pending)


def _filter(learned: Learned, zone: str, time: datetime) -> DemandFilter:
    return learned.filters.get(zone) or demand_filter.untrained(time)
