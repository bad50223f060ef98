"""A daemon's time in charge of a site: cycles, the ticks between them, and housekeeping."""

import asyncio
import math
import time
from collections.abc import Awaitable, Coroutine, Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import structlog

from mpcd.control.controller import Controller
from mpcd.control.ports import LogError, Reading
from mpcd.control.threads import in_thread
from mpcd.daemon.dependencies import AnnouncingPlant, Dependencies
from mpcd.daemon.operation import OperationLink
from mpcd.daemon.pace import SHORTEST_S, Wakeup, until_heartbeat_s, until_tick_s
from mpcd.daemon.scheduler import CycleScheduler, lead_of
from mpcd.daemon.solve_slots import LONGEST_WAIT_S
from mpcd.daemon.systemd import Notifier
from mpcd.errors import MpcdError
from mpcd.model.site_model import SiteModel
from mpcd.process import release_memory
from mpcd.records import alarms
from mpcd.records.run import DaemonStatus, Run

log = structlog.get_logger()

HOUSEKEEPING_S = 2
"""By the plant's clock, how soon a step of the clock or an override's start is noticed."""
BEAT_S = 15
LOCK_S = 2
READINGS_S = 2
"""The least time between signs of life that only bring new readings."""
OVERRIDES_S = 1
"""How often the log is asked for overrides."""
STUCK_S = 120
"""How long past a cycle's deadline any work may hang before the watchdog goes unfed."""
_AHEAD = "ahead"
"""Among the triggers, it asks only for an early solve."""
_MAY_QUEUE = {_AHEAD, "start", "schedule", "retry", "clock", "reload"}
"""The triggers that wait for a turn to solve. The others are news from the field."""


class ControlSession:
    """Building one blocks. It lasts until `end` is called, or the site's lock is lost."""

    def __init__(self, dependencies: Dependencies, notifier: Notifier) -> None:
        self.latest: Run | None = None
        self._dependencies = dependencies
        self._notifier = notifier
        self._clock = dependencies.clock
        self._spool = dependencies.open_log()
        try:
            self._operation = OperationLink(
                dependencies.model.site.name,
                self._spool,
                self._clock,
                dependencies.read_overrides,
                dependencies.read_answered,
            )
            self.controller = self._build(dependencies.model)
        except BaseException:
            self._spool.close()
            raise
        self._scheduler: CycleScheduler | None = None
        self._triggers: dict[str, None] = {}
        self._ticking = asyncio.Lock()
        self._tick_due, self._heartbeat_due = Wakeup(self._clock), Wakeup(self._clock)
        self._changed, self._unsaved = Wakeup(self._clock), asyncio.Event()
        self._has_heard = False
        self._lead = lead_of(dependencies.model.site)
        self._prepared_for: datetime | None = None
        self._asked = asyncio.Event()
        self._ended = asyncio.Event()
        self._why_ended = ""
        self._lock_lost = False
        self._busy_since: dict[str, float] = {}
        self._last_beat: DaemonStatus | None = None

    @property
    def progressing(self) -> bool:
        oldest = min(self._busy_since.values(), default=math.inf)
        return time.monotonic() - oldest < self.controller.deadline_s + STUCK_S

    @property
    def in_cycle(self) -> bool:
        """Whether a cycle is under way, or has been asked for."""
        return "cycle" in self._busy_since or bool(self._triggers)

    def request(self, trigger: str) -> None:
        self._triggers[trigger] = None
        self._asked.set()

    def watch_clock(self) -> None:
        """Whoever changes a simulated clock's speed calls this, or it may look like a step."""
        self._follow_clock()
        for wakeup in (self._tick_due, self._heartbeat_due, self._changed):
            wakeup.set()

    def end(self, why: str) -> None:
        self._why_ended = self._why_ended or why
        self._ended.set()

    async def serve(self) -> None:
        site = self.controller.site
        log.info("In charge of the site", site=site.name, mode=site.control.mode)
        self._scheduler = CycleScheduler(site, self._clock, self.request)
        self.request("start")
        await self._until_ended(
            self._cycles(),
            self._ticks(),
            self._housekeeping(),
            self._guard_lock(),
            self._follow_overrides(),
            self._keep_history(),
        )

    async def once(self) -> None:
        await self._until_ended(self._once())

    async def close(self) -> None:
        if self._scheduler:
            self._scheduler.close()
            self._scheduler = None
        self.controller.writer.forget()
        # The site's sign of life now belongs to the daemon that has the lock.
        if not self._lock_lost:
            self._report(force=True)
        await self.controller.close()
        await self._operation.close()
        await in_thread(self._spool.close)

    async def _until_ended(self, *jobs: Coroutine[Any, Any, None]) -> None:
        """Run the jobs until one returns or fails, or the session is ended."""
        tasks = [asyncio.create_task(job) for job in (*jobs, self._ended.wait())]

        def cancel() -> None:
            for task in tasks:
                task.cancel(self._why_ended)

        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            await self.controller.writer.between_writes(cancel)
            results = await asyncio.gather(*tasks, return_exceptions=True)
        for result in results:
            if isinstance(result, Exception):
                raise result

    async def _once(self) -> None:
        await self._cycle("once")
        while await self._operation.catch_up():
            pass
        self._operation.observe(self.controller)

    async def _cycles(self) -> None:
        while True:
            await self._asked.wait()
            patience_s = LONGEST_WAIT_S / self._clock.speed
            async with self._dependencies.slots.turn(patience_s, self._is_urgent):
                await self._answer_triggers()
            await in_thread(release_memory)

    def _is_urgent(self) -> bool:
        """A cycle that has an early plan needs no turn to solve."""
        return bool(self.controller.early) or not self._triggers.keys() <= _MAY_QUEUE

    async def _answer_triggers(self) -> None:
        self._asked.clear()
        triggers, self._triggers = list(self._triggers), {}
        if "reload" in triggers and not await self._watched("reload", self._reload()):
            triggers.remove("reload")
        if cycles := [trigger for trigger in triggers if trigger != _AHEAD]:
            await self._watched("cycle", self._cycle(cycles[0]))
        elif triggers and self._prepared_for:
            await self._watched(_AHEAD, self.controller.prepare(self._prepared_for))

    def _ask_ahead(self) -> None:
        """An early plan takes no account of overrides, so with any it would go unused."""
        now, due = self._clock.now(), self._scheduler and self._scheduler.next_run
        if due and due != self._prepared_for and due - self._lead <= now < due:
            self._prepared_for = due
            if not self._operation.overrides.has_any(now):
                self.request(_AHEAD)

    def _hear(self, readings: Mapping[str, Reading]) -> None:
        if self.controller.hear(readings):
            self._has_heard = True
            self._tick_due.set()

    async def _cycle(self, trigger: str) -> None:
        dependencies, controller = self._dependencies, self.controller
        warning = await in_thread(lambda: dependencies.certificate_warning(controller.site))
        self.controller.set_alarm(alarms.CERTIFICATE, warning)
        self._operation.overrides.note_a_cycle(self._clock.now())
        run = self.latest = await controller.cycle(trigger)
        self._operation.after_cycle(controller, run)
        self._notifier.status(f"{run.outcome}: {run.summary}")
        self._report(force=True)
        dependencies.on_run(run)
        self.watch_clock()
        await self._prune()

    async def _ticks(self) -> None:
        while True:
            began, latest, self._has_heard = self._clock.now(), self.latest, False
            async with self._ticking:
                trigger = await self._watched("tick", self._tick(began))
            self._follow_clock()  # If the clock has stepped, that is the cause to log.
            # A cycle that has begun or ended meanwhile answers it.
            if trigger and self.latest is latest and "cycle" not in self._busy_since:
                self.request(trigger)
            self._changed.set()
            await asyncio.sleep(SHORTEST_S)
            while (wait_s := until_tick_s(self.controller.site, began, self._clock.now())) > 0:
                if self._has_heard:
                    break
                await self._tick_due.wait(wait_s)

    async def _tick(self, began: datetime) -> str | None:
        """Keep the heartbeat going while a tick waits for slow loggers or for the estimator."""
        controller, last = self.controller, began
        tick = asyncio.create_task(controller.tick())
        tick.add_done_callback(lambda _: self._heartbeat_due.set())
        try:
            while not tick.done():
                if (wait_s := until_heartbeat_s(controller.site, last, self._clock.now())) > 0:
                    await self._heartbeat_due.wait(wait_s)
                else:
                    last = self._clock.now()
                    await controller.writer.pulse()
                    await asyncio.wait([tick], timeout=SHORTEST_S)
        finally:
            tick.cancel()
            await asyncio.wait([tick])
        return tick.result()

    def _follow_clock(self) -> None:
        if self._scheduler:
            self._scheduler.watch()

    async def _housekeeping(self) -> None:
        problem = None
        while True:
            self._follow_clock()
            was_down, problem = problem, self._spool.problem
            if was_down and not problem and not self.controller.has_read_the_log:
                self.request("retry")
            self.controller.set_alarm(
                alarms.LOG_UNAVAILABLE, problem and f"Runs are spooled. {problem}"
            )
            if self.latest:
                self._operation.observe(self.controller)
            if "cycle" not in self._busy_since and self._operation.overrides.need_a_cycle(
                self._clock.now()
            ):
                self.request("override")
            self._ask_ahead()
            self._report()
            self._unsaved.set()
            await self._changed.wait(HOUSEKEEPING_S)
            self._tick_due.set()  # Its timer knows nothing of a step of the clock.

    async def _follow_overrides(self) -> None:
        while True:
            await self._operation.fetch_overrides()
            if self._operation.overrides.need_a_cycle(self._clock.now()):
                self._changed.set()
            await asyncio.sleep(OVERRIDES_S)

    async def _keep_history(self) -> None:
        while True:
            more_to_do = await self._operation.catch_up()
            await self._operation.save()
            self._unsaved.clear()
            await (asyncio.sleep(SHORTEST_S) if more_to_do else self._unsaved.wait())

    async def _guard_lock(self) -> None:
        while await self._watched("lock", self._holds_lock()):
            await asyncio.sleep(LOCK_S)

    async def _holds_lock(self) -> bool:
        if not self._lock_lost and not await in_thread(self._dependencies.lock.held):
            log.error("The site's lock is lost, so this daemon stops controlling")
            self._lock_lost = True
            self.end("lost the site's lock")
        return not self._lock_lost

    async def _reload(self) -> bool:
        self._notifier.reloading()
        try:
            new = await in_thread(lambda: self._build(self._dependencies.reread()))
        except Exception as error:
            if not isinstance(error, MpcdError):
                log.exception("The reload crashed")
            self.controller.set_alarm(
                alarms.RELOAD_FAILED, f"The old settings stay in use. {error}"
            )
            return False
        finally:
            self._notifier.ready()
        old = self.controller
        async with self._ticking:
            await new.take_over_from(old)
            self.controller, self._dependencies.model = new, new.model
        self.controller.set_alarm(alarms.RELOAD_FAILED, None)
        self._lead = lead_of(new.site)
        if self._scheduler:
            self._scheduler.close()
            self._scheduler = CycleScheduler(new.site, self._clock, self.request)
        await old.close()
        log.info("Reloaded", mode=new.site.control.mode, fingerprint=new.model.fingerprint)
        return True

    def _build(self, model: SiteModel) -> Controller:
        plant = self._dependencies.connect(model.site)
        if isinstance(plant, AnnouncingPlant):
            plant.on_change = self._hear
        controller = Controller(
            model,
            plant,
            self._spool,
            self._clock,
            has_lock=self._holds_lock,
            amend=lambda asked: self._operation.overrides.amend(model, asked, self._clock.now()),
            out_of_service=lambda: self._operation.overrides.out_of_service(self._clock.now()),
        )
        self._spool.save_snapshot(self._dependencies.snapshot(model))
        for warning in model.warnings:
            log.warning(warning)
        return controller

    async def _prune(self) -> None:
        days = self.controller.site.log.retention_days
        if days is None:
            return
        before = self._clock.now() - timedelta(days=min(days, 36500))
        try:
            if count := await in_thread(lambda: self._spool.prune(before)):
                log.info("Pruned old runs", count=count)
        except LogError as error:
            log.warning("Old runs could not be pruned", cause=str(error))

    def _report(self, *, force: bool = False) -> None:
        """Save a sign of life when the state changes, and every few seconds besides."""
        controller, last = self.controller, self._last_beat
        next_run = self._scheduler.next_run if self._scheduler else None
        beat = DaemonStatus(
            site=controller.site.name,
            time=self._clock.now(),
            wall_time=datetime.now(UTC),
            speed=self._clock.speed,
            mode=controller.site.control.mode,
            in_control=controller.writer.in_control,
            next_run=next_run and min(next_run, controller.retry_at or next_run),
            alarms=controller.alarms,
            field=self._operation.field(controller),
        )
        if force or last is None or _is_news(beat, last):
            self._last_beat = beat
            self._spool.save_beat(beat)
        if controller.writer.loss:
            self._notifier.status(beat.alarms[0].message)

    async def _watched(self, name: str, work: Awaitable[Any]) -> Any:
        self._busy_since[name] = time.monotonic()
        try:
            return await work
        finally:
            del self._busy_since[name]


def _is_news(beat: DaemonStatus, last: DaemonStatus) -> bool:
    state, last_state = ((b.in_control, b.alarms, b.next_run, b.speed) for b in (beat, last))
    field, last_field = (b.field and replace(b.field, time=beat.time) for b in (beat, last))
    patience_s = BEAT_S if field == last_field else READINGS_S
    return state != last_state or abs(beat.wall_time - last.wall_time).total_seconds() > patience_s
