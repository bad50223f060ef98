"""What one reading teaches about each zone's demand, each sensor's errors, and the margins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import NormalDist, fmean

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.feedback.channels import Channels
from mpcd.feedback.corrections.coverage import adapt_margin_factor
from mpcd.feedback.demand import drift as terms
from mpcd.feedback.demand.drift import ZoneForecast
from mpcd.feedback.demand.zone_demand import zone_forecast
from mpcd.feedback.error_size import LARGEST_SIGMAS, learn_size, split_size
from mpcd.feedback.events.hypotheses import LOGGER_ERROR_M
from mpcd.feedback.events.reading import FieldReading, LinearReading, state_layout
from mpcd.feedback.events.tracker import EventTracker
from mpcd.feedback.sensor_model import LOGGER_NOISE_M
from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index
from mpcd.records.conditions import Conditions
from mpcd.records.learned import DemandDrift, ErrorSize, Learned

_FIRST_SENSOR_ERROR = ErrorSize(total=0.3**2, passing=0.1**2)  # in m or L/s
_MEASURED = 0.25  # readings that leave less than this share of a zone's variance have measured it
_LONGEST_HOURS = 1.0  # that one reading stands for


@dataclass(frozen=True, eq=False)
class ZoneNow:
    """One zone at the time of a reading."""

    drift: DemandDrift
    forecast: ZoneForecast


def zones_now(
    model: SiteModel, learned: Learned, basis: Conditions, time: datetime
) -> Sequence[ZoneNow]:
    horizon, found = model.site.horizon, []
    for zone in model.zones:
        series = basis.zone_demand_l_s[zone]
        drift = learned.drifts.get(zone) or terms.first_drift(time, fmean(series))
        # A horizon that is shorter than a day knows only part of it.
        share = (
            1.0 if len(series) * horizon.step_s >= 86_400 else abs(time - drift.time) / timedelta(1)
        )
        typical = drift.typical_l_s + min(share, 1) * (fmean(series) - drift.typical_l_s)
        drift = replace(drift, typical_l_s=round(typical, 4))
        found.append(ZoneNow(drift, zone_forecast(model.site, learned, basis, zone, [time])))
    return found


def sensor_error_sizes(model: SiteModel, learned: Learned) -> Floats:
    """Return each sensor's passing and drifting standard errors, as two rows."""
    sizes = (learned.sensor_errors.get(tag, _FIRST_SENSOR_ERROR) for tag in sensor_tags(model))
    return np.array([split_size(size, LOGGER_NOISE_M) for size in sizes]).T


def balance_sizes(channels: Channels) -> Ints:
    """Return how many zones each zone's balance covers; 0 if it is in none."""
    sizes: Ints = channels.zones.sum(axis=1) @ channels.zones
    return sizes


def measured_zones(tracker: EventTracker, reading: FieldReading) -> Bools:
    """Mark the zones whose demand this reading has shown."""
    layout, loadings = state_layout(reading.model), reading.term_loadings
    covariance = tracker.watching.belief.covariance[layout.demand, layout.demand]
    blocks = covariance.reshape(*loadings.shape, *loadings.shape)
    left = np.einsum("zi,zizj,zj->z", loadings, blocks, loadings)
    assert tracker.watching.linear is not None
    is_alone = balance_sizes(tracker.watching.linear.channels) == 1
    measured: Bools = is_alone | (
        left < _MEASURED * (loadings[:, : terms.DAYS + 1] ** 2).sum(axis=1)
    )
    return measured


def learn_drifts(
    zones: Sequence[ZoneNow], reading: FieldReading, tracker: EventTracker, measured: Bools
) -> dict[str, DemandDrift]:
    model, time, found = reading.model, reading.network.seen.instant, {}
    likeliest, planned = map(
        state_layout(model).terms, (tracker.states, tracker.planned_states(model))
    )
    assert tracker.watching.linear is not None
    sizes = balance_sizes(tracker.watching.linear.channels)
    for k, (name, zone) in enumerate(zip(model.zones, zones, strict=True)):
        drift = replace(zone.drift, time=time, terms=tuple(planned[k].round(3).tolist()))
        if 0 < sizes[k] < (drift.balanced_among or np.inf):
            drift = replace(drift, balanced_among=int(sizes[k]))
        if measured[k]:
            flows = reading.term_loadings[k] * likeliest[k]
            error = (flows.sum() - flows[terms.LASTING].sum()) / terms.error_scale(
                drift, zone.forecast.flow
            )
            size = learn_size(drift.error, float(error[0]), min(reading.hours, _LONGEST_HOURS))
            # A forecast that is still a guess says nothing of the errors that it will have.
            if zone.forecast.unseen_day_type[0] > 0.5:
                size = replace(size, total=drift.error.total)
            drift = replace(
                terms.settle(drift, min(reading.hours, _LONGEST_HOURS)),
                error=size,
                measured=time,
                excess_l_s=round(float(reading.term_loadings[k] @ planned[k]), 3),
            )
        found[name] = drift
    return found


def step_means(
    zones: Sequence[ZoneNow], reading: FieldReading, states: Floats, measured: Bools
) -> dict[str, tuple[float, float]]:
    """Return what a reading says of each measured zone's mean over the step, and its weight.

    One that was taken on a steep ramp counts for less, since the ramp's true shape is not known.
    """
    loadings, own = reading.term_loadings, state_layout(reading.model).terms(states)
    ramp = np.concatenate([zone.forecast.ramp for zone in zones])
    means = reading.demand_l_s(states) - ramp - (loadings * own)[:, terms.STEPS]
    weights = np.maximum(
        1 / (1 + (loadings[:, terms.STEPS] / loadings[:, terms.PASSING]) ** 2), 0.01
    )
    found = zip(reading.model.zones, means.tolist(), weights.tolist(), measured, strict=True)
    return {zone: (mean, weight) for zone, mean, weight, is_measured in found if is_measured}


def learn_sensor_errors(
    learned: Learned, reading: FieldReading, linear: LinearReading, states: Floats
) -> dict[str, ErrorSize]:
    """Only for a reading whose valves were sure.

    Neither a fault nor what a false event leaves is an ordinary error. If it were learned as one,
    nothing that the sensor read afterwards would count.
    """
    sensors, demand = reading.network.sensors, state_layout(reading.model).demand
    singles, zones = linear.channels.singles, len(linear.channels.zones)
    errors = (linear.residual - linear.loading[:, demand] @ states[demand])[zones:]
    if faults := [one for one in linear.events if one.kind != "burst"]:
        bursts = [one for one in linear.events if one not in faults]
        sound = sensors.read(reading.solve(bursts, linear.demand_l_s).state)
        without = errors + (linear.response.predicted - sound)[singles]
        errors = np.where(np.abs(without) < np.abs(errors), without, errors)
    hours, sizes = min(reading.hours, _LONGEST_HOURS), dict(learned.sensor_errors)
    for sensor, error in zip(singles.tolist(), errors.tolist(), strict=True):
        old = sizes.get(sensors.tags[sensor], _FIRST_SENSOR_ERROR)
        is_fault = abs(error) > LOGGER_ERROR_M[0] + LARGEST_SIGMAS * old.total**0.5
        if not (sensors.is_logger[sensor] and is_fault):
            sizes[sensors.tags[sensor]] = learn_size(old, error, hours)
    return sizes


def planned_readings(
    learned: Learned, basis: Conditions, reading: FieldReading, linear: LinearReading
) -> tuple[Floats, Floats]:
    """Return what the last cycle would have expected of each sensor, and the margin for that."""
    model = reading.model
    step = step_index(model.site, basis.start, reading.network.seen.time)
    correction, error = (
        np.array([sum(series.get(zone, ())[step:][:1]) for zone in model.zones])
        for series in (basis.demand_correction_l_s, basis.demand_error_l_s)
    )
    expected = linear.expected(reading.forecast_l_s + correction)
    expected += reading.level * reading.network.sensors.is_logger
    misfits = learned.corrections.misfit_m if learned.corrections else {}
    misfit = np.hypot([misfits.get(tag, 0.0) for tag in sensor_tags(model)], LOGGER_NOISE_M)
    spread = np.hypot(np.linalg.norm(linear.by_zone * error, axis=1), misfit)
    sigmas = learned.margin_factor * NormalDist().inv_cdf(model.site.feedback.confidence)
    return expected, sigmas * spread


def learn_margin_factor(
    learned: Learned, basis: Conditions, reading: FieldReading, linear: LinearReading
) -> float:
    site, loggers = reading.model.site, reading.network.sensors.is_logger & linear.is_used
    if not loggers.any() or not basis.demand_error_l_s:
        return learned.margin_factor
    expected, margin = planned_readings(learned, basis, reading, linear)
    missed = float(np.mean((reading.values < expected - margin)[loggers]))
    hours = min(reading.hours, _LONGEST_HOURS)
    record_hours = max((size.hours_seen for size in learned.sensor_errors.values()), default=0)
    return adapt_margin_factor(
        learned.margin_factor, missed, hours, site.feedback.confidence, record_hours + hours
    )
