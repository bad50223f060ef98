"""The real daemon on simulated hosts, with a database and a lock server that can go away."""

import asyncio
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

from mpcd.control.async_planner import AsyncPlanner
from mpcd.control.ports import LogError
from mpcd.daemon.advisory_lock import LockAnswer
from mpcd.daemon.daemon import Daemon
from mpcd.daemon.dependencies import Dependencies
from mpcd.daemon.scheduler import next_cycle
from mpcd.daemon.site_lock import SiteLock
from mpcd.planning.planner import Planner
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.plan import Plan
from mpcd.records.run import Snapshot
from mpcd.runlog.spool import Spool
from tests.stories.field import Connection
from tests.support.sites import InProcess


class Database:
    """An `OperationsLog` in memory, which also grants the site's lock."""

    def __init__(self, world):
        self._world = world
        self.runs, self.episodes, self.overrides = {}, {}, {}
        self.lock_holder = None

    def save(self, run):
        self._call()
        self.runs[run.id] = run

    def save_snapshot(self, snapshot):
        self._call()

    def save_beat(self, beat):
        self._call()

    def enter(self, record):
        self._call()
        if isinstance(record, Episode):
            self.episodes[record.id] = record
        elif isinstance(record, TimedOverride):
            old = self.overrides.get(record.id, record)
            self.overrides[record.id] = replace(record, cancelled=old.cancelled)

    def recent(self, count):
        self._call()
        return list(self.runs.values())[::-1][:count]

    def index_older_runs(self):
        self._call()
        return False

    def unfinished_episodes(self, now):
        self._call()
        return [episode for episode in self.episodes.values() if episode.cleared is None]

    def prune(self, before):
        self._call()
        return 0

    def overrides_since(self, now):
        self._call()
        return [one for one in self.overrides.values() if one.end >= now]

    def _call(self):
        self._world.step_within()
        if self._world.troubles["database"]:
            raise LogError("The database cannot be reached.")


class Process:
    """One `mpcd run`. Once it is killed it runs out, but nothing that it does has any effect."""

    def __init__(self, world, host):
        self.host, self.killed, self.stopping = host, False, False
        self.connections, self.told, self.spool = set(), {}, None
        """`told` has, by tag, when each logger was last read, and what it showed."""
        self._world = world
        file_lock = SimpleNamespace(acquire=lambda: True, held=lambda: True, release=lambda: None)
        self.daemon = Daemon(
            Dependencies(
                model=world.model,
                clock=world.clock,
                lock=SiteLock(file_lock, self, strict=world.layout.has_standby),
                open_log=self._open_log,
                connect=lambda site: Connection(world, self),
                reread=lambda: world.model,
                snapshot=lambda model: Snapshot(model.fingerprint, {}, ""),
                certificate_warning=lambda site: None,
                on_run=lambda run: self.killed or world.checker.saw_run(run),
                read_overrides=world.database.overrides_since,
            )
        )
        self.task = world.loop.create_task(self.daemon.serve())

    def stop(self):
        self.stopping = True
        self.daemon.stop()

    def kill(self):
        if self.spool:
            self.spool.write_to_disk()
        self.killed = True
        self.release()
        self.stop()

    def take(self):
        """With `release`, the advisory lock."""
        database = self._world.database
        if self._world.troubles["database"]:
            return LockAnswer.OUT_OF_REACH
        if self.killed or database.lock_holder not in (None, self):
            return LockAnswer.TAKEN
        database.lock_holder = self
        return LockAnswer.GRANTED

    def release(self):
        if self._world.database.lock_holder is self:
            self._world.database.lock_holder = None

    def _open_log(self):
        self.spool = _SteppedSpool(self, self._world.database, self._world.folder / self.host)
        return self.spool


class _SteppedSpool(Spool):
    """The real spool, which delivers when the world says so, and not from a thread."""

    def __init__(self, process, database, folder):
        self._process = process
        idle = SimpleNamespace(start=lambda: None, join=lambda patience_s: self.deliver())
        with patch.object(threading, "Thread", lambda **_: idle):
            super().__init__(database, folder)

    def deliver(self):
        if not self._process.killed:
            self.write_to_disk()
            self._note(self._deliver())

    def write_to_disk(self):
        """Put off until it could matter, since each run is saved four times within one tick."""
        for name, record in list(self._waiting.items()):
            if record is not None and not self._process.killed:
                super()._keep(name, record)

    def close(self, patience_s=0):
        super().close(patience_s)
        self._process.spool = None

    def _keep(self, name, record):
        self._waiting[name] = record


class _Scheduler:
    """In place of APScheduler, which knows only the host's clock."""

    def __init__(self, site, clock, on_due):
        self._site, self._clock, self._on_due = site, clock, on_due
        self.next_run = next_cycle(site, clock.now())

    def watch(self):
        if (now := self._clock.now()) >= self.next_run:
            self.next_run = next_cycle(self._site, now)
            self._on_due("schedule")

    def close(self):
        pass


@contextmanager
def simulated_services(world):
    """Give the daemons a virtual scheduler, and the real planner with the story's troubles."""

    class TroubledPlanner(AsyncPlanner):
        def __init__(self, model):
            super().__init__(model, lambda model: Planner(model, InProcess()))

        async def plan(self, conditions, warm, until):
            world.step_within()
            if world.troubles["solver fails"]:
                return Plan("failed", "two-level", "The solver crashed.")
            plan = await super().plan(conditions, warm, until)
            world.checker.saw_plan(conditions, plan)
            if world.troubles["solver is slow"]:
                await asyncio.sleep(1)  # until the next tick
            if world.troubles["solver hangs"]:
                await asyncio.Event().wait()
            return plan

    with ExitStack() as stack:
        stack.enter_context(patch("mpcd.control.controller.AsyncPlanner", TroubledPlanner))
        stack.enter_context(patch("mpcd.daemon.session.CycleScheduler", _Scheduler))
        # The search for other optima takes much of a solve, and no invariant depends on it.
        stack.enter_context(patch("mpcd.optimize.solve.scan_setpoints", lambda *_: None))
        # Nor does any on a full collection after each cycle, which would take half of the time.
        stack.enter_context(patch("mpcd.daemon.session.release_memory", lambda: None))
        yield
