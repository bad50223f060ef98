"""A schedule as the numbers that a plant is sent."""

import math
import struct
import zlib
from collections.abc import Iterable

from mpcd.control.ports import Value
from mpcd.records import tags
from mpcd.records.actuators import Actuator, actuators
from mpcd.records.schedule import Schedule, Series
from mpcd.site.schema import Site

_PLAN_ROUNDING = 5e-4  # in m or L/s: a value this near to a register's count is that count


def checksum(start: int, step_s: int, expiry: int, schedules: Iterable[Series]) -> int:
    """Return the CRC-32 of the times and of each value in thousandths, as a positive DINT."""
    steps = (expiry - start) // step_s
    words = [start, step_s, expiry]
    words += [round(1000 * value) for values in schedules for value in values[:steps]]
    packed = struct.pack(f"<{len(words)}I", *(word % 2**32 for word in words))
    return zlib.crc32(packed) & 0x7FFFFFFF or 1


def staged(site: Site, schedule: Schedule) -> dict[str, Value]:
    """Return the value of every staging tag."""
    values = arrays(site, schedule, "schedule")
    start, expiry = int(schedule.start.timestamp()), int(schedule.end.timestamp())
    return {
        **values,
        tags.START: start,
        tags.STEP: schedule.step_s,
        tags.EXPIRY: expiry,
        tags.CHECKSUM: checksum(start, schedule.step_s, expiry, values.values()),
    }


def arrays(site: Site, schedule: Schedule, part: str) -> dict[str, Series]:
    """Fill the horizon: past a short schedule's end, a valve takes its safe value or else holds."""
    found = {}
    for valve in actuators(site):
        values, safe = valve.series(schedule), valve.kind.safe_value
        spare = [values[-1] if safe is None else safe] * (site.horizon.steps - schedule.steps)
        found[valve.tag(part)] = tuple(_sent(site, valve, part, v) for v in (*values, *spare))
    return found


def _sent(site: Site, valve: Actuator, part: str, value: float) -> float:
    mapping = tags.mapping(site, valve.tag(part))
    if mapping is None or mapping.resolution is None:
        # Whole thousandths survive a Float in any unit, so both sides get the same checksum.
        return round(float(value), 3)
    # A register rounds the way that keeps customers' pressure up.
    above_datum = value - mapping.datum_m
    if valve.kind.quantity == "pressure":
        count = math.ceil((above_datum - _PLAN_ROUNDING) / mapping.resolution)
    else:
        count = math.floor((above_datum + _PLAN_ROUNDING) / mapping.resolution)
    return count * mapping.resolution + mapping.datum_m
