"""A session's part in operation: the history that it keeps, and the overrides."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import structlog

from mpcd.control.controller import Controller
from mpcd.control.ports import Clock, LogError
from mpcd.control.threads import in_thread
from mpcd.daemon.overrides import OverrideKeeper
from mpcd.daemon.readings import IntervalRecorder
from mpcd.records import alarms
from mpcd.records.actuators import PCV
from mpcd.records.field import FieldState
from mpcd.records.operation.episodes import EpisodeTracker
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.run import Run
from mpcd.records.tags import ALARM_PRIORITY
from mpcd.runlog.ports import Entered
from mpcd.runlog.spool import Spool

log = structlog.get_logger()


class OperationLink:
    """Building one blocks. A database that is down delays its work, and never fails it."""

    def __init__(
        self,
        site: str,
        spool: Spool,
        clock: Clock,
        read_overrides: Callable[[datetime], list[TimedOverride]],
        read_answered: Callable[[datetime], frozenset[str]] = lambda now: frozenset(),
    ) -> None:
        self.overrides = OverrideKeeper(spool.folder / "overrides.json")
        self._spool = spool
        self._clock = clock
        self._read_overrides = read_overrides
        self._read_answered = read_answered
        self._answered: frozenset[str] = frozenset()
        self._needs_answers = False
        self._episodes = EpisodeTracker(site)
        self._intervals = IntervalRecorder(site)
        self._unsaved: deque[Entered] = deque()
        self._saving = threading.Lock()
        self._caught_up = False
        with suppress(LogError):
            self._unsaved += self.overrides.take(read_overrides(clock.now()), clock.now())

    def field(self, controller: Controller) -> FieldState:
        """Give the controller's view, in which an operator's hold looks like any plan."""
        state, held = controller.field, self.overrides.held_valves(self._clock.now())
        valves = tuple(
            replace(valve, holder="operator")
            if (valve.kind, valve.holder) == (PCV.name, "plan") and valve.id in held
            else valve
            for valve in state.valves
        )
        return replace(state, valves=valves)

    def observe(self, controller: Controller) -> None:
        """Note the present state. Before a first cycle, which alarms are open is not known."""
        now, in_control = self._clock.now(), controller.writer.in_control
        controller.set_alarm(alarms.OVERRIDE_UNMET, self.overrides.alarm(now))
        self._needs_answers = ALARM_PRIORITY in controller.site.tags and bool(controller.alarms)
        controller.answered = self._answered
        try:
            self._unsaved += self._episodes.update(controller.alarms, now)
            self._unsaved += self._intervals.update(controller.field, in_control, now)
        except Exception:  # Control must go on without its history.
            log.exception("The history could not be kept")
            self._intervals = IntervalRecorder(controller.site.name)

    def after_cycle(self, controller: Controller, run: Run) -> None:
        self._unsaved += self.overrides.judge(controller.model, run)
        self.observe(controller)

    async def fetch_overrides(self) -> None:
        now = self._clock.now()
        with suppress(LogError):
            logged = await in_thread(lambda: self._read_overrides(now))
            self._unsaved += self.overrides.take(logged, self._clock.now())
        await in_thread(self.overrides.save_copy)
        answered: frozenset[str] = frozenset()
        if self._needs_answers:
            # Without the log, a new alarm must not pass for one that was acknowledged before.
            with suppress(LogError):
                answered = await in_thread(lambda: self._read_answered(now))
        self._answered = answered

    async def catch_up(self) -> bool:
        """Take a step in continuing earlier daemons' history. Return whether another is due now."""
        # The spool finds out first when a database is back, and two need not wait on it.
        if self._caught_up or self._spool.problem:
            return False
        with suppress(LogError):
            if await in_thread(self._spool.index_older_runs):
                return True
            now = self._clock.now()
            earlier = await in_thread(lambda: self._spool.unfinished_episodes(now))
            self._unsaved += self._episodes.adopt(earlier)
            self._caught_up = True
        return False

    async def save(self) -> None:
        if self._unsaved:
            await in_thread(self._save_waiting)

    async def close(self) -> None:
        self._unsaved += self._intervals.finish()
        await in_thread(self._save_waiting)
        await in_thread(self.overrides.save_copy)

    def _save_waiting(self) -> None:
        with self._saving:
            while self._unsaved:
                self._spool.enter(self._unsaved.popleft())
