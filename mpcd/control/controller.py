"""One site under control. Call `cycle` when one is due, and `tick` in between.

It has no timer of its own, so a simulation can drive it as fast as it solves.
"""

import secrets
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

import structlog

from mpcd.control import summaries
from mpcd.control.ahead import EarlyPlan, plan_ahead
from mpcd.control.async_planner import AsyncPlanner
from mpcd.control.cycle import Cycle, interrupted
from mpcd.control.field_state import field_state
from mpcd.control.guard.guard import PressureGuard
from mpcd.control.guard.memory import memory_in
from mpcd.control.guard.setup import guard_setup
from mpcd.control.history import RunHistory, recall
from mpcd.control.ports import Clock, Plant, PlantError, Reading, RunLog
from mpcd.control.read.conditions import with_valves
from mpcd.control.read.observer import Observer
from mpcd.control.read.validate import InputReader, good_number
from mpcd.control.run_saver import RunSaver
from mpcd.control.saved_state import Resumption, read_saved
from mpcd.control.services import CycleServices
from mpcd.control.threads import in_thread
from mpcd.control.write import interlocks
from mpcd.control.write.plant_writer import PlantWriter
from mpcd.feedback.inform import has_news, is_demand_over_plan
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.records import alarms
from mpcd.records.actuators import KINDS
from mpcd.records.conditions import Conditions
from mpcd.records.equipment import EQUIPMENT_PREFIXES
from mpcd.records.field import FieldState
from mpcd.records.operation.responses import PRIORITIES, urgency
from mpcd.records.run import ADOPTED, Alarm, Input, Run
from mpcd.records.schedule import Schedule
from mpcd.version import __version__

log = structlog.get_logger()

WATCH_S = 60
"""The time between looks at the loggers, meters and valves."""
_ESTIMATOR_WAIT_S = 20
_HEARD_AT_MOST_EVERY = timedelta(seconds=5)
_EQUIPMENT_REPLANS_EVERY = timedelta(minutes=5)
_WATCHED_TAGS = (
    *(f"{kind.name}." for kind in KINDS),
    "logger.",
    "meter.",
    "tank.",
    *EQUIPMENT_PREFIXES,
)


async def _always() -> bool:
    return True


class Controller:
    """`has_lock` is asked before each handover. `close` also closes the plant's connection.

    `amend` adds what operators have asked for to each cycle's conditions, and
    `out_of_service` lists the tags that they have set aside.
    """

    def __init__(
        self,
        model: SiteModel,
        plant: Plant,
        run_log: RunLog,
        clock: Clock,
        *,
        solver: AsyncPlanner | None = None,
        has_lock: Callable[[], Awaitable[bool]] = _always,
        amend: Callable[[Conditions], Conditions] = lambda conditions: conditions,
        out_of_service: Callable[[], Collection[str]] = tuple,
    ) -> None:
        self.model = model
        self.site = model.site
        self.solver = solver or AsyncPlanner(model)
        self.reader = InputReader(model, plant, clock)
        self.writer = PlantWriter(self.site, plant, self.reader, clock, has_lock)
        self.observer = Observer(model, clock)

        def excused() -> set[str]:
            return {*out_of_service(), *self.observer.dry_loggers}

        self.guard = PressureGuard(
            self.site, guard_setup(model), self.reader, self.writer, clock, excused
        )
        self.history = RunHistory()
        self.answered: frozenset[str] = frozenset()
        """The codes of the open alarms that operators have acknowledged or shelved."""
        self._daemon_alarms: dict[str, str] = {}
        self._plant = plant
        self._log = run_log
        self._saver = RunSaver(run_log)
        self._clock = clock
        self._services = CycleServices(
            model,
            clock,
            self.reader,
            self.solver,
            self.writer,
            self.observer,
            self.guard,
            self._save,
            amend,
        )
        self._resumption = Resumption()
        self.early: EarlyPlan | None = None
        self._current: Cycle | None = None
        self._saved_floors: object = None
        self._first = True
        self._busy = False
        self._watched: datetime | None = None
        self._inputs: dict[str, Input] = {}
        """As last watched."""

    @property
    def deadline_s(self) -> float:
        return self._services.deadline_s

    @property
    def has_read_the_log(self) -> bool:
        """Until it has, each cycle tries again to load what earlier daemons saved."""
        return self._resumption.is_complete

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """Every alarm that is open."""
        logged = self.history.last.alarms if self.history.last else ()
        found = [alarm for alarm in logged if alarm.code not in alarms.BETWEEN_RUNS]
        if loss := self.writer.loss:
            found = [alarm for alarm in found if alarm.code != alarms.PLAN_CARRIED]
            found.insert(0, Alarm(alarms.NO_PLAN, summaries.no_plan(self.site, loss.cause)))
        return (*found, *self._field_alarms, *self._other_alarms)

    @property
    def field(self) -> FieldState:
        plan, now = self.history.plan, self._clock.now()
        planned = plan.schedule if plan and self.writer.active else None
        following = self.writer.followed is not None
        return field_state(
            self.site, self._inputs, self.observer, self.guard, planned, following, now
        )

    @property
    def _other_alarms(self) -> tuple[Alarm, ...]:
        return tuple(Alarm(code, message) for code, message in self._daemon_alarms.items())

    @property
    def _field_alarms(self) -> tuple[Alarm, ...]:
        estimated = self.observer.known.alarms if self.site.learns else ()
        return (*self.guard.alarms, *self.observer.equipment.alarms(self._clock.now()), *estimated)

    @property
    def retry_at(self) -> datetime | None:
        """When to try again, after a cycle that made no new plan or a loss of control."""
        last = self.history.last
        if last is None or self._busy or (last.outcome in ADOPTED and not self.writer.loss):
            return None
        return last.started + timedelta(minutes=self.site.control.retry_minutes)

    def set_alarm(self, code: str, message: str | None) -> None:
        """Raise an alarm whose cause lies outside the cycle, or with None clear it."""
        if message is None:
            self._daemon_alarms.pop(code, None)
        elif self._daemon_alarms.get(code) != message:
            self._daemon_alarms[code] = message
            log.warning(message, alarm=code)

    async def cycle(self, trigger: str = "schedule") -> Run:
        """Run one cycle to its end, and log it. Nothing but a cancellation is raised."""
        self._busy = True
        try:
            if not self.has_read_the_log:
                await self._recall()
            run = await self._run(trigger)
        finally:
            self._busy = self._first = False
        await self._signal_alarms()
        return run

    async def prepare(self, due: datetime) -> None:
        """Solve now for the cycle that is `due`, and write nothing. No cycle may be under way."""
        try:
            self.early = await plan_ahead(self._services, self.history, due)
        except Exception:  # The cycle solves for itself, and reports what fails there.
            log.exception("The early solve crashed")

    async def tick(self) -> str | None:
        """Keep the plan in force alive. Return a trigger if a cycle should run at once."""
        await self.writer.pulse()
        await self._watch()
        await self._signal_alarms()
        if not self._busy and self.guard.wants_a_plan:
            return "guard"
        if (retry_at := self.retry_at) and self._clock.now() >= retry_at:
            return "retry"
        if not self._busy and self._equipment_moved():
            return "equipment"
        if not self._busy and self._events_changed():
            return "event"
        if not self._busy and await self._enables_changed():
            return "enable"
        if not self._busy and self._demand_outran_plan():
            return "demand"
        return None

    def hear(self, readings: Mapping[str, Reading]) -> bool:
        """Take a server's word that tags have changed. Return whether a tick is due at once."""
        enables = {tag for tag in readings if tag.endswith(".enabled") and tag in self._inputs}
        switched = any(readings[tag].value != good_number(self._inputs[tag]) for tag in enables)
        last = self._watched
        rested = last is None or abs(self._clock.now() - last) >= _HEARD_AT_MOST_EVERY
        if is_due := rested and (switched or self.guard.shows_low(readings)):
            self._watched = None
        return is_due

    async def take_over_from(self, old: "Controller") -> None:
        """Continue after a reload, with no gap in the heartbeat if the plan in force still fits."""
        self.history, self._daemon_alarms = old.history, old._daemon_alarms
        self.observer.take_over_from(old.observer)
        self.guard.take_over_from(old.guard)
        self._resumption, self._first = old._resumption, old._first
        await old.writer.pass_to(self.writer)

    async def close(self) -> None:
        self.observer.close()
        await self._saver.flush()
        await self.solver.close()
        await self._plant.close()

    async def _signal_alarms(self) -> None:
        waiting = (alarm.code for alarm in self.alarms if alarm.code not in self.answered)
        level = max((len(PRIORITIES) - urgency(code) for code in waiting), default=0)
        await self.writer.signal(bool(self.alarms), level)

    async def _watch(self) -> None:
        """Read the field, even during a cycle. The guard goes first, and waits for nothing else."""
        now, last = self._clock.now(), self._watched
        in_step = last and step_start(self.site, now) <= last <= now
        if last and in_step and (now - last).total_seconds() < WATCH_S:
            return
        self._watched = now
        try:
            self._inputs = await self.reader.some(*_WATCHED_TAGS)
        except PlantError:  # The heartbeat and the next cycle report it.
            return
        self.observer.note(self._inputs, self.writer.followed)
        await self.guard.watch(self._inputs)
        patience_s = min(self.site.control.heartbeat_s, WATCH_S) / 2
        await self.observer.settled(patience_s / self._clock.speed)
        if estimate := self.observer.estimate:
            await self.guard.watch(self._inputs, estimate)
        own_last = None if self._first else self.history.last
        run = self._current.run if self._current else own_last
        if run and self._floors() != self._saved_floors:
            await self._save(run)

    def _floors(self) -> object:
        holds = self.guard.holds
        return [(hold.state, hold.raised.pressure_m, hold.released_m) for hold in holds]

    async def _save(self, run: Run) -> None:
        """Log a run with all that the guard remembers now."""
        self._saved_floors = self._floors()
        await self._saver.save(self._with_saved_state(run))

    def _with_saved_state(self, run: Run) -> Run:
        learned = run.learned and replace(run.learned, guard=next(iter(self.guard.standing), None))
        return replace(run, learned=learned, guard_memory=self.guard.memory)

    async def _run(self, trigger: str) -> Run:
        site = self.site
        run = Run(
            id=secrets.token_hex(6),
            site=site.name,
            started=self._clock.now(),
            mode=site.control.mode,
            version=__version__,
            fingerprint=self.model.fingerprint,
            trigger=trigger,
            resumed=self._resumption.is_loaded,
        )
        if not self.has_read_the_log:
            self._resumption.own_runs.add(run.id)
        early, self.early = self.early, None
        cycle = self._current = Cycle(self._services, self.history, run, self._last_plan(), early)
        with structlog.contextvars.bound_contextvars(run=run.id):
            try:
                await cycle.complete()
            finally:
                self._current = None
                run = replace(
                    self._with_saved_state(cycle.run),
                    alarms=(*cycle.run.alarms, *self._field_alarms, *self._other_alarms),
                    guard=self.guard.take_unlogged_acts(),
                )
                if run.inputs and not self._inputs:
                    self._inputs = {found.tag: found for found in run.inputs}
                if loss := self.writer.take_loss():
                    lost = f"Control was lost on {summaries.when(site, loss.time)}: {loss.cause}."
                    run = replace(run, summary=f"{run.summary} {lost}")
                await self._finish(replace(run, stage=""))
        return replace(run, stage="")

    def _last_plan(self) -> Schedule | None:
        """Return what a cycle may carry on with: after a restart, the last logged plan."""
        last = self.history.last
        if self._first and last and last.mode == self.site.control.mode:
            return last.in_force
        return self.writer.active.schedule if self.writer.active else None

    async def _finish(self, run: Run) -> None:
        self.history = self.history.after(run)
        say = {"ok": log.info, "failed": log.error}.get(run.outcome, log.warning)
        seconds = round(sum(run.seconds.values()), 2)
        say(run.summary, outcome=run.outcome, trigger=run.trigger, seconds=seconds)
        await self._save(run)

    async def _recall(self) -> None:
        """Pick up from the log, and close the runs that a killed daemon left open."""
        saved = await in_thread(lambda: read_saved(self._log, self._resumption.own_runs))
        if saved.problem:
            log.warning("Earlier runs cannot be read", cause=saved.problem)
        runs = saved.runs
        for index, run in enumerate(runs):
            if run.outcome == "running":
                runs[index] = replace(interrupted(run, "was killed or lost power"), stage="")
                await self._saver.save(runs[index])
                log.warning(runs[index].summary, run=run.id)
        if self._first:
            self.history = recall(runs)
        # A reading that the estimator is still working on would undo the restore.
        await self.observer.settled(_ESTIMATOR_WAIT_S)
        learned, guarded = self._resumption.take(saved)
        self.observer.restore(learned)
        for run in guarded:
            self.guard.restore(memory_in(run))

    def _events_changed(self) -> bool:
        """Tell whether an alarm has been raised, or a fault has changed, since the last cycle."""
        last, read = self.history.last, self.history.last_read
        if not (last and read and read.conditions):
            return False
        raised = {alarm.code for alarm in self._field_alarms} - {a.code for a in last.alarms}
        learned = self.observer.known.learned
        return bool(raised) or (self.site.learns and has_news(learned, read.conditions))

    def _equipment_moved(self) -> bool:
        """Tell whether a pump or a valve is not as planned for. One that chatters must wait."""
        last, read, now = self.history.last, self.history.last_read, self._clock.now()
        if not (last and read and read.conditions):
            return False
        if last.trigger == "equipment" and abs(now - last.started) < _EQUIPMENT_REPLANS_EVERY:
            return False
        return self.observer.equipment.has_news(read.conditions, read.plan, now)

    def _demand_outran_plan(self) -> bool:
        """Tell whether demand has used up most of the last plan's margin; once in a step."""
        last, now = self.history.last, self._clock.now()
        if not last or last.outcome not in ADOPTED or not last.conditions:
            return False
        if last.trigger == "demand" and last.started >= step_start(self.site, now):
            return False
        return is_demand_over_plan(self.site, self.observer.known.learned, last.conditions)

    async def _enables_changed(self) -> bool:
        if active := self.writer.active:
            with suppress(PlantError):
                inputs = await self.reader.valves()
                now = with_valves(active.conditions, self.site, inputs, None, self._clock.now())
                return interlocks.judge_enables(active.conditions, now) is not None
        return False
