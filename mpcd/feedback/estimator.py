"""Fold each reading into what is known. The daemon and the hindcast both run this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback import cancelling, learning, past, sensor_checks, tracking
from mpcd.feedback.channels import channels_of
from mpcd.feedback.corrections.corrected_model import corrected_model
from mpcd.feedback.corrections.findings import list_findings
from mpcd.feedback.corrections.fit import fit_corrections, with_setpoints
from mpcd.feedback.demand import own_forecast, zone_demand
from mpcd.feedback.demand.drift import term_fading, term_loadings
from mpcd.feedback.demand.older_state import upgrade_learned
from mpcd.feedback.events.alarms import field_alarms
from mpcd.feedback.events.hypotheses import sensor_of
from mpcd.feedback.events.reading import FieldReading, LinearReading, state_layout
from mpcd.feedback.events.tracker import EventTracker, track_events
from mpcd.feedback.learning import ZoneNow
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout, only, readings, sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.newton import State
from mpcd.records.actuators import PCV
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.corrections import Corrections
from mpcd.records.field import PressureEstimate, SensorState, Suspect
from mpcd.records.learned import Learned
from mpcd.records.run import Alarm

_REFITTED_HOURS = (0.25, 6.0)  # between fits: the time that the last one covers, within these
_UNFITTED_M = 5.0  # how far off a valve may be whose tag has just died or come back
_LEAST_HOURS = 1 / 60  # between readings, whatever their stamps say


@dataclass(frozen=True)
class FeedbackState:
    """All that is known. Each run logs it, so it survives a restart."""

    learned: Learned = field(default_factory=Learned)
    past: tuple[Observation, ...] = ()
    earlier: tuple[Observation, ...] = ()
    """Readings from before `past` that an earlier release kept, until they have been fitted."""

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return field_alarms(self.learned)


class Estimator:
    """Not for use by two threads, but its attributes may be read at any time."""

    def __init__(self, model: SiteModel, known: FeedbackState | None = None) -> None:
        self.model, self.known = model, known or FeedbackState()
        self.sensors: Mapping[str, SensorState] = {}
        """By tag, the latest reading beside what was expected of it."""
        self.estimate: PressureEstimate | None = None
        self._tracker: tuple[object, EventTracker] | None = None
        """With the drifts that it gave. Other drifts mean that `known` has been restored."""
        self._layout: tuple[Corrections | None, SensorLayout] | None = None
        self._last_read: Observation | None = None
        self._last_seen: datetime | None = None
        self._guess: State | None = None

    def take(self, basis: Conditions, seen: Observation, now: datetime | None = None) -> None:
        """Learn from one moment's valves and raw readings, of which there may be none.

        `basis` has the forecasts, and must cover that moment. `seen` needs no demands.
        """
        model, site, now = self.model, self.model.site, now or seen.instant
        learned = upgrade_learned(model, self.known.learned) if site.learns else Learned()
        learned = replace(
            learned, suspects=tuple(s for s in learned.suspects if past.fits(model, s))
        )
        reported, is_read = seen, site.learns and bool(past.read_tags(seen))
        seen = with_setpoints(learned.corrections, sensor_checks.mark_dead_valve_tags(seen))
        if learned.corrections and seen.pressure_m:
            unfitted = map(PCV.label, _unfitted_pcvs(learned.corrections, seen))
            seen = replace(
                seen, setting_error=dict.fromkeys(unfitted, _UNFITTED_M) | seen.setting_error
            )
        if is_read:
            learned, seen = self._read(learned, basis, seen)
        else:
            demands = zone_demand.expected_demands(model, learned, basis, seen.instant)
            seen = replace(seen, zone_demand_l_s=demands, pressure_m={}, flow_l_s={})
            seen = replace(seen, suspects=_network_faults(learned.suspects))
        spans = zone_demand.demand_spans(site, basis, seen, self._last_seen or seen.time)
        self._last_seen = seen.instant
        every = past.add_observation(self.known.past, replace(seen, demand_span_l_s=spans), now)
        recent = tuple(one for one in every if one.time >= every[-1].time - past.DAY)
        known = FeedbackState(learned, recent, self.known.earlier)
        if is_read:
            if cancelling.only_undoes_corrections(model, learned, seen, reported):
                known = _without_corrections(model, known)
                seen = replace(seen, pressure_m=reported.pressure_m, suspects=())
            known = self._refit_if_due(known, seen)
            problems = sensor_checks.sensor_problems(model, known.learned, reported)
            known = replace(known, learned=replace(known.learned, set_aside=problems))
        self.known = known

    def _read(
        self, learned: Learned, basis: Conditions, seen: Observation
    ) -> tuple[Learned, Observation]:
        """Return what is then learned, and the trusted readings with the demands they imply."""
        model, time, raw = self.model, seen.instant, readings(self.model, seen)
        is_sound = np.isfinite(raw) & ~sensor_checks.is_frozen(model, learned, raw)
        is_sound &= ~sensor_checks.is_far_off(model, learned)
        zones = learning.zones_now(model, learned, basis, time)
        reading = self._field_reading(learned, seen, zones, np.where(is_sound, raw, np.nan))

        is_current = self._tracker and self._tracker[0] is learned.drifts
        tracker = (
            self._tracker[1]
            if self._tracker and is_current
            else tracking.start_tracker(model, learned)
        )
        expected_l_s = reading.demand_l_s(
            tracker.states * state_layout(model).fading(reading.term_fading, reading.hours)[0]
        )
        tracker = tracking.allow_for_old_mismatch(tracker, reading, zones)
        tracker, zones = cancelling.follow_demand(tracker, reading, zones)
        tracker = track_events(cancelling.hear_blamed_loggers(tracker, reading), reading)
        tracker, learned = tracking.follow_operators(tracker, learned, basis, reading)
        linear, events = tracker.watching.linear, tracker.likeliest_events(model)
        assert linear is not None

        demand, measured = (
            reading.demand_l_s(tracker.states),
            learning.measured_zones(tracker, reading),
        )
        # Each sensor is expected to move by what it has no part in: a meter, by the forecast alone.
        unaided = np.where(
            reading.network.sensors.is_logger,
            linear.response.predicted,
            linear.expected(reading.forecast_l_s),
        )
        learned = sensor_checks.check_sensors(model, learned, raw, unaided, time, reading.hours)
        if not seen.setting_error:
            errors = learning.learn_sensor_errors(learned, reading, linear, tracker.states)
            learned = replace(learned, sensor_errors=errors)
            if not tracker.suspects and not basis.suspects:
                factor = learning.learn_margin_factor(learned, basis, reading, linear)
                learned = replace(learned, margin_factor=factor)
        blamed = set(map(sensor_of, (*events, *tracker.suspects)))
        is_trusted = is_sound & [tag not in blamed for tag in sensor_tags(model)]
        learned = replace(
            learned,
            suspects=tracker.suspects,
            drifts=learning.learn_drifts(zones, reading, tracker, measured),
            last_used=learned.last_used
            | dict.fromkeys(np.compress(is_trusted, sensor_tags(model)).tolist(), time),
        )
        if zone_demand.forecasts_itself(model.site):
            measured &= [all(one.zone != zone for one in events) for zone in model.zones]
            flows = learning.step_means(zones, reading, tracker.states, measured)
            learned = own_forecast.note_demands(learned, seen.time, flows)
            learned = own_forecast.learn_demands(model, learned, time)

        self._tracker, self._last_read, self._guess = (learned.drifts, tracker), seen, reading.guess
        self._show(
            raw,
            time,
            linear.expected(expected_l_s) + reading.level * reading.network.sensors.is_logger,
            learning.planned_readings(learned, basis, reading, linear)[1],
        )
        if is_sound.any():
            self.estimate = _pressure_estimate(reading, linear, _network_faults(events), demand)
        kept = only(model, _rounded(seen), is_trusted.tolist())
        demands = dict(zip(model.zones, demand.clip(0).round(3).tolist(), strict=True))
        return learned, replace(kept, zone_demand_l_s=demands, suspects=_network_faults(events))

    def _field_reading(
        self, learned: Learned, seen: Observation, zones: Sequence[ZoneNow], values: Floats
    ) -> FieldReading:
        model, corrections, last = self.model, learned.corrections, self._last_read or seen
        if not self._layout or self._layout[0] is not corrections:
            corrected = corrected_model(model, corrections) if corrections else model
            self._layout = corrections, SensorLayout(corrected, model)
        sensors, fitted = self._layout[1], corrections or Corrections(seen.instant)
        level, scale = (
            np.array([known.get(tag, np.nan) for tag in sensors.tags])
            for known in (fitted.level, fitted.scale)
        )
        # Until a logger's level has been fitted, nothing that it reads is news.
        values = np.where(sensors.is_logger & np.isnan(level), np.nan, values)
        elapsed = max((abs(seen.instant - zone.drift.time) for zone in zones), default=timedelta())
        hours = max(elapsed / timedelta(hours=1), _LEAST_HOURS)
        is_metered = channels_of(model, (True,) * len(values)).zones.sum(axis=0) > 0
        passing, drifting = learning.sensor_error_sizes(model, learned)
        return FieldReading(
            ObservedNetwork(sensors, seen),
            hours,
            values,
            np.nan_to_num(level),
            np.nan_to_num(scale),
            passing,
            drifting,
            fitted.hours,
            np.concatenate([zone.forecast.flow for zone in zones]),
            np.vstack([term_loadings(zone.drift, zone.forecast) for zone in zones]),
            np.vstack([term_fading(z.drift, z.forecast.flow, np.array([hours])) for z in zones]),
            may_burst=~is_metered | [zone.drift.balanced_among > 0 for zone in zones],
            is_first=all(zone.drift.measured is None for zone in zones) and not corrections,
            last_setpoint_m=np.array([last.setpoint_m[valve.link] for valve in model.site.pcv]),
            guess=self._guess,
        )

    def _refit_if_due(self, known: FeedbackState, seen: Observation) -> FeedbackState:
        """A fault in a valve or a pipe must not be learned as the model's own error."""
        model, learned, old = self.model, known.learned, known.learned.corrections
        is_new = not old or any(
            tag not in old.level for tag in past.read_tags(replace(seen, flow_l_s={}))
        )
        if old and not is_new:
            is_new = bool(seen.pressure_m and _unfitted_pcvs(old, seen))
            hours = abs(seen.instant - old.time) / timedelta(hours=1)
            is_due = hours >= np.clip(old.hours, *_REFITTED_HOURS)
            is_sound = all(s.kind == "burst" for s in _network_faults(learned.suspects))
            if not (is_new or (is_due and is_sound)):
                return known
        latest = replace(
            seen, setting_error={k: x for k, x in seen.setting_error.items() if x != _UNFITTED_M}
        )
        every = (
            *known.earlier,
            *(one for one in known.past if one.instant != seen.instant),
            latest,
        )
        read = [one for one in past.usable(model, every) if past.read_tags(one)]
        if not read:
            return known
        corrections = fit_corrections(model, read, old)
        learned = replace(learned, corrections=corrections)
        is_kept = (~sensor_checks.is_far_off(model, learned)).tolist()
        read, recent = ([only(model, one, is_kept) for one in each] for each in (read, known.past))
        if self._tracker:
            self._tracker = self._tracker[0], tracking.forget_misfit(self._tracker[1], model)
        findings = list_findings(model, corrections, read)
        return FeedbackState(replace(learned, findings=findings), tuple(recent))

    def _show(
        self,
        raw: Floats,
        time: datetime,
        expected: Floats,
        margins: Floats,
    ) -> None:
        columns = (array.round(3).tolist() for array in (raw, expected, margins))
        self.sensors = dict(self.sensors) | {
            tag: SensorState(tag, time, value, predicted, margin)
            for tag, value, predicted, margin in zip(sensor_tags(self.model), *columns, strict=True)
            if value == value
        }


def _without_corrections(model: SiteModel, known: FeedbackState) -> FeedbackState:
    """Fit the model afresh, without the readings from before the repair."""
    suspects = tuple(s for s in known.learned.suspects if s.kind not in cancelling.LIKE_CORRECTIONS)
    # Other drifts than its own make the filter start again from what is known.
    learned = replace(
        known.learned, corrections=None, suspects=suspects, drifts=dict(known.learned.drifts)
    )
    return FeedbackState(learned, tuple(replace(one, pressure_m={}) for one in known.past))


def _unfitted_pcvs(corrections: Corrections, seen: Observation) -> list[str]:
    """List the valves whose tags have died or come back since the last fit."""
    return [
        link
        for link in seen.setpoint_m
        if link
        not in (corrections.unread_setpoint_m if link in seen.unread_pcvs else corrections.droop_m)
    ]


def _network_faults(suspects: Sequence[Suspect]) -> tuple[Suspect, ...]:
    """Keep only what the hydraulics need of each."""
    return tuple(
        Suspect(one.kind, one.element, one.size, one.since, one.zone, established=True)
        for one in suspects
        if not sensor_of(one)
    )


def _pressure_estimate(
    reading: FieldReading, linear: LinearReading, faults: Sequence[Suspect], demand_l_s: Floats
) -> PressureEstimate:
    model = reading.model
    owed = model.elevation_m + model.min_pressure_m
    room = np.maximum(linear.response.solved.state.heads[: len(owed)] - owed, 0)
    if faults:
        sound, faulty = (
            reading.solve(these, demand_l_s).state.heads[: len(owed)] for these in ((), faults)
        )
        # A junction that would be short without the fault is owed only what it would have had.
        room = faulty - np.minimum(sound, owed)
        room = np.maximum(room, np.where(model.min_pressure_m > 0, -np.inf, 0))
    rooms = dict(zip(model.junctions, room.round(2).tolist(), strict=True))
    return PressureEstimate(reading.network.seen.instant, rooms)


def _rounded(seen: Observation) -> Observation:
    return replace(
        seen,
        pressure_m={junction: round(value, 3) for junction, value in seen.pressure_m.items()},
        flow_l_s={link: round(value, 3) for link, value in seen.flow_l_s.items()},
    )
