"""Sum up the state of the plant, as a session sees it many times a second, by quarter hours."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from statistics import fmean

from mpcd.records.actuators import AFV
from mpcd.records.field import FieldState, SensorState
from mpcd.records.operation.readings import (
    QUARTER,
    STALE_AFTER,
    Interval,
    SensorSummary,
    is_covered,
)

_LONGEST_GAP = timedelta(hours=2)
"""A simulation's clock may hurry this far between two looks. Any more is a step of the clock."""
_DECIMALS = 3


@dataclass
class _Sensor:
    readings: dict[datetime, SensorState] = field(default_factory=dict)
    minimum: float | None = None
    watched_s: float = 0.0
    under_s: float = 0.0


@dataclass
class _Totals:
    start: datetime
    seconds: float = 0.0
    in_control_s: float = 0.0
    guard_s: float = 0.0
    flushed_m3: float = 0.0
    sensors: dict[str, _Sensor] = field(default_factory=dict)

    @property
    def end(self) -> datetime:
        into_quarter = timedelta(minutes=self.start.minute, seconds=self.start.second) % QUARTER
        return self.start.replace(microsecond=0) - into_quarter + QUARTER


class IntervalRecorder:
    def __init__(self, site: str) -> None:
        self._site = site
        self._totals: _Totals | None = None
        self._last: tuple[datetime, FieldState, bool] | None = None
        self._counted: dict[str, SensorState] = {}

    def update(self, state: FieldState, in_control: bool, now: datetime) -> list[Interval]:
        """Take the last state to have held until now. Return the intervals that are complete."""
        complete = []
        if self._totals and self._last and timedelta(0) <= now - self._last[0] <= _LONGEST_GAP:
            time = self._last[0]
            while (end := self._totals.end) <= now:
                _add(self._totals, time, end, *self._last[1:])
                complete += self.finish()
                time, self._totals = end, _Totals(end)
            _add(self._totals, time, now, *self._last[1:])
        else:
            complete += self.finish()
            self._totals = _Totals(now)
        for sensor in state.sensors:
            if _is_news(sensor, self._counted.get(sensor.tag)):
                self._counted[sensor.tag] = sensor
                kept = self._totals.sensors.setdefault(sensor.tag, _Sensor())
                kept.readings[sensor.time] = sensor
        self._last = (now, state, in_control)
        return complete

    def finish(self) -> list[Interval]:
        """Close the interval under way."""
        totals, self._totals = self._totals, None
        if totals is None or not totals.seconds:
            return []
        amounts = (totals.seconds, totals.in_control_s, totals.guard_s, totals.flushed_m3)
        seconds, in_control_s, guard_s, flushed_m3 = (round(x, _DECIMALS) for x in amounts)
        sensors = {tag: _summary(tag, sensor) for tag, sensor in totals.sensors.items()}
        return [
            Interval(self._site, totals.start, seconds, in_control_s, guard_s, flushed_m3, sensors)
        ]


def _is_news(reading: SensorState, last: SensorState | None) -> bool:
    """The guard has a reading at once, and the model's prediction of it may follow later."""
    if last is None or reading.time != last.time:
        return True
    return last.predicted is None and reading.predicted is not None


def _add(
    totals: _Totals, start: datetime, end: datetime, state: FieldState, in_control: bool
) -> None:
    seconds = (end - start).total_seconds()
    totals.seconds += seconds
    totals.in_control_s += seconds * in_control
    totals.guard_s += seconds * any(valve.holder == "guard" for valve in state.valves)
    flushing_l_s = sum(valve.in_force or 0 for valve in state.valves if valve.kind == AFV.name)
    totals.flushed_m3 += flushing_l_s * seconds / 1000
    for reading in state.sensors:
        fresh_s = (min(end, reading.time + STALE_AFTER) - start).total_seconds()
        if fresh_s > 0:
            sensor = totals.sensors.setdefault(reading.tag, _Sensor())
            sensor.minimum = reading.minimum
            sensor.watched_s += fresh_s
            if reading.minimum is not None and reading.value < reading.minimum:
                sensor.under_s += fresh_s


def _summary(tag: str, sensor: _Sensor) -> SensorSummary:
    def mean(values: list[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return round(fmean(known), _DECIMALS) if known else None

    readings = sensor.readings.values()
    errors = [(r.value - r.predicted, r.margin) for r in readings if r.predicted is not None]
    covered = [is_covered(tag, error, margin) for error, margin in errors if margin is not None]
    return SensorSummary(
        measured=mean([reading.value for reading in readings]),
        predicted=mean([reading.predicted for reading in readings]),
        margin=mean([reading.margin for reading in readings]),
        compared=len(errors),
        bias=mean([error for error, _ in errors]) or 0.0,
        mean_error=mean([abs(error) for error, _ in errors]) or 0.0,
        with_margin=len(covered),
        covered=sum(covered),
        lowest=mean([min((reading.value for reading in readings), default=None)]),
        minimum=sensor.minimum,
        watched_s=round(sensor.watched_s, 1),
        under_s=round(sensor.under_s, 1),
    )
