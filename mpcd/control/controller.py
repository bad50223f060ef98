"""One site under control. Call `cycle` when one is due, and `tick` in between.

It has no timer of its own, so a simulation can drive it as fast as it solves.
"""

import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

import structlog

from mpcd import __version__
from mpcd.control import summaries
from mpcd.control.async_planner import AsyncPlanner
from mpcd.control.cycle import Cycle, CycleServices, interrupted
from mpcd.control.history import RunHistory, recall
from mpcd.control.ports import Clock, LogError, PartlyRead, Plant, PlantError, RunLog
from mpcd.control.read.conditions import with_valves
from mpcd.control.read.observer import Observer
from mpcd.control.read.validate import InputReader
from mpcd.control.threads import in_thread
from mpcd.control.write import interlocks
from mpcd.control.write.plant_writer import PlantWriter
from mpcd.feedback.update import outran
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.records import alarms
from mpcd.records.learned import active_events
from mpcd.records.plan import Schedule
from mpcd.records.run import ADOPTED, Alarm, Run
from mpcd.site.schema import Site

log = structlog.get_logger()

RECALLED_RUNS = 24


async def _always() -> bool:
    return True


class Controller:
    """`has_lock` is asked before each handover. `close` also closes the plant's connection."""

    def __init__(
        self,
        model: SiteModel,
        plant: Plant,
        run_log: RunLog,
        clock: Clock,
        *,
        solver: AsyncPlanner | None = None,
        has_lock: Callable[[], Awaitable[bool]] = _always,
    ) -> None:
        self.model = model
        self.site = model.site
        self.solver = solver or AsyncPlanner(model)
        self.reader = InputReader(model, plant, clock)
        self.writer = PlantWriter(self.site, plant, self.reader, clock, has_lock)
        self.observer = Observer(model, self.reader, clock)
        self.history = RunHistory()
        self.standing: dict[str, str] = {}
        """Messages by alarm code, for alarms that are raised from outside the cycle."""
        self._plant = plant
        self._log = run_log
        self._clock = clock
        self._services = CycleServices(
            model, clock, self.reader, self.solver, self.writer, self.observer, self._save
        )
        self._to_recall = RECALLED_RUNS
        self._first = True
        self._busy = False

    @property
    def deadline_s(self) -> float:
        return self._services.deadline_s

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """Every alarm that is open."""
        found = list(self.history.last.alarms) if self.history.last else []
        if lapse := self.writer.lapse:
            found = [alarm for alarm in found if alarm.code != alarms.PLAN_CARRIED]
            found.insert(0, Alarm(alarms.NO_PLAN, summaries.no_plan(self.site, lapse.cause)))
        standing = (Alarm(code, message) for code, message in self.standing.items())
        return (*found, *self.observer.known.alarms, *standing)

    @property
    def retry_at(self) -> datetime | None:
        """When to try again, after a cycle that made no new plan or a loss of control."""
        last = self.history.last
        if last is None or self._busy or (last.outcome in ADOPTED and not self.writer.lapse):
            return None
        return last.started + timedelta(minutes=self.site.control.retry_minutes)

    async def cycle(self, trigger: str = "schedule") -> Run:
        """Run one cycle to its end, and log it. Nothing but a cancellation is raised."""
        self._busy = True
        try:
            if self._to_recall:
                await self._recall()
            run = await self._run(trigger)
        finally:
            self._busy = self._first = False
        await self.writer.signal(bool(self.alarms))
        return run

    async def tick(self) -> str | None:
        """Keep the plan in force alive. Return a trigger if a cycle should run at once."""
        await self.writer.pulse()
        if not self._busy and (read := self.history.last_read) and read.conditions:
            await self.observer.look(read.conditions, self.writer.followed is not None)
        await self.writer.signal(bool(self.alarms))
        if (retry_at := self.retry_at) and self._clock.now() >= retry_at:
            return "retry"
        if not self._busy and self._events_changed():
            return "event"
        if not self._busy and await self._enables_changed():
            return "enable"
        if not self._busy and self._demand_outran_plan():
            return "demand"
        return None

    async def take_over_from(self, old: "Controller") -> None:
        """Continue after a reload, with no gap in the heartbeat if the plan in force still fits."""
        self.history, self.standing = old.history, old.standing
        self.observer.known = old.observer.known
        self._to_recall, self._first = old._to_recall, False
        async with old.writer.turn:
            if _wiring(old.site) == _wiring(self.site):
                self.writer.course, old.writer.course = old.writer.course, None
            elif old.writer.course:
                await old.writer.release()

    async def close(self) -> None:
        await self.solver.close()
        await self._plant.close()

    async def _run(self, trigger: str) -> Run:
        site, lapse = self.site, self.writer.lapse
        run = Run(
            id=secrets.token_hex(6),
            site=site.name,
            started=self._clock.now(),
            mode=site.control.mode,
            version=__version__,
            fingerprint=self.model.fingerprint,
            trigger=trigger,
        )
        cycle = Cycle(self._services, self.history, run, self._last_plan())
        with structlog.contextvars.bound_contextvars(run=run.id):
            try:
                await cycle.complete()
            finally:
                run, lapse, self.writer.lapse = cycle.run, self.writer.lapse or lapse, None
                if lapse:
                    lost = f"Control was lost on {summaries.when(site, lapse.time)}: {lapse.cause}."
                    run = replace(run, summary=f"{run.summary} {lost}")
                self._finish(replace(run, stage=""))
        return replace(run, stage="")

    def _last_plan(self) -> Schedule | None:
        """Return what a cycle may carry on with: after a restart, the last logged plan."""
        last = self.history.last
        if self._first and last and last.mode == self.site.control.mode:
            return last.in_force
        return self.writer.course.schedule if self.writer.course else None

    def _finish(self, run: Run) -> None:
        self.history = self.history.after(run)
        self._save(run)
        say = {"ok": log.info, "failed": log.error}.get(run.outcome, log.warning)
        seconds = round(sum(run.seconds.values()), 2)
        say(run.summary, outcome=run.outcome, trigger=run.trigger, seconds=seconds)

    def _save(self, run: Run) -> None:
        try:
            self._log.save(run)
        except LogError as error:
            log.error("A run could not be logged", cause=str(error))

    async def _recall(self) -> None:
        """Pick up from the log, and close the runs that a killed daemon left open."""
        try:
            runs = await in_thread(lambda: self._log.recent(self._to_recall))
            self._to_recall = 0
        except LogError as error:
            log.warning("Earlier runs cannot be read", cause=str(error))
            runs = error.runs if isinstance(error, PartlyRead) else []
            self._to_recall += 1  # The next try must reach back past this cycle's run.
        for index, run in enumerate(runs):
            if run.outcome == "running":
                runs[index] = replace(interrupted(run, "was killed or lost power"), stage="")
                self._save(runs[index])
                log.warning(runs[index].summary, run=run.id)
        if self._first:
            self.history = recall(runs)
            self.observer.restore(self.history.last_read)

    def _events_changed(self) -> bool:
        """Tell whether an event has begun, or the last has ended, since the last cycle."""
        read = self.history.last_read
        known = active_events(read.learned) if read and read.learned else set()
        now = active_events(self.observer.known.learned)
        return self.site.learns and bool(now - known or (known and not now))

    def _demand_outran_plan(self) -> bool:
        """Tell whether demand has used up most of the last plan's margin; once in a step."""
        last, now = self.history.last, self._clock.now()
        if not last or last.outcome not in ADOPTED or not last.conditions:
            return False
        if last.trigger == "demand" and last.started >= step_start(self.site, now):
            return False
        return outran(self.site, self.observer.known.learned, last.conditions)

    async def _enables_changed(self) -> bool:
        if course := self.writer.course:
            with suppress(PlantError):
                inputs = await self.reader.valves()
                now = with_valves(course.conditions, self.site, inputs, None, self._clock.now())
                return interlocks.judge_enables(course.conditions, now) is not None
        return False


def _wiring(site: Site) -> object:
    """The settings that a plan in force depends on."""
    valves = ([valve.link for valve in site.pcv], [valve.node for valve in site.afv])
    return (site.control.mode, site.control.handover, site.horizon, site.opcua.url, valves)
