"""Play one story: the plant, the hosts and the events, tick by tick, under the checker's eye."""

import asyncio
import logging
import tempfile
from collections import Counter, deque
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import structlog

from mpcd.model.simulate import simulate
from mpcd.model.timeline import time_zero
from mpcd.records.conditions import Conditions
from tests.stories.events import KINDS
from tests.stories.field import Field
from tests.stories.hosts import Database, Process, simulated_services
from tests.stories.invariants import Breach, Checker
from tests.stories.sites import random_layout
from tests.stories.story import TROUBLED_MINUTES
from tests.stories.virtual_time import Livelock, VirtualClock, virtual_loop

_MONDAY = datetime(2026, 3, 2, tzinfo=UTC)
_ALL_MENDED = timedelta(minutes=TROUBLED_MINUTES + 120)


@dataclass(frozen=True)
class Result:
    breaches: tuple[Breach, ...]
    """The first of each rule that was broken."""
    days: float
    reached: Counter
    """How often each outcome, alarm and transition of the guard came about."""


def play(story, *, trace=None, stop_at=lambda breach: True):
    """`trace` is given a line for each tick, event and run."""
    with tempfile.TemporaryDirectory() as folder, virtual_loop() as loop:
        world = World(story, loop, Path(folder), trace)
        with simulated_services(world), _errors_to(world.checker):
            try:
                while not (world.checker.recovered or any(map(stop_at, world.checker.breaches))):
                    world.run_a_tick()
            except Livelock:
                world.checker.fail("10 livelock", "the daemon never came to rest")
            breaches, days = tuple(world.checker.breaches), loop.seconds / 86400
            world.close()
    return Result(breaches, days, world.checker.reached)


class World:
    def __init__(self, story, loop, folder, trace):
        self.layout = layout = random_layout(story.seed)
        self.loop, self.folder, self.model, self.trace = loop, folder, layout.model(), trace
        self.clock = VirtualClock(loop, _MONDAY + timedelta(hours=layout.start_hour))
        self.tick = timedelta(minutes=layout.tick_minutes)
        self.troubles = Counter()
        """Those outside the network, by name."""
        self.writers = deque(maxlen=200)
        """The process behind each commit and heartbeat."""
        self.field = Field(layout, self.model, self.clock)
        self.database = Database(self)
        self.weak_minimum_m = layout.weak and _lowest_with_no_control_m(self.model, *layout.weak)
        self.processes = dict.fromkeys(("first", "second")[: 1 + layout.has_standby])
        self.checker = Checker(self)
        self.mended_at = self.now
        """When the last trouble ended; None while any stands or is still to come."""
        self._to_come, self._to_end, self._calls = list(story.events), [], 0
        loop.before_a_thread = self.step_within

    @property
    def now(self):
        return self.clock.now()

    @property
    def in_charge(self):
        running = (p for p in self.processes.values() if p and not p.stopping)
        return next((process for process in running if process.daemon.session), None)

    def process(self, which):
        others = (p for p in self.processes.values() if p is not self.in_charge)
        return self.in_charge if which == "in charge" else next(others, None)

    def run_a_tick(self):
        self._calls = 0
        self.field.catch_up()
        self._end_troubles()
        self._begin_events()
        for host, process in self.processes.items():
            if (process is None or process.task.done()) and not self.troubles[host]:
                self.processes[host] = Process(self, host)
        self.loop.run_until_idle()
        self._calls = float("inf")
        self._begin_events()
        self.loop.run_until_idle()
        for process in self.processes.values():
            if process and process.spool:
                process.spool.deliver()
        self.mended_at = None if self._to_come or self._to_end else self.mended_at or self.now
        self.checker.check()
        self.loop.seconds += self.tick.total_seconds()

    def step_within(self):
        """Each call to the plant, the database, the solver or a thread is a chance for an event."""
        self._calls += 1
        self._begin_events()

    def close(self):
        self._to_come = []
        for process in filter(None, self.processes.values()):
            process.kill()
        while tasks := asyncio.all_tasks(self.loop):
            for task in tasks:
                task.cancel()
            self.loop.seconds += self.tick.total_seconds()
            self.loop.run_until_idle()

    def _begin_events(self):
        minute = self.loop.seconds / 60
        while self._to_come and self._to_come[0].minute <= minute:
            if self._to_come[0].after_calls > self._calls:
                return
            event = self._to_come.pop(0)
            if self.trace:
                self.trace(f"      > {event}")
            if end := KINDS[event.kind].begin(self, event.element, event.size):
                ends = self.now + timedelta(minutes=event.lasts_minutes)
                self._to_end.append((min(ends, self.clock.start + _ALL_MENDED), end))
            self.checker.saw_an_event()

    def _end_troubles(self):
        ending = [end for time, end in self._to_end if time <= self.now]
        self._to_end = [(time, end) for time, end in self._to_end if time > self.now]
        for end in ending:
            end()


def _lowest_with_no_control_m(model, junction):
    run = simulate(model, Conditions(time_zero(model)), None, 24)
    return run.lowest_m[:, model.junction_index[junction]].min()


@contextmanager
def _errors_to(checker):
    """Silence the journal, but for tracebacks: the daemon survives its bugs, and they count."""

    def note(_, __, entry):
        if entry.get("exc_info"):
            checker.saw_a_traceback(entry["event"])
        raise structlog.DropEvent

    before = structlog.get_config()
    errors_only = structlog.make_filtering_bound_logger(logging.ERROR)
    structlog.configure(processors=[note], wrapper_class=errors_only)
    try:
        yield
    finally:
        structlog.configure(**before)
