"""Follow each logger against its minimum. Nothing here judges whether a low one may be wrong."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.records import alarms
from mpcd.records.field import PressureEstimate
from mpcd.records.run import Alarm, Input
from mpcd.site.schema import Site

_LOW_BY_M = 0.1  # a logger's noise
_CLEARLY_LOW_BY_M = 0.5  # one such reading is enough
_ESTIMATE_LASTS = timedelta(hours=1)  # as a logger's reading does
_RECOVERED_AFTER = timedelta(minutes=15)


@dataclass(frozen=True)
class WatchedLogger:
    """A logger's latest good reading."""

    pressure_m: float
    minimum_m: float
    time: datetime
    is_live: bool = True
    """Whether its tag is still good."""
    low_readings: int = 0
    """In a row."""
    low_since: datetime | None = None
    """Since when it has been clearly low, with no long recovery between."""
    last_low: datetime | None = None
    worst_m: float = 0.0
    """The most that it has been under its minimum since `low_since`."""

    @property
    def room_m(self) -> float:
        return self.pressure_m - self.minimum_m

    @property
    def is_low(self) -> bool:
        return self.is_live and (self.room_m < -_CLEARLY_LOW_BY_M or self.low_readings > 1)

    def has_lasted(self, duration: timedelta) -> bool:
        return bool(self.low_since and self.last_low and self.last_low - self.low_since >= duration)


def estimated(
    old: Mapping[str, WatchedLogger], estimate: PressureEstimate, held: str | None, now: datetime
) -> dict[str, WatchedLogger]:
    """Stand in for loggers at the junction that a fault leaves shortest, and at one that is held.

    Their readings are pressures over the minimum.
    """
    room, found = estimate.room_m, {}
    for junction in {min(room, key=room.__getitem__), held} & room.keys():
        assert junction
        reading = Input(junction, (room[junction],), "Good", estimate.time)
        if record := recorded(old.get(junction), reading, 0.0, now):
            found[junction] = replace(record, is_live=abs(now - estimate.time) < _ESTIMATE_LASTS)
    return found


def recorded(
    old: WatchedLogger | None, found: Input, minimum_m: float, now: datetime
) -> WatchedLogger | None:
    value = found.value[0] if found.value else None
    # A reading under its plausible range is what a dry pipe gives, and so it counts.
    at_most = (found.problem or "").startswith("reads ") or found.quality == "GoodAtLowLimit"
    if value is None or (found.problem and not (at_most and value < minimum_m)):
        return old and replace(old, is_live=False)
    time = min(found.time or now, now)
    if old and (old.time, old.pressure_m) == (time, value):
        return replace(old, is_live=True)
    new = replace(old or WatchedLogger(value, minimum_m, time), pressure_m=value, time=time)
    new = replace(new, minimum_m=minimum_m, is_live=True)
    new = replace(new, low_readings=new.low_readings + 1 if new.room_m < -_LOW_BY_M else 0)
    if new.room_m < -_CLEARLY_LOW_BY_M:
        worst = max(new.worst_m, -new.room_m)
        return replace(new, low_since=new.low_since or time, last_low=time, worst_m=worst)
    if new.last_low and abs(time - new.last_low) >= _RECOVERED_AFTER and not new.low_readings:
        return replace(new, low_since=None, last_low=None, worst_m=0.0)
    return new


def low_pressure_alarms(site: Site, loggers: Mapping[str, WatchedLogger]) -> list[Alarm]:
    lasts = timedelta(minutes=site.feedback.event_minutes)
    if low := {name: one for name, one in loggers.items() if one.has_lasted(lasts)}:
        name = max(low, key=lambda name: low[name].worst_m)
        one, worst = low[name], round(low[name].worst_m, 1)
        message = (
            f"The logger at {name} has read {one.minimum_m - worst:.1f} m, under its minimum "
            f"of {one.minimum_m:g} m."
        )
        return [Alarm(alarms.LOW_PRESSURE, message, name, worst)]
    return []
