"""Send a PLC one plan or signal at a time, good or bad, and see what it does."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass

from mpcd.control.ports import Clock, Plant, PlantError, Value
from mpcd.control.write.confirm import count
from mpcd.control.write.handover import GOOD, after
from mpcd.errors import MpcdError
from mpcd.records import tags
from mpcd.site.schema import Site

Sleep = Callable[[float], Awaitable[None]]

_FIRST_PAUSE_S = 0.02  # about one scan of a PLC
_LONGEST_PAUSE_S = 0.5  # how finely the record's times are measured
_ECHO_TOLERANCE = 4e-4  # in m or L/s: wider than the rounding of a Float


class TagNotWritten(PlantError):
    """The server would not take a value, so the PLC never saw it."""


class SecondWriter(MpcdError):
    """Something else writes to the PLC, so the test must write no more."""


@dataclass(frozen=True)
class PlcAnswer:
    refusal: int | None
    active: int | None


class PlcProbe:
    """Unlike the daemon's handover, it sends whatever it is given, and judges nothing."""

    def __init__(self, plant: Plant, site: Site, clock: Clock, sleep: Sleep) -> None:
        self.plant, self.site, self.clock = plant, site, clock
        self._sleep = sleep
        self._beat = 1  # what the PLC itself puts there when it takes a plan
        self._beaten = -math.inf
        self._answered: int | None = None

    def now(self) -> float:
        return self.clock.now().timestamp()

    async def watch(self, seconds: float, *, beating: bool = False) -> AsyncIterator[float]:
        """Yield the time that has passed, at once and then after each pause."""
        began, pause_s = self.now(), _FIRST_PAUSE_S
        while True:
            if beating and self.now() - self._beaten >= self.site.control.heartbeat_s:
                await self.beat()
            passed_s = self.now() - began
            yield passed_s
            if passed_s >= seconds:
                return
            await self._sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    async def read(self, tag: str) -> int | None:
        return count((await self.plant.read([tag]))[tag])

    async def write(self, values: Mapping[str, Value]) -> None:
        for tag, status in (await self.plant.write(values)).items():
            if status != GOOD:
                raise TagNotWritten(f"The server refused the write of {tag} ({status}).")

    async def beat(self, *, again: bool = False) -> None:
        """Send the next count, or the last one `again`."""
        self._beat = self._beat if again else after(self._beat)
        self._beaten = self.now()
        await self.write({tags.HEARTBEAT: self._beat})

    async def shows(self, values: Mapping[str, Value]) -> bool:
        readings = await self.plant.read(list(values))
        return all(_is_echo(readings[tag].value, value) for tag, value in values.items())

    async def stage(self, values: Mapping[str, Value]) -> None:
        await self.write(values)
        async for _ in self.watch(self.site.control.acknowledge_s):
            if await self.shows(values):
                return
        raise PlantError("The tags do not read back as they were written.")

    async def commit(
        self, values: Mapping[str, Value], is_final: Callable[[PlcAnswer], bool]
    ) -> PlcAnswer:
        """Wait for an answer that `is_final`, since a gateway may show each tag at its own time."""
        answered, sent = await self.read(tags.ACKNOWLEDGED), await self.read(tags.COMMIT)
        if answered is None:
            raise PlantError(f"{tags.ACKNOWLEDGED} holds no sequence number.")
        if self._answered not in (None, answered):
            raise SecondWriter("Something else has committed a plan during the test. Stop it.")
        sequence = after(answered) if after(answered) != sent else after(after(answered))
        await self.stage(values)
        self._answered, answer = None, None
        await self.write({tags.COMMIT: sequence})
        wait_s = self.site.control.acknowledge_s
        async for _ in self.watch(wait_s):
            if await self.read(tags.ACKNOWLEDGED) == sequence:
                self._answered = sequence
                answer = PlcAnswer(await self.read(tags.REFUSAL), await self.read(tags.ACTIVE))
                if is_final(answer):
                    break
        if answer is None:
            raise PlantError(f"{tags.ACKNOWLEDGED} did not echo {tags.COMMIT} in {wait_s:g} s.")
        return answer


def _is_echo(found: Value | None, sent: Value) -> bool:
    if isinstance(sent, tuple):
        # The plant's arrays may be longer than the horizon.
        is_whole = isinstance(found, tuple) and len(found) >= len(sent)
        return is_whole and isinstance(found, tuple) and all(map(_is_echo, found, sent))
    return isinstance(found, int | float) and abs(found - sent) <= _ECHO_TOLERANCE
