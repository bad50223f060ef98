"""What each zone is expected to draw: its forecast, SCADA's or mpcd's own, and its drift."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from statistics import fmean

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.demand import own_forecast
from mpcd.feedback.demand.demand_shape import (
    flow_at,
    modelled_spikes,
    ramp_at,
    ramp_span,
    ramps,
    step_profiles,
)
from mpcd.feedback.demand.drift import (
    ZoneForecast,
    expected_excess,
    first_drift,
    forecast_error,
    smoothness,
)
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index, step_start, step_times
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.learned import DemandDrift, Learned
from mpcd.records.schedule import Series
from mpcd.site.schema import Site

_LEAST_DEMAND = 0.05  # of the forecast
_BLIND_AFTER_HOURS = 1.5  # without a reading, beyond one step: longer than any reporting interval
_FADE_HOURS = 3.0  # for a correction that lowers demand, once no meter confirms it
_NEVER_HOURS = 1e6
_HOUR = timedelta(hours=1)


def covers(model: SiteModel, basis: Conditions, time: datetime) -> bool:
    step = step_index(model.site, basis.start, step_start(model.site, time))
    return basis.zone_demand_l_s.keys() == model.zones.keys() and all(
        0 <= step < len(series) for series in basis.zone_demand_l_s.values()
    )


def share_of_step(site: Site, time: datetime) -> float:
    return (time - step_start(site, time)).total_seconds() / site.horizon.step_s


def forecasts_itself(site: Site) -> bool:
    return site.learns and site.control.forecast == "own"


@lru_cache(64)
def ramps_of(series: Series, step_s: int) -> Floats:
    return ramps(series, step_s)


def zone_forecast(
    site: Site, learned: Learned, basis: Conditions, zone: str, times: Sequence[datetime]
) -> ZoneForecast:
    """Return the forecast in `basis` at some instants, running smoothly through its steps."""
    series, step_s = basis.zone_demand_l_s[zone], site.horizon.step_s
    steps = np.array([(time - basis.start).total_seconds() / step_s for time in times])
    ramp, half_hour = ramps_of(series, step_s), 1800 / step_s
    before, flow, after = flow_at(
        series, ramp, step_s, np.add.outer([-half_hour, 0, half_hour], steps)
    )
    means = np.take(series, steps.astype(np.intp), mode="clip")
    unseen = np.zeros((2, len(times)))
    if is_own := forecasts_itself(site):
        unseen = own_forecast.unseen_times(learned.forecasts.get(zone), site, times)
    return ZoneForecast(flow, flow - means, after - before, unseen[0], unseen[1], is_own)


def with_own_forecast(site: Site, learned: Learned, plain: Conditions) -> Conditions:
    """Put mpcd's own forecast in place of the model's demand, if the site asks for it."""
    if not forecasts_itself(site):
        return plain
    count = max(map(len, plain.zone_demand_l_s.values()), default=0)
    times = step_times(site, plain.start, count)
    forecasts = {
        zone: own_forecast.usual_demand(learned.forecasts.get(zone), site, times, modelled)
        for zone, modelled in plain.zone_demand_l_s.items()
    }
    return replace(plain, zone_demand_l_s=forecasts)


def expected_demands(
    model: SiteModel, learned: Learned, basis: Conditions, time: datetime
) -> dict[str, float]:
    """Return each zone's demand at a moment that has no reading."""
    found = {}
    for zone in model.zones:
        forecast = zone_forecast(model.site, learned, basis, zone, [time])
        flow = forecast.flow
        if drift := learned.drifts.get(zone):
            flow = flow + expected_excess(
                drift, forecast, np.array([abs(time - drift.time) / _HOUR])
            )
        found[zone] = round(max(float(flow[0]), 0), 3)
    return found


def demand_spans(
    site: Site, basis: Conditions, seen: Observation, since: datetime
) -> dict[str, tuple[float, float]]:
    """Return each zone's extremes of demand between two observations, within the later's step."""
    step, share, spans = (
        step_index(site, basis.start, seen.time),
        share_of_step(site, seen.instant),
        {},
    )
    first = share_of_step(site, min(max(since, seen.time), seen.instant))
    for zone, flow in seen.zone_demand_l_s.items():
        ramp = ramps_of(basis.zone_demand_l_s[zone], site.horizon.step_s)[step]
        low, high = (flow + end - ramp_at(ramp, share) for end in ramp_span(ramp, first, share))
        spans[zone] = (round(max(low, 0), 3), round(max(high, 0), 3))
    return spans


def forecast_horizon(
    model: SiteModel, learned: Learned, plain: Conditions, now: datetime, steps: int
) -> Conditions:
    """Add each zone's correction, its error, and its course within the first `steps` steps."""
    site, basis = model.site, with_own_forecast(model.site, learned, plain)
    spikes = modelled_spikes(model, plain.start, steps)
    elapsed = min((now - plain.start).total_seconds() / site.horizon.step_s, 1)
    corrections, errors, profiles = {}, {}, {}
    for zone, series in basis.zone_demand_l_s.items():
        forecast, ramp = np.array(series[:steps]), ramps_of(series, site.horizon.step_s)[:steps]
        mean = forecast
        if site.learns:
            drift = learned.drifts.get(zone) or first_drift(now, fmean(series))
            excess, error = _drift_ahead(site, learned, basis, zone, drift, now, steps)
            mean = np.maximum(forecast + excess, _LEAST_DEMAND * forecast)
            ramp = ramp * smoothness(drift)
            corrections[zone] = tuple((mean - forecast).round(3).tolist())
            errors[zone] = tuple(error.round(3).tolist())
        profiles[zone] = step_profiles(forecast, mean, ramp, spikes[zone], elapsed)
    return replace(
        basis, demand_correction_l_s=corrections, demand_error_l_s=errors, zone_profile=profiles
    )


def _drift_ahead(
    site: Site,
    learned: Learned,
    basis: Conditions,
    zone: str,
    drift: DemandDrift,
    now: datetime,
    steps: int,
) -> tuple[Floats, Floats]:
    """Return each step's excess over the forecast, and the standard error at the step's end."""
    step = timedelta(seconds=site.horizon.step_s)
    middles = [time + step / 2 for time in step_times(site, basis.start, steps)]
    forecast = zone_forecast(site, learned, basis, zone, middles)
    forecast = replace(forecast, flow=forecast.flow - forecast.ramp, ramp=0 * forecast.ramp)
    hours = np.array([max((middle - drift.time) / _HOUR, 0) for middle in middles])
    hours[0] = max(hours[0], (now - drift.time) / _HOUR + 0.1)
    excess = expected_excess(drift, forecast, np.maximum.accumulate(hours))

    unmeasured = (now - drift.measured) / _HOUR if drift.measured else _NEVER_HOURS
    blind_hours = unmeasured - step / _HOUR - _BLIND_AFTER_HOURS
    if drift.measured and blind_hours > 0:
        excess = np.maximum(excess, excess * np.exp(-blind_hours / _FADE_HOURS))
    to_ends = np.array([(middle + step / 2 - now) / _HOUR for middle in middles]) + unmeasured
    steepest = np.abs(ramps_of(basis.zone_demand_l_s[zone], site.horizon.step_s)).max(axis=1)
    error = forecast_error(drift, replace(forecast, ramp=steepest[:steps]), to_ends.clip(0))
    return excess, error
