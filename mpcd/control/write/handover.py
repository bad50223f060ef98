"""Give a plant a plan so that it takes all of it or none. `docs/commissioning.md` has its side.

OPC UA writes are unordered, may partly succeed, and may land after their sender has given up.
Reading back cannot rule out a write that lands later, so the plant checks a checksum of the whole
plan at the instant of the commit, and echoes the checksum of the plan that it follows.
"""

import asyncio
import math
import struct
import time
import zlib
from collections.abc import Iterable, Mapping
from enum import IntEnum

from mpcd.control.ports import Plant, PlantError, Reading, Value
from mpcd.records import tags
from mpcd.records.actuators import (
    actuators,
)
from mpcd.records.run import Handover, Write
from mpcd.records.schedule import Schedule, Series
from mpcd.site.schema import Site

LARGEST_COUNT = 32767
"""Counters wrap from here to 1, so that they fit any PLC's integer."""
GOOD = "Good"
_READ_BACK_TOLERANCE = 4e-4  # Wider than Float rounding, narrower than the checksum's half unit.
_POLL_S = 0.05


class Refusal(IntEnum):
    """What a plant puts in `plan.refusal`."""

    NONE = 0
    CHECKSUM = 1
    TIME = 2
    BOUNDS = 3
    MOVE = 4


_REASONS: dict[int, str] = {
    Refusal.CHECKSUM: "the staged plan does not match its checksum",
    Refusal.TIME: "by the plant's clock it has expired or not begun, or its steps do not fit",
    Refusal.BOUNDS: "a setpoint is outside its valve's bounds",
    Refusal.MOVE: "a setpoint moves further than its valve allows",
}


class _Failed(Exception):
    """The handover stops here, for the reason given."""


def checksum(start: int, step_s: int, expiry: int, schedules: Iterable[Series]) -> int:
    """Return the CRC-32 of the times and of each value in thousandths, as a positive DINT."""
    steps = (expiry - start) // step_s
    words = [start, step_s, expiry]
    words += [round(1000 * value) for values in schedules for value in values[:steps]]
    packed = struct.pack(f"<{len(words)}I", *(word % 2**32 for word in words))
    return zlib.crc32(packed) & 0x7FFFFFFF or 1


def staged(site: Site, schedule: Schedule) -> dict[str, Value]:
    """Return the value of every staging tag."""
    arrays = _arrays(site, schedule, "schedule")
    start, expiry = int(schedule.start.timestamp()), int(schedule.end.timestamp())
    return {
        **arrays,
        tags.START: start,
        tags.STEP: schedule.step_s,
        tags.EXPIRY: expiry,
        tags.CHECKSUM: checksum(start, schedule.step_s, expiry, arrays.values()),
    }


async def hand_over(
    plant: Plant, site: Site, schedule: Schedule, *, advisory: bool = False, step: int = 0
) -> Handover:
    """Hand over a checked schedule, of which `step` holds now. Never raises `PlantError`."""
    attempt = _Attempt(plant, site)
    try:
        _require_whole(site, schedule, step)
        if advisory:
            await attempt.advise(schedule)
        elif site.control.handover == "scalar":
            await attempt.take_over(schedule, step)
        else:
            await attempt.commit(schedule)
            attempt.writes += await write_setpoints(plant, site, schedule, step)
    except _Failed as failure:
        return Handover(attempt.sequence, False, tuple(attempt.writes), str(failure))
    return Handover(attempt.sequence, True, tuple(attempt.writes))


async def write_setpoints(
    plant: Plant, site: Site, schedule: Schedule, step: int
) -> tuple[Write, ...]:
    """Write one step. If a plant that acts on it takes only a part, hand control back."""
    arrays = _arrays(site, schedule, "setpoint")
    values = {tag: array[step] for tag, array in arrays.items()}
    if site.control.handover == "schedule":
        return await _write(plant, dict(list(values.items())[: len(site.pcv)]))
    writes = await _write(plant, values)
    if any(write.status != GOOD for write in writes):
        writes += await _write(plant, {tags.HEARTBEAT: 0})
    return writes


async def beat(plant: Plant, count: int) -> None:
    """Send the next heartbeat, or raise `PlantError`."""
    status = (await plant.write({tags.HEARTBEAT: _after(count)}))[tags.HEARTBEAT]
    if status != GOOD:
        raise PlantError(f"The plant refused {tags.HEARTBEAT} ({status}).")


async def hand_back(plant: Plant) -> bool:
    """Send the plant to its own profile now. If this fails, the heartbeat's timeout does it."""
    return await _write_one(plant, tags.HEARTBEAT, 0)


async def set_alarm(plant: Plant, raised: bool) -> bool:
    return await _write_one(plant, tags.ALARM, raised)


async def follows(plant: Plant, site: Site, schedule: Schedule) -> bool | None:
    """Tell whether the plant follows this schedule, as it was handed over; None if unknown."""
    try:
        active = _count((await plant.read([tags.ACTIVE]))[tags.ACTIVE])
    except PlantError:
        return None
    return None if active is None else active == staged(site, schedule)[tags.CHECKSUM]


class _Attempt:
    """One handover, and its writes so far."""

    def __init__(self, plant: Plant, site: Site) -> None:
        self._plant = plant
        self._site = site
        self.sequence = 0
        self.writes: list[Write] = []

    async def advise(self, schedule: Schedule) -> None:
        await self._put({tags.ADVICE_START: 0})
        await self._put_and_verify(_arrays(self._site, schedule, "advice"))
        await self._put_and_verify({tags.ADVICE_START: int(schedule.start.timestamp())})

    async def take_over(self, schedule: Schedule, step: int) -> None:
        """Write one step's setpoints, then the heartbeat that lets the plant use them."""
        arrays = _arrays(self._site, schedule, "setpoint")
        try:
            await self._put_and_verify({tag: array[step] for tag, array in arrays.items()})
            last = (await self._read([tags.HEARTBEAT]))[tags.HEARTBEAT]
            await self._put({tags.HEARTBEAT: _after(_count(last) or 0)})
        except _Failed:
            self.writes += await _write(self._plant, {tags.HEARTBEAT: 0})
            raise

    async def commit(self, schedule: Schedule) -> None:
        self.sequence = await self._next_sequence()
        values = staged(self._site, schedule)
        await self._put_and_verify(values)
        # A commit whose reply is lost may still have landed, so only the plant's answer counts.
        (sent,) = await _write(self._plant, {tags.COMMIT: self.sequence})
        self.writes.append(sent)
        deadline = time.monotonic() + self._site.control.acknowledge_s
        while not await self._accepted(values[tags.CHECKSUM]):
            if sent.status.startswith("Bad") or time.monotonic() > deadline:
                return await self._withdraw(values[tags.CHECKSUM], sent)
            await asyncio.sleep(_POLL_S)

    async def _next_sequence(self) -> int:
        """Pick a number that the plant has neither been sent last nor answered last."""
        readings = await self._read([tags.COMMIT, tags.ACKNOWLEDGED])
        answered = _count(readings[tags.ACKNOWLEDGED])
        if answered is None:
            quality = readings[tags.ACKNOWLEDGED].quality
            raise _Failed(f"{tags.ACKNOWLEDGED} holds no sequence number ({quality}).")
        sequence = _after(answered)
        return _after(sequence) if sequence == _count(readings[tags.COMMIT]) else sequence

    async def _accepted(self, own: Value) -> bool:
        """Tell whether the plant has taken this very plan; fail if it has refused it."""
        try:
            answer = await self._plant.read([tags.ACKNOWLEDGED])
            if _count(answer[tags.ACKNOWLEDGED]) != self.sequence:
                return False
            # A server may sample one request's tags in different scans, hence a second request.
            answer = await self._plant.read([tags.REFUSAL, tags.ACTIVE])
        except PlantError:
            return False
        if _count(answer[tags.ACTIVE]) == own:
            return True
        if refusal := _count(answer[tags.REFUSAL]):
            reason = _REASONS.get(refusal, f"it gave reason {refusal}")
            raise _Failed(f"The plant refused plan {self.sequence}: {reason}.")
        return False

    async def _withdraw(self, own: Value, sent: Write) -> None:
        """Spoil the checksum, so that a commit that is still on its way will be refused."""
        (spoilt,) = await _write(self._plant, {tags.CHECKSUM: 0})
        self.writes.append(spoilt)
        if await self._accepted(own):
            return
        if sent.status.startswith("Bad"):
            raise _Failed(_not_written([sent]))
        wait = self._site.control.acknowledge_s
        fate = "It is withdrawn" if spoilt.status == GOOD else "It may be following that plan"
        raise _Failed(f"The plant did not acknowledge plan {self.sequence} in {wait:g} s. {fate}.")

    async def _put(self, values: Mapping[str, Value]) -> None:
        writes = await _write(self._plant, values)
        self.writes += writes
        if failed := [write for write in writes if write.status != GOOD]:
            raise _Failed(_not_written(failed))

    async def _put_and_verify(self, values: Mapping[str, Value]) -> None:
        """Write, then read back until the values show: a gateway may answer from its cache."""
        await self._put(values)
        deadline = time.monotonic() + self._site.control.acknowledge_s
        while True:
            readings = await self._read(list(values))
            wrong = [tag for tag, value in values.items() if not _echoes(readings[tag], value)]
            if not wrong:
                return
            if time.monotonic() > deadline:
                raise _Failed(f"{', '.join(wrong)} did not read back as written.")
            await asyncio.sleep(_POLL_S)

    async def _read(self, names: list[str]) -> dict[str, Reading]:
        try:
            return await self._plant.read(names)
        except PlantError as error:
            raise _Failed(str(error)) from None


def _require_whole(site: Site, schedule: Schedule, step: int) -> None:
    if not 0 <= step < schedule.steps <= site.horizon.steps:
        raise _Failed(f"A schedule of {schedule.steps} steps, at step {step}, does not fit.")
    for valve in actuators(site):
        values = valve.series(schedule)
        if len(values) != schedule.steps or not all(map(math.isfinite, values)):
            raise _Failed(f"The schedule lacks a finite value for each step of valve {valve.id}.")


def _arrays(site: Site, schedule: Schedule, part: str) -> dict[str, Series]:
    """Fill the horizon: past a short schedule's end, a valve takes its safe value or else holds."""
    arrays = {}
    for valve in actuators(site):
        values, safe = valve.series(schedule), valve.kind.safe_value
        spare = [values[-1] if safe is None else safe] * (site.horizon.steps - schedule.steps)
        # Whole thousandths survive a Float in any unit, so both sides get the same checksum.
        arrays[valve.tag(part)] = tuple(round(float(value), 3) for value in (*values, *spare))
    return arrays


async def _write(plant: Plant, values: Mapping[str, Value]) -> tuple[Write, ...]:
    try:
        statuses = await plant.write(values)
    except PlantError as error:
        statuses = dict.fromkeys(values, str(error))
    return tuple(Write(tag, _series(value), statuses[tag]) for tag, value in values.items())


async def _write_one(plant: Plant, tag: str, value: Value) -> bool:
    return (await _write(plant, {tag: value}))[0].status == GOOD


def _not_written(failed: list[Write]) -> str:
    first = failed[0]
    others = f" and {len(failed) - 1} more" if len(failed) > 1 else ""
    return f"Could not write {first.tag}{others}: {first.status.rstrip('.')}."


def _echoes(reading: Reading, value: Value) -> bool:
    if reading.quality != GOOD or reading.value is None:
        return False
    found, sent = _series(reading.value), _series(value)
    # The plant's arrays may be longer than the horizon.
    return len(found) >= len(sent) and all(
        abs(a - b) <= _READ_BACK_TOLERANCE for a, b in zip(found, sent, strict=False)
    )


def _series(value: Value) -> Series:
    return value if isinstance(value, tuple) else (float(value),)


def _count(reading: Reading) -> int | None:
    value = reading.value
    if reading.quality != GOOD or not isinstance(value, int | float) or not math.isfinite(value):
        return None
    return int(value)


def _after(count: int) -> int:
    return count % LARGEST_COUNT + 1
