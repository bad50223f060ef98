"""The plan in force, and everything that is written to the plant on its behalf."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

import structlog

from mpcd.control.ports import Clock, Plant, PlantError
from mpcd.control.read.conditions import with_valves
from mpcd.control.read.validate import InputReader
from mpcd.control.summaries import clause
from mpcd.control.write import confirm, handover, interlocks
from mpcd.control.write.heartbeat_watch import HeartbeatWatch
from mpcd.records import tags
from mpcd.records.actuators import (
    actuators,
)
from mpcd.records.conditions import Conditions
from mpcd.records.run import Handover
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site

log = structlog.get_logger()

MAX_MISSED_BEATS = 3
_RIVAL = "a second writer, such as another mpcd, is sending heartbeats to the PLC"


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
    """The one owner of the plan in force. Its writes take turns, so none falls inside another."""

    def __init__(
        self,
        site: Site,
        plant: Plant,
        reader: InputReader,
        clock: Clock,
        has_lock: Callable[[], Awaitable[bool]],
    ) -> None:
        self._active: ActivePlan | None = None
        self._loss: ControlLoss | None = None
        self._turn = asyncio.Lock()
        self._site = site
        self._plant = plant
        self._reader = reader
        self._clock = clock
        self._controls = site.control.mode == "control"
        self._scalar = site.control.handover == "scalar"
        self._has_lock = has_lock
        self._watch = HeartbeatWatch(site.control.heartbeat_s)
        self._missed = 0

    @property
    def active(self) -> ActivePlan | None:
        return self._active

    @property
    def loss(self) -> ControlLoss | None:
        return self._loss

    @property
    def in_control(self) -> bool:
        """Whether the plant is receiving heartbeats for a valid plan."""
        return self._controls and self._active is not None and not self._missed

    @property
    def followed(self) -> Schedule | None:
        """What the valves follow, as far as mpcd knows."""
        return self._active.schedule if self._controls and self._active else None

    @property
    def may_be_remote(self) -> bool:
        """Whether the valves may be following any daemon."""
        return self.followed is not None or self._watch.has_rival(self._clock.now())

    async def may_write(self) -> bool:
        """Confirm the site's lock. Once it is lost, nothing more is written at all."""
        if await self._has_lock():
            return True
        self._active, self._controls = None, False
        return False

    async def hand_over(self, recheck: Callable[[], Awaitable[ActivePlan]]) -> Handover | None:
        """Hand over what `recheck` returns, as the mode allows, with no other write between.

        Unless the plant declines, that plan is then in force.
        """
        async with self._turn:
            if self._controls:
                await self._look_for_rival()
            plan = await recheck()
            mode, result = self._site.control.mode, None
            if self._watch.has_rival(self._clock.now()):
                self._active = None
                return Handover(0, False, problem=f"No plan was sent, since {_RIVAL}.")
            if mode != "shadow":
                result = await handover.hand_over(
                    self._plant,
                    self._site,
                    plan.schedule,
                    advisory=mode == "advisory",
                    step=plan.step,
                    clock=self._clock,
                )
                for write in result.writes:
                    if write.tag == tags.HEARTBEAT:
                        self._watch.sending(int(write.value[0]))
            if result is None or result.acknowledged:
                self._active, self._missed = plan, 0
            elif self._scalar or not self._controls:
                # No staging shields the last plan from a handover that stopped halfway.
                self._active = None
            return result

    async def keep(self, conditions: Conditions) -> bool:
        """Go on with the plan in force, newly checked for `conditions`, if the plant follows it."""
        async with self._turn:
            if self._active is None:
                return False
            try:
                if self._controls:
                    await self._require_followed(self._active)
            except _Lost:
                return False
            except PlantError:
                pass  # The count of missed heartbeats will decide.
            self._active = self._active and replace(self._active, conditions=conditions)
            return True

    async def release(self) -> None:
        """Stop the heartbeat, and send the plant to its own profile."""
        async with self._turn:
            await self._release()

    async def give_back(self, cause: str) -> None:
        """Release the plant between cycles, and say why."""
        async with self._turn:
            self._loss = ControlLoss(self._clock.now(), cause)
            await self._release()

    async def pass_to(self, successor: "PlantWriter") -> None:
        """After a reload, let the plan in force go on if it still fits, and else release it."""
        async with self._turn:
            if _wiring(self._site) == _wiring(successor._site):
                successor._active, self._active = self._active, None
                successor._watch = self._watch
            elif self._active:
                await self._release()

    async def between_writes(self, action: Callable[[], None]) -> None:
        """Do something once no handover or heartbeat is under way."""
        async with self._turn:
            action()

    def forget(self) -> None:
        """Stop the heartbeat without a write. The plant follows its plan until that times out."""
        self._active = None

    def take_loss(self) -> ControlLoss | None:
        """Return the latest loss of control, and clear it."""
        loss, self._loss = self._loss, None
        return loss

    async def _look_for_rival(self) -> None:
        with suppress(PlantError):
            found = await self._plant.read([tags.HEARTBEAT])
            self._watch.saw(confirm.count(found[tags.HEARTBEAT]), self._clock.now())

    async def _require_followed(self, plan: ActivePlan) -> None:
        """Raise `_Lost` unless the plant follows the plan, on time, and hears this daemon alone."""
        site, plant, skew = self._site, self._plant, None
        if self._scalar:
            found = await plant.read([tags.HEARTBEAT])
        else:
            names = [tags.HEARTBEAT, tags.ACTIVE]
            found, skew = await confirm.read_with_clock(plant, site, self._clock, names)
        has_rival = self._watch.saw(confirm.count(found[tags.HEARTBEAT]), self._clock.now())
        active = None if self._scalar else confirm.count(found[tags.ACTIVE])
        if active is not None and active != handover.staged(site, plan.schedule)[tags.CHECKSUM]:
            other = ", and follows one that this daemon cannot vouch for" if active else ""
            cause = _RIVAL if has_rival else f"the plant stopped following the plan{other}"
            raise _Lost(cause, hand_back=False)
        if has_rival or skew:
            raise _Lost(skew or _RIVAL)
        if self._scalar:
            written = handover.setpoints(site, plan.schedule, plan.step)
            planned = {
                v: value for v, value in written.items() if not v.is_disabled(plan.conditions)
            }
            if objection := await confirm.unheeded(plant, site, planned):
                raise _Lost(f"the plant stopped following the plan: {objection}")

    async def _release(self) -> None:
        """With another writer at the PLC, a hand-back would end that one's control."""
        had_plan, self._active = self._active is not None, None
        if self._controls and (had_plan or not self._watch.has_rival(self._clock.now())):
            await handover.hand_back(self._plant)

    async def signal(self, alarm: bool, priority: int = 0) -> None:
        if self._controls:
            await handover.set_alarm(self._plant, alarm)
            if tags.ALARM_PRIORITY in self._site.tags:
                await handover.set_alarm_priority(self._plant, priority)

    async def pulse(self) -> None:
        """Write the setpoints of a step that has just begun, and send a heartbeat."""
        async with self._turn:
            if not self._controls:
                return
            if self._active is None:
                return await self._look_for_rival()
            try:
                await self._keep_alive(self._active)
            except _Lost as lost:
                self._loss = ControlLoss(self._clock.now(), str(lost))
                log.error("Control is back with the plant", cause=str(lost))
                self._active = None
                if lost.hand_back:
                    await handover.hand_back(self._plant)

    async def _keep_alive(self, plan: ActivePlan) -> None:
        step = plan.schedule.step_at(self._clock.now())
        if step is None:
            raise _Lost("the plan no longer covers the present time")
        try:
            await self._require_followed(plan)
            if step != plan.step:
                await self._begin_step(plan, step)
            last = self._watch.latest
            self._watch.sending(handover.after(last))
            await handover.beat(self._plant, last)
        except PlantError as error:
            self._missed += 1
            log.warning("A heartbeat was missed", cause=str(error))
            if self._missed >= MAX_MISSED_BEATS:
                raise _Lost(f"{self._missed} heartbeats failed: {clause(str(error))}") from None
        else:
            self._missed = 0

    async def _begin_step(self, plan: ActivePlan, step: int) -> None:
        site, schedule = self._site, plan.schedule
        if self._scalar:
            if not await self.may_write():
                raise _Lost("the site's lock was lost", hand_back=False)
            inputs = await self._reader.valves()
            # The valves are still at the step that was last written.
            then = schedule.time_of(plan.step)
            valves = with_valves(plan.conditions, site, inputs, schedule, then)
            schedule = interlocks.as_followed(site, schedule, valves)
            if objection := interlocks.judge_valves(site, valves, schedule, step):
                raise _Lost(f"the next setpoints were not written: {objection}")
        writes = await handover.write_setpoints(self._plant, site, schedule, step)
        refused = [write for write in writes if write.status != handover.GOOD]
        if refused and self._scalar:
            raise _Lost(f"{refused[0].tag} could not be written: {clause(refused[0].status)}")
        self._active = replace(plan, step=step)


def _wiring(site: Site) -> object:
    """The settings that a plan in force depends on."""
    valves = actuators(site)
    return (site.control.mode, site.control.handover, site.horizon, site.opcua.urls, valves)
