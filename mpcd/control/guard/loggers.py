"""Follow each logger against its minimum, by levels and their ages.

Many servers stamp a value only when it changes, so nothing here waits for a new one. Nor does
anything here judge whether a low logger may be wrong.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.control.read.plausible_ranges import MEASUREMENT_AGE
from mpcd.records import alarms
from mpcd.records.field import PressureEstimate
from mpcd.records.guard import CLEARLY_LOW_BY_M, NOISE_M
from mpcd.records.guard import WatchedLogger as WatchedLogger
from mpcd.records.run import Alarm, Input
from mpcd.site.schema import Site

_RECOVERED_AFTER = timedelta(minutes=15)


def estimated(
    old: Mapping[str, WatchedLogger],
    estimate: PressureEstimate,
    feeders: Mapping[str, tuple[str, ...]],
    held: Collection[str],
    now: datetime,
) -> dict[str, WatchedLogger]:
    """Stand in for loggers at each group's shortest junction, and at those that are held.

    Their readings are pressures over the minimum.
    """
    room, found = estimate.room_m, {}
    shortest = {feeders.get(name): name for name in sorted(room, key=room.__getitem__)[::-1]}
    for junction in {*shortest.values(), *held} & room.keys():
        stale = "is stale" if abs(now - estimate.time) >= MEASUREMENT_AGE else None
        reading = Input(junction, (room[junction],), "Good", estimate.time, stale)
        if record := recorded(old.get(junction), reading, 0.0, now):
            found[junction] = record
    return found


def recorded(
    old: WatchedLogger | None,
    found: Input,
    minimum_m: float,
    now: datetime,
    stale_after: timedelta = MEASUREMENT_AGE,
) -> WatchedLogger | None:
    """Take what a logger's tag shows now."""
    value = found.value[0] if found.value else None
    # A reading under its plausible range is what a dry pipe gives, and so it counts.
    at_most = (found.problem or "").startswith("reads ") or found.quality == "GoodAtLowLimit"
    if value is None or (found.problem and not (at_most and value < minimum_m)):
        return old and replace(old, is_live=False)
    time = min(found.time or now, now)
    # With so old a stamp, a value passes as good only while the server confirms it.
    confirmed = now if now - time > stale_after else time
    new = WatchedLogger(value, minimum_m, confirmed, time, now)
    if new.room_m < -NOISE_M:
        new = replace(new, under_since=min((old and old.under_since) or time, now))
    if new.room_m < -CLEARLY_LOW_BY_M:
        since, worst = (old.low_since or now, old.worst_m) if old else (now, 0.0)
        worst = max(worst, -new.room_m)
        return replace(new, low_since=min(since, now), last_low=now, worst_m=worst)
    if old and old.last_low and (new.under_since or abs(now - old.last_low) < _RECOVERED_AFTER):
        return replace(new, low_since=old.low_since, last_low=old.last_low, worst_m=old.worst_m)
    return new


def low_pressure_alarms(site: Site, loggers: Mapping[str, WatchedLogger]) -> list[Alarm]:
    """Return one alarm for all that are low, at the place of the worst."""
    lasts = timedelta(minutes=site.feedback.event_minutes)
    if low := {name: one for name, one in loggers.items() if one.has_lasted(lasts)}:
        name, *others = sorted(low, key=lambda name: -low[name].worst_m)
        one, worst = low[name], round(low[name].worst_m, 1)
        message = (
            f"The logger at {name} has read {one.minimum_m - worst:.1f} m, under its minimum "
            f"of {one.minimum_m:g} m."
        )
        also = f" Also low: {', '.join(others)}." if others else ""
        return [Alarm(alarms.LOW_PRESSURE, message + also, name, worst)]
    return []
