"""Fold a reading into what is known, and put what is known into a plan's conditions."""

import math
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from statistics import fmean

from mpcd.feedback import demand_filter, events, own_forecast
from mpcd.feedback.sensor_faults import screen
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index, step_times
from mpcd.records import alarms, tags
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.learned import DemandFilter, Learned, Sample
from mpcd.records.run import Alarm
from mpcd.site.schema import Site

DAY = timedelta(days=1)
_OUTRAN_SIGMAS = 2.0


@dataclass(frozen=True)
class FeedbackState:
    learned: Learned = field(default_factory=Learned)
    past: tuple[Observation, ...] = ()

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return tuple(
            Alarm(code, f"{event.message}, so flushing is stopped.")
            for code, event in self.learned.events.items()
            if event.active
        )

    def with_observation(self, seen: Observation) -> "FeedbackState":
        """A step's latest observation stands for it. Later ones are from before a clock step."""
        kept = (old for old in self.past if seen.time - DAY <= old.time < seen.time)
        return replace(self, past=(*kept, seen))


def learn(
    model: SiteModel,
    known: FeedbackState,
    seen: Observation,
    typical_l_s: dict[str, float],
    now: datetime,
) -> FeedbackState:
    """`seen` holds the raw readings and the uncorrected forecast."""
    site = model.site
    if not site.learns:
        return replace(known, learned=Learned()).with_observation(seen)
    learned = _committed(site, known.learned, unless_at=seen.time)
    expected, errors = {}, {}
    for zone, forecast in seen.zone_demand_l_s.items():
        before = _filter(learned, zone, seen.time)
        (correction,), (errors[zone],) = demand_filter.predict(
            before, [seen.time], [forecast], typical_l_s[zone], _step_hours(site)
        )
        expected[zone] = forecast + float(correction)
    found = screen(model, replace(seen, zone_demand_l_s=expected), typical_l_s, learned.still, now)

    measured = found.seen.zone_demand_l_s
    excess = {zone: measured[zone] - expected[zone] for zone in expected}
    errors = {zone: math.hypot(errors[zone], found.error_l_s[zone]) for zone in errors}
    burst = learned.events.get(alarms.UNEXPLAINED_FLOW)
    # A wild logger may be telling the truth about a burst; a frozen one is not.
    heeded = {
        j: p for j, p in seen.pressure_m.items() if tags.logger_pressure(j) not in found.frozen
    }
    evidence = {
        alarms.UNEXPLAINED_FLOW: events.unexplained_flow(model, excess, errors, burst, now),
        alarms.LOW_PRESSURE: events.low_pressure(model, heeded, now),
    }
    lasts = timedelta(minutes=site.feedback.event_minutes)
    open_events = {
        code: event
        for code, new in evidence.items()
        if (event := events.followed(learned.events.get(code), new, now, lasts))
    }
    modelled = modelled_conditions(model, seen.time, 1).zone_demand_l_s
    samples = {
        zone: Sample(
            seen.time,
            modelled[zone][0],
            forecast,
            typical_l_s[zone],
            measured[zone],
            found.error_l_s[zone],
        )
        for zone, forecast in seen.zone_demand_l_s.items()
        if not evidence[alarms.UNEXPLAINED_FLOW]  # a burst says nothing about the forecast
    }
    learned = replace(
        learned, pending=samples, still=found.still, set_aside=found.set_aside, events=open_events
    )
    return replace(known, learned=_accepting_old_flow(learned, typical_l_s, now)).with_observation(
        found.seen
    )


def inform(model: SiteModel, known: FeedbackState, conditions: Conditions) -> Conditions:
    """Add the past, the corrections and their errors, and any stop to flushing."""
    site = model.site
    past = tuple(
        seen for seen in known.past if conditions.start - DAY <= seen.time <= conditions.start
    )
    if not site.learns:
        return replace(conditions, past=past)
    learned = _committed(site, known.learned)
    times = step_times(site, conditions.start, site.horizon.steps)
    burst = learned.events.get(alarms.UNEXPLAINED_FLOW)
    forecasts, corrections, errors = {}, {}, {}
    for zone, forecast in conditions.zone_demand_l_s.items():
        if site.control.forecast == "own":
            mean, error = own_forecast.expected(learned.forecasts.get(zone), site, times, forecast)
            forecast, correction = tuple(mean.round(3).tolist()), 0 * mean
        else:
            correction, error = demand_filter.predict(
                _filter(learned, zone, conditions.start),
                times,
                forecast,
                fmean(forecast),
                _step_hours(site),
            )
        if burst:  # until it ends, plans must supply it too
            correction += max(burst.excess_l_s.get(zone, 0), 0)
        forecasts[zone] = forecast
        corrections[zone], errors[zone] = (tuple(v.round(3).tolist()) for v in (correction, error))
    return replace(
        conditions,
        zone_demand_l_s=forecasts,
        demand_correction_l_s=corrections,
        demand_error_l_s=errors,
        no_flushing=bool(known.alarms),
        past=past,
    )


def outran(site: Site, learned: Learned, planned: Conditions) -> bool:
    """Tell whether the latest reading shows a zone well over the demand that was planned for."""
    for zone, sample in learned.pending.items():
        step = step_index(site, planned.start, sample.time)
        errors = planned.demand_error_l_s.get(zone, ())
        if 0 <= step < len(errors):
            expected = (
                planned.zone_demand_l_s[zone][step] + planned.demand_correction_l_s[zone][step]
            )
            if sample.measured - expected > _OUTRAN_SIGMAS * math.hypot(errors[step], sample.error):
                return True
    return False


def _committed(site: Site, learned: Learned, unless_at: datetime | None = None) -> Learned:
    """Fold the pending samples in, unless they are of the step that is being read again."""
    filters, forecasts = dict(learned.filters), dict(learned.forecasts)
    for zone, sample in learned.pending.items():
        if sample.time != unless_at:
            filters[zone] = demand_filter.update(
                _filter(learned, zone, sample.time), sample, _step_hours(site)
            )
            if site.control.forecast == "own":
                forecasts[zone] = own_forecast.learn(forecasts.get(zone), site, sample)
    return replace(learned, filters=filters, forecasts=forecasts, pending={})


def _accepting_old_flow(learned: Learned, typical_l_s: dict[str, float], now: datetime) -> Learned:
    """After a day, an unexplained flow becomes part of the expected demand."""
    burst = learned.events.get(alarms.UNEXPLAINED_FLOW)
    if burst is None or now - burst.since < DAY:
        return learned
    filters = learned.filters | {
        zone: demand_filter.with_leak(_filter(learned, zone, now), flow / typical_l_s[zone])
        for zone, flow in burst.excess_l_s.items()
        if typical_l_s.get(zone)
    }
    others = {code: event for code, event in learned.events.items() if event is not burst}
    return replace(learned, filters=filters, events=others)


def _filter(learned: Learned, zone: str, time: datetime) -> DemandFilter:
    return learned.filters.get(zone) or demand_filter.untrained(time)


def _step_hours(site: Site) -> float:
    return site.horizon.step_minutes / 60
