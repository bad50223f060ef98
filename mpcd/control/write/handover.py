"""Give a plant a plan so that it takes all of it or none. `docs/handover.md` has its side.

OPC UA writes are unordered, may partly succeed, and may land after their sender has given up.
Reading back cannot rule out a write that lands later, so the plant checks a checksum of the whole
plan at the instant of the commit, and echoes the checksum of the plan that it follows.
"""

import math
from collections.abc import Mapping
from enum import IntEnum

from mpcd.control.ports import Clock, Plant, PlantError, Reading, Value
from mpcd.control.write.confirm import count, polls, read_with_clock, unheeded
from mpcd.control.write.staging import arrays
from mpcd.control.write.staging import checksum as checksum
from mpcd.control.write.staging import staged as staged
from mpcd.records import tags
from mpcd.records.actuators import Actuator, actuators
from mpcd.records.run import Handover, Write
from mpcd.records.schedule import Schedule, Series
from mpcd.site.schema import Site

LARGEST_COUNT = 32767
"""Counters wrap from here to 1, so that they fit any PLC's integer."""
GOOD = "Good"
_READ_BACK_TOLERANCE = 4e-4  # Wider than Float rounding, narrower than the checksum's half unit.


class Refusal(IntEnum):
    """What a plant puts in `plan.refusal`."""

    NONE = 0
    CHECKSUM = 1
    TIME = 2
    BOUNDS = 3
    MOVE = 4


REFUSAL_REASONS: dict[int, str] = {
    Refusal.CHECKSUM: "the staged plan does not match its checksum",
    Refusal.TIME: "by the plant's clock it has expired or not begun, or its steps do not fit",
    Refusal.BOUNDS: "a setpoint is outside its valve's bounds",
    Refusal.MOVE: "a setpoint moves further than its valve allows",
}


class _Failed(Exception):
    """The handover stops here, for the reason given."""


async def hand_over(
    plant: Plant,
    site: Site,
    schedule: Schedule,
    *,
    advisory: bool = False,
    step: int = 0,
    clock: Clock | None = None,
) -> Handover:
    """Hand over a checked schedule, of which `step` holds now. Never raises `PlantError`.

    No schedule is committed to a plant whose clock is far from `clock`.
    """
    attempt = _Attempt(plant, site)
    try:
        _require_whole(site, schedule, step)
        if advisory:
            await attempt.advise(schedule)
        elif site.control.handover == "scalar":
            await attempt.take_over(schedule, step)
        else:
            await attempt.commit(schedule, clock)
            attempt.writes += await write_setpoints(plant, site, schedule, step)
    except (_Failed, PlantError) as failure:
        return Handover(attempt.sequence, False, tuple(attempt.writes), str(failure))
    return Handover(attempt.sequence, True, tuple(attempt.writes))


async def write_setpoints(
    plant: Plant, site: Site, schedule: Schedule, step: int
) -> tuple[Write, ...]:
    """Write one step. If a plant that acts on it takes only a part, hand control back."""
    values = {v.tag("setpoint"): value for v, value in setpoints(site, schedule, step).items()}
    if site.control.handover == "schedule":
        return await _write(plant, dict(list(values.items())[: len(site.pcv)]))
    writes = await _write(plant, values)
    if any(write.status != GOOD for write in writes):
        writes += await _write(plant, {tags.HEARTBEAT: 0})
    return writes


def setpoints(site: Site, schedule: Schedule, step: int) -> dict[Actuator, float]:
    """Return one step's setpoints, as they are written."""
    series = arrays(site, schedule, "setpoint")
    return {valve: series[valve.tag("setpoint")][step] for valve in actuators(site)}


async def beat(plant: Plant, last: int) -> None:
    """Send the next heartbeat, or raise `PlantError`."""
    status = (await plant.write({tags.HEARTBEAT: after(last)}))[tags.HEARTBEAT]
    if status != GOOD:
        raise PlantError(f"The plant refused {tags.HEARTBEAT} ({status}).")


async def hand_back(plant: Plant) -> bool:
    """Send the plant to its own profile now. If this fails, the heartbeat's timeout does it."""
    return await _write_one(plant, tags.HEARTBEAT, 0)


async def set_alarm(plant: Plant, raised: bool) -> bool:
    return await _write_one(plant, tags.ALARM, raised)


async def set_alarm_priority(plant: Plant, level: int) -> bool:
    return await _write_one(plant, tags.ALARM_PRIORITY, level)


class _Attempt:
    """One handover, and its writes so far."""

    def __init__(self, plant: Plant, site: Site) -> None:
        self._plant = plant
        self._site = site
        self.sequence = 0
        self.writes: list[Write] = []
        self._answered = False
        self._old_refusal: int | None = None
        """What `plan.refusal` has held since before the commit, which may not be the answer."""

    async def advise(self, schedule: Schedule) -> None:
        await self._put({tags.ADVICE_START: 0})
        await self._put_and_verify(arrays(self._site, schedule, "advice"))
        await self._put_and_verify({tags.ADVICE_START: int(schedule.start.timestamp())})

    async def take_over(self, schedule: Schedule, step: int) -> None:
        """Write one step's setpoints and a heartbeat, and see that the valves take them up."""
        wanted = setpoints(self._site, schedule, step)
        try:
            await self._put_and_verify({v.tag("setpoint"): value for v, value in wanted.items()})
            last = (await self._plant.read([tags.HEARTBEAT]))[tags.HEARTBEAT]
            await self._put({tags.HEARTBEAT: after(count(last) or 0)})
            if objection := await unheeded(self._plant, self._site, wanted):
                raise _Failed(f"The plant does not follow: {objection}.")
        except (_Failed, PlantError):
            self.writes += await _write(self._plant, {tags.HEARTBEAT: 0})
            raise

    async def commit(self, schedule: Schedule, clock: Clock | None) -> None:
        await self._prepare(clock)
        values = staged(self._site, schedule)
        await self._put_and_verify(values)
        # A commit whose reply is lost may still have landed, so only the plant's answer counts.
        (sent,) = await _write(self._plant, {tags.COMMIT: self.sequence})
        self.writes.append(sent)
        wait_s = 0 if sent.status.startswith("Bad") else self._site.control.acknowledge_s
        async for _ in polls(wait_s):
            if await self._accepted(values[tags.CHECKSUM]):
                return
        await self._withdraw(values[tags.CHECKSUM], sent)

    async def _prepare(self, clock: Clock | None) -> None:
        """Compare clocks, and pick a number that the plant was neither sent nor answered last."""
        names = [tags.COMMIT, tags.ACKNOWLEDGED, tags.REFUSAL]
        if clock is None:
            readings = await self._plant.read(names)
        else:
            readings, skew = await read_with_clock(self._plant, self._site, clock, names)
            if skew:
                raise _Failed(f"No schedule was sent: {skew}. Give both one time source.")
        answered = count(readings[tags.ACKNOWLEDGED])
        if answered is None:
            quality = readings[tags.ACKNOWLEDGED].quality
            raise _Failed(f"{tags.ACKNOWLEDGED} holds no sequence number ({quality}).")
        sequence = after(answered)
        self.sequence = after(sequence) if sequence == count(readings[tags.COMMIT]) else sequence
        self._old_refusal = count(readings[tags.REFUSAL])

    async def _accepted(self, own: Value) -> bool:
        """Tell whether the plant has taken this very plan; fail if it has refused it.

        A gateway polls each tag at its own time, so the three may be of different scans.
        """
        try:
            answer = await self._plant.read([tags.ACKNOWLEDGED, tags.REFUSAL, tags.ACTIVE])
        except PlantError:
            return False
        if count(answer[tags.ACKNOWLEDGED]) != self.sequence:
            return False
        self._answered = True
        if count(answer[tags.ACTIVE]) == own:
            return True
        refusal = count(answer[tags.REFUSAL])
        if refusal == 0:
            self._old_refusal = 0
        elif refusal and refusal != self._old_refusal:
            reason = REFUSAL_REASONS.get(refusal, f"it gave reason {refusal}")
            raise _Failed(f"The plant refused plan {self.sequence}: {reason}.")
        return False

    async def _withdraw(self, own: Value, sent: Write) -> None:
        """Spoil the checksum, so that a commit that is still on its way will be refused."""
        (spoilt,) = await _write(self._plant, {tags.CHECKSUM: 0})
        self.writes.append(spoilt)
        self._old_refusal = None  # The time is up, so whatever stands now is the answer.
        if await self._accepted(own):
            return
        if sent.status.startswith("Bad"):
            raise _Failed(_not_written([sent]))
        wait = self._site.control.acknowledge_s
        is_withdrawn = spoilt.status == GOOD and not self._answered
        fate = "It is withdrawn" if is_withdrawn else "It may be following that plan"
        raise _Failed(f"The plant did not acknowledge plan {self.sequence} in {wait:g} s. {fate}.")

    async def _put(self, values: Mapping[str, Value]) -> None:
        writes = await _write(self._plant, values)
        self.writes += writes
        if failed := [write for write in writes if write.status != GOOD]:
            raise _Failed(_not_written(failed))

    async def _put_and_verify(self, values: Mapping[str, Value]) -> None:
        """Write, then read back until the values show: a gateway may answer from its cache."""
        await self._put(values)
        async for _ in polls(self._site.control.acknowledge_s):
            readings = await self._plant.read(list(values))
            wrong = [tag for tag, value in values.items() if not _echoes(readings[tag], value)]
            if not wrong:
                return
        raise _Failed(f"{', '.join(wrong)} did not read back as written.")


def _require_whole(site: Site, schedule: Schedule, step: int) -> None:
    if not 0 <= step < schedule.steps <= site.horizon.steps:
        raise _Failed(f"A schedule of {schedule.steps} steps, at step {step}, does not fit.")
    for valve in actuators(site):
        values = valve.series(schedule)
        if len(values) != schedule.steps or not all(map(math.isfinite, values)):
            raise _Failed(f"The schedule lacks a finite value for each step of valve {valve.id}.")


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
    if not reading.good or reading.value is None:
        return False
    found, sent = _series(reading.value), _series(value)
    # The plant's arrays may be longer than the horizon.
    return len(found) >= len(sent) and all(
        abs(a - b) <= _READ_BACK_TOLERANCE for a, b in zip(found, sent, strict=False)
    )


def _series(value: Value) -> Series:
    return value if isinstance(value, tuple) else (float(value),)


def after(last: int) -> int:
    return last % LARGEST_COUNT + 1
