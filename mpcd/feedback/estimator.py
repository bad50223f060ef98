"""Fold each reading into what is known. The daemon and the hindcast both run this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from statistics import NormalDist

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback import past
from mpcd.feedback.calibration import Calibration, calibrate
from mpcd.feedback.demand import zone_demand
from mpcd.feedback.demand.demand_shape import ramp_at, ramp_span
from mpcd.feedback.demand.zone_demand import ZoneStep, share_of_step
from mpcd.feedback.diagnosis import frozen, misfits
from mpcd.feedback.diagnosis.alarms import field_alarms, misreading
from mpcd.feedback.diagnosis.fit import ReadingFit, ReadingSet, sensor_of
from mpcd.feedback.diagnosis.suspects import Diagnosis, diagnose
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout, only, readings, sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.field import PressureEstimate, SensorState
from mpcd.records.learned import Learned, Sample
from mpcd.records.run import Alarm

_SILENT_AFTER = timedelta(minutes=90)  # longer than any ordinary reporting interval
_RECALIBRATED_EVERY = timedelta(hours=1)
_FIRST_CALIBRATIONS = 4  # with so few observations, each new one is worth a calibration
_UNSEEN = 0.95  # readings that leave this share of a zone's variance say nothing of it


@dataclass(frozen=True)
class FeedbackState:
    """All that is known. Each run logs it, so it survives a restart."""

    learned: Learned = field(default_factory=Learned)
    past: tuple[Observation, ...] = ()
    earlier: tuple[Observation, ...] = ()
    """From before `past`, of sensors that have said little since."""

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        return field_alarms(self.learned)


def silent_hours(model: SiteModel, learned: Learned, now: datetime) -> dict[str, float]:
    """Say how long each sensor that once was in use has been overdue."""
    ages = {
        tag: now - learned.last_used.get(tag, now) - _SILENT_AFTER for tag in sensor_tags(model)
    }
    return {
        tag: round(age / timedelta(hours=1), 2) for tag, age in ages.items() if age > timedelta()
    }


def with_history(
    model: SiteModel, known: FeedbackState, plain: Conditions, now: datetime
) -> Conditions:
    """Add all that a calibration is made from."""
    return replace(
        plain,
        past=tuple(s for s in known.past if plain.start - past.DAY <= s.time <= plain.start),
        earlier_readings=known.earlier,
        suspects=tuple(s for s in known.learned.suspects if s.established and past.fits(model, s)),
        silent_hours=silent_hours(model, known.learned, now),
    )


class Estimator:
    """Not for use by two threads, but its attributes may be read at any time."""

    def __init__(self, model: SiteModel, known: FeedbackState | None = None) -> None:
        self.model, self.known = model, known or FeedbackState()
        self.sensors: Mapping[str, SensorState] = {}
        """By tag, the latest reading beside what was expected of it."""
        self.estimate: PressureEstimate | None = None
        self._calibrated: tuple[datetime, Calibration, SensorLayout] | None = None
        self._last_read: datetime | None = None
        self._last_seen: datetime | None = None

    def calibration(self, now: datetime) -> Calibration:
        """Return the corrected model, which is made anew each hour."""
        return self._calibrate(now)[0]

    def take(self, basis: Conditions, seen: Observation, now: datetime | None = None) -> None:
        """Learn from one moment's valves and raw readings, of which there may be none.

        `basis` has the forecasts, and must cover that moment. `seen` needs no demands.
        """
        model, site, now = self.model, self.model.site, now or seen.instant
        learned = self.known.learned if site.learns else Learned()
        suspects = tuple(s for s in learned.suspects if past.fits(model, s))
        learned = replace(learned, suspects=suspects, events={})
        learned = zone_demand.committed(site, learned, before=seen.time)
        if site.learns and past.read_tags(seen):
            zones = zone_demand.zone_steps(model, learned, basis, seen.instant)
            learned, seen = self._read(learned, zones, _at_expected(model, zones, seen))
        else:
            latest = zone_demand.committed(site, learned)
            zones = zone_demand.zone_steps(model, latest, basis, seen.instant)
            seen = replace(_at_expected(model, zones, seen), pressure_m={}, flow_l_s={})
        faults = tuple(s for s in learned.suspects if s.established and not sensor_of(s))
        seen = replace(seen, suspects=faults, demand_span_l_s=self._spans(zones, seen))
        self.known = _remembering(model, replace(self.known, learned=learned), seen, now)

    def _read(
        self, learned: Learned, zones: Mapping[str, ZoneStep], seen: Observation
    ) -> tuple[Learned, Observation]:
        """Return what is then learned, and the trusted readings with the demands they imply."""
        model, time = self.model, seen.instant
        calibration, sensors = self._calibrate(time)
        network, raw = ObservedNetwork(sensors, seen), readings(model, seen)
        planned_for = [s for s in learned.suspects if s.established]
        expected = sensors.read(network.solve(network.demand_l_s, planned_for).state)
        expected += calibration.levels
        values = {t: (x, e) for t, x, e in zip(sensors.tags, raw, expected, strict=True) if x == x}
        still = {tag: learned.still[tag] for tag in sensors.tags if tag in learned.still} | {
            tag: frozen.followed(learned.still.get(tag), float(value), float(predicted), time)
            for tag, (value, predicted) in values.items()
        }
        moving = [t in values and not frozen.should_have_moved(t, still[t]) for t in sensors.tags]
        steps = [zones[zone] for zone in model.zones]
        reading_set = ReadingSet(
            network,
            calibration,
            np.where(moving, raw - calibration.levels, np.nan),
            network.demand_l_s,
            np.array([step.expected.error for step in steps]),
            np.array([step.is_learning for step in steps]),
            misfits.misfit_variances(sensors, learned.misfits, any(s.is_learning for s in steps)),
        )
        elapsed = abs(time - (self._last_read or time))
        found = diagnose(reading_set, learned.suspects, elapsed)
        if not found.suspects and not found.after.suspects:
            usual = misfits.with_misfits(learned.misfits, reading_set, found.after, elapsed)
            learned = replace(learned, misfits=usual)
        self._last_read = time
        self._show(seen, raw, expected, found.before)
        if any(moving):
            self.estimate = _pressure_estimate(network, found)

        wrong = {tag: s for s in found.suspects if (tag := sensor_of(s))}
        trusted = [
            used and tag not in wrong for tag, used in zip(sensors.tags, moving, strict=True)
        ]
        set_aside = {tag: misreading(s) for tag, s in wrong.items() if s.confirmed}
        learned = replace(
            learned,
            suspects=found.suspects,
            still=still,
            set_aside=set_aside | frozen.frozen_sensors(still, time),
            last_used=learned.last_used
            | {tag: time for tag, used in zip(sensors.tags, trusted, strict=True) if used},
        )
        samples = _samples(model, zones, found, time)
        demands = dict(zip(model.zones, found.after.demand_l_s.round(3).tolist(), strict=True))
        # What may yet prove to be a burst must not be learned as the model's own error.
        settled = all(s.established or s.kind != "burst" for s in found.suspects)
        kept = only(model, _rounded(seen), [used and settled for used in trusted])
        learned = zone_demand.with_samples(model.site, learned, samples)
        return learned, replace(kept, zone_demand_l_s=demands)

    def _calibrate(self, now: datetime) -> tuple[Calibration, SensorLayout]:
        read = sum(bool(past.read_tags(seen)) for seen in self.known.past)
        last = self._calibrated
        if not last or abs(now - last[0]) >= _RECALIBRATED_EVERY or read < _FIRST_CALIBRATIONS:
            history = with_history(self.model, self.known, Conditions(now), now)
            start = last[1].belief.mean if last and read >= _FIRST_CALIBRATIONS else None
            calibration = calibrate(self.model, history, start)
            last = self._calibrated = (
                now,
                calibration,
                SensorLayout(calibration.model, self.model),
            )
        return last[1], last[2]

    def _show(self, seen: Observation, raw: Floats, expected: Floats, fit: ReadingFit) -> None:
        sigmas = NormalDist().inv_cdf(self.model.site.feedback.confidence)
        margins = sigmas * np.sqrt(np.diag(fit.covariance))
        columns = (array.round(3).tolist() for array in (raw, expected, margins))
        self.sensors = dict(self.sensors) | {
            tag: SensorState(tag, seen.instant, value, predicted, margin)
            for tag, value, predicted, margin in zip(sensor_tags(self.model), *columns, strict=True)
            if np.isfinite(value)
        }

    def _spans(
        self, zones: Mapping[str, ZoneStep], seen: Observation
    ) -> dict[str, tuple[float, float]]:
        """Return each zone's extremes of demand since the last observation, within this step."""
        site, last, spans = self.model.site, self._last_seen or seen.time, {}
        share = share_of_step(site, seen.instant)
        first = share_of_step(site, min(max(last, seen.time), seen.instant))
        self._last_seen = seen.instant
        for zone, step in zones.items():
            offset = seen.zone_demand_l_s[zone] - step.at(share)
            low, high = (step.expected.at(ramp) for ramp in ramp_span(step.ramp, first, share))
            spans[zone] = (round(max(low + offset, 0), 3), round(max(high + offset, 0), 3))
        return spans


def _at_expected(model: SiteModel, zones: Mapping[str, ZoneStep], seen: Observation) -> Observation:
    share = share_of_step(model.site, seen.instant)
    demands = {zone: round(step.at(share), 3) for zone, step in zones.items()}
    return replace(seen, zone_demand_l_s=demands)


def _pressure_estimate(network: ObservedNetwork, found: Diagnosis) -> PressureEstimate:
    model, fit = network.sensors.model, found.after
    owed = model.elevation_m + model.min_pressure_m
    room = fit.solved.state.heads[: len(owed)] - owed
    least: Floats | float = 0.0
    # A burst's flow is real even before it is certain to be more than demand.
    if any(s.kind == "burst" or (s.established and not sensor_of(s)) for s in found.suspects):
        # A junction that would be short without the fault is owed only what it would have had.
        sound = network.solve(fit.demand_l_s, (), fit.solved.state).state.heads[: len(owed)]
        room = room - np.minimum(sound - owed, 0)
        least = np.where(model.min_pressure_m > 0, -np.inf, 0)
    rooms = np.maximum(room, least).round(2).tolist()
    return PressureEstimate(network.seen.instant, dict(zip(model.junctions, rooms, strict=True)))


def _rounded(seen: Observation) -> Observation:
    return replace(
        seen,
        pressure_m={junction: round(value, 3) for junction, value in seen.pressure_m.items()},
        flow_l_s={link: round(value, 3) for link, value in seen.flow_l_s.items()},
    )


def _samples(
    model: SiteModel, zones: Mapping[str, ZoneStep], found: Diagnosis, time: datetime
) -> dict[str, Sample]:
    """Take the forecast back out of each estimate, to leave what the readings alone say."""
    fit, share, samples = found.after, share_of_step(model.site, time), {}
    for k, zone in enumerate(model.zones):
        step, before, after = zones[zone], fit.prior_variance[k], fit.variance[k]
        bursts = [s for s in found.suspects if s.kind == "burst" and s.zone == zone]
        if after < _UNSEEN * before:
            # Beside a burst, demand is known only as the rest of their sum.
            change = (fit.demand_l_s[k] - step.at(share)) * (
                1 if bursts else before / (before - after)
            )
            change += sum(burst.size for burst in bursts if not burst.established)
            error = np.sqrt(before * after / (before - after))
        elif bursts and not bursts[0].established:
            change, error = bursts[0].size, step.expected.error / 2
        else:
            continue
        samples[zone] = Sample(
            time,
            step.modelled,
            step.forecast,
            step.typical,
            round(max(step.at(share) + float(change), 0), 3),
            round(float(error), 3),
            round(ramp_at(step.ramp, share), 3),
            doubtful=bool(bursts),
        )
    return samples


def _remembering(
    model: SiteModel, known: FeedbackState, seen: Observation, now: datetime
) -> FeedbackState:
    every = past.remembered(known.past, seen, now)
    oldest = every[-1].time - past.DAY
    recent = tuple(one for one in every if one.time >= oldest)
    older = (*known.earlier, *(one for one in every if one.time < oldest))
    silent = set(silent_hours(model, known.learned, now))
    earlier = past.earlier_readings(older, recent, silent) if older else ()
    return replace(known, past=recent, earlier=earlier)
