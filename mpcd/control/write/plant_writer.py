"""The plan in force, and everything that is written to the plant on its behalf."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from datetime import datetime

import structlog

from mpcd.control.ports import Clock, Plant, PlantError
from mpcd.control.read.conditions import with_valves
from mpcd.control.read.validate import InputReader
from mpcd.control.summaries import clause
from mpcd.control.write import handover, interlocks
from mpcd.records.plan import Conditions, Schedule
from mpcd.records.run import Handover
from mpcd.site.schema import Site

log = structlog.get_logger()

MAX_MISSED_BEATS = 3


@dataclass(frozen=True)
class ActivePlan:
    """A checked schedule exactly as it was handed over."""

    schedule: Schedule
    conditions: Conditions
    """What it was last checked for."""
    step: int
    """The step whose setpoints were last written."""


@dataclass(frozen=True)
class ControlLoss:
    """Control went back to the plant between two cycles."""

    time: datetime
    cause: str


class _Lost(Exception):
    """The plan in force cannot go on, for the reason given."""

    def __init__(self, cause: str, *, hand_back: bool = True) -> None:
        super().__init__(cause)
        self.hand_back = hand_back
        """False where the plant may be following another daemon."""


class PlantWriter:
    """Hold `turn` around `take` and `release`, so that no heartbeat falls inside a handover."""

    def __init__(
        self,
        site: Site,
        plant: Plant,
        reader: InputReader,
        clock: Clock,
        has_lock: Callable[[], Awaitable[bool]],
    ) -> None:
        self.course: ActivePlan | None = None
        self.lapse: ControlLoss | None = None
        self.turn = asyncio.Lock()
        self._site = site
        self._plant = plant
        self._reader = reader
        self._clock = clock
        self._controls = site.control.mode == "control"
        self._scalar = site.control.handover == "scalar"
        self._has_lock = has_lock
        self._count = 0
        self._missed = 0

    @property
    def in_control(self) -> bool:
        """Whether the plant is receiving heartbeats for a valid plan."""
        return self._controls and self.course is not None and not self._missed

    @property
    def followed(self) -> Schedule | None:
        """What the valves follow, as far as mpcd knows."""
        return self.course.schedule if self._controls and self.course else None

    async def may_write(self) -> bool:
        """Confirm the site's lock. Once it is lost, nothing more is written at all."""
        if await self._has_lock():
            return True
        self.course, self._controls = None, False
        return False

    async def take(self, course: ActivePlan) -> Handover | None:
        """Hand over as the mode allows. Unless the plant declines, the course is then in force."""
        mode, result = self._site.control.mode, None
        if mode != "shadow":
            result = await handover.hand_over(
                self._plant,
                self._site,
                course.schedule,
                advisory=mode == "advisory",
                step=course.step,
            )
        if result is None or result.acknowledged:
            self.course, self._missed = course, 0
        elif self._scalar or not self._controls:
            # There is no staging to shield the last plan from a handover that stopped halfway.
            self.course = None
        return result

    async def still_followed(self) -> bool:
        """Ask the plant. If it cannot be asked, the count of missed heartbeats will decide."""
        if self.course is None:
            return False
        if not self._controls or self._scalar:
            return True
        return await handover.follows(self._plant, self._site, self.course.schedule) is not False

    async def release(self) -> None:
        """Stop the heartbeat, and send the plant to its own profile."""
        self.course = None
        if self._controls:
            await handover.hand_back(self._plant)

    async def signal(self, alarm: bool) -> None:
        if self._controls:
            await handover.set_alarm(self._plant, alarm)

    async def pulse(self) -> None:
        """Write the setpoints of a step that has just begun, and send a heartbeat."""
        async with self.turn:
            if not self._controls or self.course is None:
                return
            try:
                await self._keep(self.course)
            except _Lost as lost:
                self.lapse = ControlLoss(self._clock.now(), str(lost))
                log.error("Control is back with the plant", cause=str(lost))
                self.course = None
                if lost.hand_back:
                    await self.release()

    async def _keep(self, course: ActivePlan) -> None:
        step = course.schedule.step_at(self._clock.now())
        if step is None:
            raise _Lost("the plan no longer covers the present time")
        try:
            if not await self.still_followed():
                raise _Lost("the plant stopped following the plan", hand_back=False)
            if step != course.step:
                await self._begin_step(course, step)
            self._count += 1
            await handover.beat(self._plant, self._count)
        except PlantError as error:
            self._missed += 1
            log.warning("A heartbeat was missed", cause=str(error))
            if self._missed >= MAX_MISSED_BEATS:
                raise _Lost(f"{self._missed} heartbeats failed: {clause(str(error))}") from None
        else:
            self._missed = 0

    async def _begin_step(self, course: ActivePlan, step: int) -> None:
        site, schedule = self._site, course.schedule
        if self._scalar:
            if not await self.may_write():
                raise _Lost("the site's lock was lost", hand_back=False)
            inputs = await self._reader.valves()
            # The valves are still at the step that was last written.
            then = schedule.time_of(course.step)
            valves = with_valves(course.conditions, site, inputs, schedule, then)
            schedule = interlocks.as_followed(schedule, valves)
            if objection := interlocks.judge_valves(site, valves, schedule, step):
                raise _Lost(f"the next setpoints were not written: {objection}")
        writes = await handover.write_setpoints(self._plant, site, schedule, step)
        refused = [write for write in writes if write.status != handover.GOOD]
        if refused and self._scalar:
            raise _Lost(f"{refused[0].tag} could not be written: {clause(refused[0].status)}")
        self.course = replace(course, step=step)
