"""Ask the plant what is so. A write that was `Good` has only reached some memory."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import timedelta

from mpcd.control.ports import Clock, Plant, Reading
from mpcd.records import tags
from mpcd.records.actuators import Actuator
from mpcd.site.schema import Site

MOST_SKEW = timedelta(minutes=5)
"""A PLC takes a plan that starts this far ahead of its clock, so no more can be allowed."""
_SKEW_SHARE = 0.2  # of a step, where that is less
_FAST_CLOCK_SLACK_S = 5  # real seconds: two fast clocks agree only as well as they were set
_FIRST_PAUSE_S = 0.02  # about one scan of a PLC
_LONGEST_PAUSE_S = 1.0


async def polls(seconds: float) -> AsyncIterator[None]:
    """Yield at once, and then after ever longer pauses until the time is up."""
    deadline, pause_s = time.monotonic() + seconds, _FIRST_PAUSE_S
    yield
    while (left_s := deadline - time.monotonic()) > 0:
        await asyncio.sleep(min(pause_s, left_s))
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
        yield


def number(reading: Reading) -> float | None:
    value = reading.value
    if reading.good and isinstance(value, int | float) and math.isfinite(value):
        return float(value)
    return None


def count(reading: Reading) -> int | None:
    return None if (value := number(reading)) is None else int(value)


def allowed_skew_s(site: Site, speed: float = 1.0) -> float:
    most_s = min(MOST_SKEW.total_seconds(), _SKEW_SHARE * site.horizon.step_s)
    return most_s + _FAST_CLOCK_SLACK_S * max(speed - 1, 0)


async def read_with_clock(
    plant: Plant, site: Site, clock: Clock, names: Sequence[str]
) -> tuple[dict[str, Reading], str | None]:
    """Read the PLC's tags, and object if its clock would run a schedule at the wrong time."""
    before = clock.now()
    readings = await plant.read([*names, tags.CLOCK])
    earliest, latest = sorted((before.timestamp(), clock.now().timestamp()))
    own = number(readings[tags.CLOCK])
    if tags.CLOCK in site.tags:
        if own is None:
            return readings, f"{tags.CLOCK} holds no time ({readings[tags.CLOCK].quality})"
        times = [own]
    else:
        # Behind a gateway, a stamp from the future is the only sign of the PLC's own clock.
        stamps = (found.time.timestamp() for found in readings.values() if found.time)
        times = [*([] if own is None else [own]), *(stamp for stamp in stamps if stamp > latest)]
    skews_s = [max(moment - latest, 0) + min(moment - earliest, 0) for moment in times]
    skew_s = max(skews_s, key=abs, default=0.0)
    if abs(skew_s) <= allowed_skew_s(site, clock.speed):
        return readings, None
    way = "ahead of" if skew_s > 0 else "behind"
    return readings, f"the plant's clock is {abs(skew_s) / 60:,.0f} minutes {way} mpcd's"


async def unheeded(plant: Plant, site: Site, setpoints: Mapping[Actuator, float]) -> str | None:
    """Name an enabled valve that neither holds its setpoint nor moves towards it, in good time.

    A valve whose tags cannot be read is left to the alarm for bad inputs.
    """
    names = [valve.tag(part) for valve in setpoints for part in ("enabled", "in_force")]
    first_gaps: dict[Actuator, float] = {}
    objection = None
    async for _ in polls(site.control.acknowledge_s):
        readings, objection = await plant.read(names), None
        for valve, setpoint in setpoints.items():
            in_force = number(readings[valve.tag("in_force")])
            if in_force is None or not number(readings[valve.tag("enabled")]):
                continue
            gap, unit = abs(in_force - setpoint), valve.kind.unit
            closed = first_gaps.setdefault(valve, gap) - gap
            if gap > tags.tolerance(site, valve.tag("in_force")) >= closed:
                objection = objection or (
                    f"valve {valve.id} has {in_force:.2f} {unit} in force,"
                    f" not its setpoint of {setpoint:.2f} {unit}"
                )
        if objection is None:
            break
    return objection
