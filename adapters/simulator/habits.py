"""What a gateway with `[simulation.habits]` makes of the plant's values on their way out."""

import random
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase

from mpcd.control.ports import Reading, Value
from mpcd.model.timeline import step_start
from mpcd.records import tags
from mpcd.simulation.local import LocalPlant
from mpcd.site.habits import Habits
from mpcd_adapters.opcua.points import Point
from mpcd_adapters.opcua.session import CACHED_S

_NO_TIME = datetime(1601, 1, 1, tzinfo=UTC)
_ANSWERS = (tags.REFUSAL, tags.ACTIVE)


class Gateway:
    """Stands between the plant and its server. The habits may change while it runs."""

    def __init__(self, plant: LocalPlant) -> None:
        self._plant = plant
        self._site = plant.site
        self._began = plant.clock.now()
        self._random = random.Random(plant.site.simulation.seed)
        self._array_of = {tags.start_of(t.name): t.name for t in tags.input_tags(plant.site)}
        self._issued: dict[str, Reading] = {}
        """Each forecast array as it was last issued."""
        self._changed: dict[str, Reading] = {}
        self._lagging: dict[str, Reading] = {}
        self._lag_ends = 0.0
        self._tried: dict[str, float] = {}
        """When each dead device was last waited for."""

    @property
    def habits(self) -> Habits:
        return self._plant.plc.habits

    def reading(self, point: Point, now: datetime) -> Reading:
        name, habits = point.tag.name, self.habits
        if _matches(name, habits.dead):
            return Reading(None, "BadNoCommunication", self._plant.plc.own_time(now))
        found = self._true(point, now)
        if name in self._lagging and time.monotonic() < self._lag_ends:
            found = self._lagging[name]
        if name.endswith(".in_force") and isinstance(found.value, float) and habits.in_force_noise:
            enabled = self._plant.plc.registers[f"{name.removesuffix('in_force')}enabled"]
            noise = 0.0 if enabled else self._random.gauss(0, habits.in_force_noise)
            found = replace(found, value=found.value + noise)
        if _matches(name, habits.overridden):
            found = replace(found, quality="GoodLocalOverride")
        if _matches(name, habits.at_limit):
            found = replace(found, quality="GoodAtHighLimit")
        return self._stamped(name, found, now)

    def length(self, point: Point) -> int | None:
        """Return how many values a tag's array holds on the server."""
        if point.parts:
            return len(point.parts)
        if point.tag.length and point.tag.access == "write":
            return self.habits.hidden_array_length or point.tag.length
        return point.tag.length

    def put(self, point: Point, value: Value, now: datetime) -> str:
        name = point.tag.name
        if isinstance(value, tuple):
            if len(value) != self.length(point):
                return "BadOutOfRange"
            value = value[: point.tag.length]
        if name == tags.COMMIT and self.habits.answer_lag_s:
            self._lagging = {answer: self._plant.reading(answer, now) for answer in _ANSWERS}
            self._lag_ends = time.monotonic() + self.habits.answer_lag_s
        return self._plant.put(name, value)

    def wait_s(self, names: Iterable[str], max_age_s: float) -> float:
        """Return how long a read of these tags waits for devices that do not answer."""
        habits, now, waits = self.habits, time.monotonic(), 0
        for name in names:
            cached = max_age_s >= CACHED_S or now - self._tried.get(name, -max_age_s) < max_age_s
            if _matches(name, habits.dead) and not (habits.has_cache and cached):
                waits += 1
                self._tried[name] = now + waits * habits.dead_wait_s
        return waits * habits.dead_wait_s

    def _true(self, point: Point, now: datetime) -> Reading:
        name = point.tag.name
        if array := self._array_of.get(name):
            start = step_start(self._site, self._forecast(array, now).time or now)
            return Reading(int(start.timestamp()), time=now)
        is_forecast = point.tag.length and point.tag.access == "read"
        found = self._forecast(name, now) if is_forecast else self._plant.reading(name, now)
        if not isinstance(found.value, tuple):
            return found
        values, length = found.value, self.length(point) or 0
        if minutes := name in self._site.tags and self._site.tags[name].period_minutes:
            values = _by_period(
                values, minutes // self._site.horizon.step_minutes, self._steps(now)
            )
            length = len(point.parts) or len(values)
        return replace(found, value=(values + values[-1:] * length)[:length])

    def _steps(self, now: datetime) -> int:
        """Count the steps since local midnight."""
        local = now.astimezone(self._site.horizon.tz)
        return (60 * local.hour + local.minute) // self._site.horizon.step_minutes

    def _forecast(self, name: str, now: datetime) -> Reading:
        hours = self.habits.forecast_stops_after_hours
        running = hours is None or now <= self._began + timedelta(hours=hours)
        last, found = self._issued.get(name), self._plant.reading(name, now)
        if last is None or (running and self._issue_of(last) != self._issue_of(found)):
            self._issued[name] = found
        return self._issued[name]

    def _issue_of(self, array: Reading) -> object:
        """A forecaster writes an array once in a step, or again if it has changed."""
        return array.value, array.quality, array.time and step_start(self._site, array.time)

    def _stamped(self, name: str, found: Reading, now: datetime) -> Reading:
        own_time, stamps = self._plant.plc.own_time, self.habits.stamps
        if stamps == "none":
            return replace(found, time=_NO_TIME, confirmed=own_time(now))
        if stamps == "changed":
            if name not in self._changed or self._changed[name].value != found.value:
                self._changed[name] = found
            changed = self._changed[name].time or now
            return replace(found, time=own_time(changed), confirmed=own_time(now))
        return replace(found, time=own_time(now if stamps == "read" else found.time or now))


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _by_period(values: tuple[float, ...], each: int, step: int) -> tuple[float, ...]:
    """Average over periods of `each` steps, of which the first may have begun before `step`."""
    firsts = range(-(step % each), len(values), each)
    periods = (values[max(first, 0) : first + each] for first in firsts)
    return tuple(sum(period) / len(period) for period in periods)
