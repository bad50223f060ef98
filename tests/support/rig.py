"""The village under control: by hand with no socket, or by the daemon over OPC UA."""

import asyncio
import functools
import math
import time
from contextlib import asynccontextmanager, closing, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from pathlib import Path
from unittest.mock import patch

from mpcd.cli.wiring import spool_folder, wired
from mpcd.control.async_planner import AsyncPlanner
from mpcd.control.clock import HurriedClock, ManualClock
from mpcd.control.controller import Controller
from mpcd.daemon.scheduler import next_cycle
from mpcd.model.site_model import load_model
from mpcd.optimize.workers.processes import ProcessPool
from mpcd.planning.planner import Planner
from mpcd.runlog.writer import SqlRunLog
from mpcd.simulation.local import LocalPlant
from mpcd.site.load import load_site
from mpcd_adapters.simulator.faults import FaultyServer

DATA = Path(__file__).parents[1] / "data"
START = datetime(2025, 6, 2, 5, tzinfo=UTC)
HOUR = timedelta(hours=1)
FORECAST = "zone.all.forecast"
PATIENCE_S = 120
SENSORS = """
[[logger]]
junction = "C"
[[logger]]
junction = "G"
[[meter]]
link = "M1"
[[meter]]
link = "M2"
"""


async def until(condition):
    """Wait for a condition, and return its value."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.02)
    return value


def write_site(folder, more=""):
    """Copy the village in `control` mode, with one source head read from a tag."""
    (folder / "village.inp").write_text((DATA / "village.inp").read_text())
    text = (DATA / "village.toml").read_text()
    text = text.replace("cleaning_starts = 4", "cleaning_starts = 1")
    text += f'\n[[source]]\nnode = "NORTH"\n{more}\n'
    text += '[control]\nmode = "control"\ntakeover = "immediate"\n'
    (folder / "village.toml").write_text(text)
    return folder / "village.toml"


def codes(holder):
    return [alarm.code for alarm in holder.alarms]


def logged(site):
    """Return the site's runs, oldest first."""
    with closing(SqlRunLog(site)) as run_log:
        return run_log.recent(1000)[::-1]


def assert_only_checked_plans_took_effect(plc, runs):
    checked = [
        run.plan.schedule
        for run in runs
        if run.plan and run.plan.verdict and not run.plan.verdict.faults
    ]
    checked += [run.in_force for run in runs if run.outcome == "carried"]
    for taken in plc.accepted:
        assert any(same(taken, schedule) for schedule in checked)


def same(one, other):
    """Compare schedules as closely as a PLC's floats allow."""
    values = [{**schedule.pressure_m, **schedule.flow_l_s} for schedule in (one, other)]
    return (one.start, one.steps) == (other.start, other.steps) and all(
        math.isclose(a, b, abs_tol=1e-3)
        for valve in values[1]
        for a, b in zip(values[0][valve], values[1][valve], strict=True)
    )


class SpiedPlant(LocalPlant):
    """Remembers every write, and can misreport or refuse tags."""

    def __init__(self, model, clock):
        super().__init__(model, clock, heartbeat_timeout_s=math.inf)
        self.written, self.lies, self.refused = [], {}, set()

    def reading(self, name, now):
        return self.lies.get(name) or super().reading(name, now)

    def put(self, name, value):
        self.written.append(name)
        return "BadDeviceFailure" if name in self.refused else super().put(name, value)


class SharedPool(ProcessPool):
    """Starting workers takes longer than the village's solves, so most tests share one."""

    def close(self):
        """Leave it to the end of the process."""


shared_pool = functools.cache(lambda: SharedPool(1))


class TamperedPlanner(Planner):
    """The real planner, with a hook on each plan as it comes out."""

    tamper = staticmethod(lambda plan: plan)

    def plan(self, *args, **options):
        return self.tamper(super().plan(*args, **options))


class Bench:
    """A controller that the test drives, on a clock that the test moves."""

    def __init__(self, path, settings, start, amend=lambda conditions: conditions, **options):
        self.options = options
        self.path, self.settings, self.amend = path, settings, amend
        self.clock = ManualClock(start)
        self.tamper = lambda plan: plan
        self.has_lock = True
        model = load_model(load_site(path, settings))
        self.plant = SpiedPlant(model, self.clock)
        self.plc = self.plant.plc
        self.log = SqlRunLog(model.site)
        self._start(model)

    async def cycle(self, after=timedelta(0)):
        self.clock.advance(after)
        await self.controller.tick()
        return await self.controller.cycle()

    async def restart(self, *settings):
        await self.controller.close()
        self._start(load_model(load_site(self.path, (*self.settings, *settings))))

    def _start(self, model):
        def make_planner(model):
            planner = TamperedPlanner(model, shared_pool())
            planner.tamper = lambda plan: self.tamper(plan)
            return planner

        async def has_lock():
            return self.has_lock

        self.model, self.site = model, model.site
        solver = AsyncPlanner(model, make_planner)
        self.controller = Controller(
            model,
            self.plant,
            self.log,
            self.clock,
            solver=solver,
            has_lock=has_lock,
            amend=self.amend,
            **self.options,
        )


@asynccontextmanager
async def bench(folder, *settings, start=START, more="", **options):
    made = Bench(write_site(folder, more), settings, start, **options)
    try:
        yield made
    finally:
        await made.controller.close()
        made.log.close()


@dataclass
class Rig:
    """The daemon with its scheduler, workers and spool, against a real server."""

    server: FaultyServer
    clock: HurriedClock
    model: object
    daemon: object = None
    runs: list = field(default_factory=list)

    @property
    def plc(self):
        return self.server.plant.plc

    @property
    def controller(self):
        return self.daemon.session.controller

    async def run_after(self, action):
        count = len(self.runs)
        action()
        await until(lambda: len(self.runs) > count)
        return self.runs[count]

    async def next_hour(self):
        """Hurry the clock, and wait for the cycle that the scheduler then starts."""
        due = next_cycle(self.model.site, self.clock.now())
        return await self.run_after(lambda: self.hurry(due))

    def hurry(self, until):
        self.clock.hurry(until, 0.1)
        self.daemon.session.watch_clock()

    async def assert_recovers(self, *, despite=None):
        """`despite` is the code of an alarm that may still be open."""
        self.server.mend()
        run = await self.next_hour()
        assert (run.outcome, set(codes(run)) - {despite}) == ("ok", set()), run.summary
        assert self.plc.remote
        assert same(self.plc.accepted[-1], run.plan.schedule)
        return run

    async def assert_all_logged(self):
        await until(lambda: not any(spool_folder(self.model.site).glob("run-*")))
        stored = await asyncio.to_thread(logged, self.model.site)
        gist = attrgetter("id", "outcome", "summary", "plan", "handover", "in_force", "alarms")
        assert list(map(gist, stored)) == list(map(gist, self.runs))
        assert_only_checked_plans_took_effect(self.plc, stored)


@asynccontextmanager
async def serving(folder, *settings, start=START):
    """Give a site file's path and overrides, and a server that a daemon can reach with them."""
    path, clock = write_site(folder), HurriedClock(start)
    model = load_model(load_site(path, settings))
    # Only a daemon that hands back sheds this PLC, however loaded the machine is.
    async with FaultyServer(model, clock, heartbeat_timeout_s=math.inf) as server:
        try:
            yield server, clock, path, (*settings, f"opcua.url={server.url}")
        finally:
            server.mend()


@asynccontextmanager
async def rig(folder, *settings, start=START, own_workers=False):
    """Give a rig whose first cycle is done. On leaving, check the log against the plant."""
    settings = ("control.retry_minutes=1440", "control.heartbeat_s=7200", *settings)
    async with serving(folder, *settings, start=start) as (server, clock, path, settings):
        made = Rig(server, clock, load_model(load_site(path, settings)))
        sharing = patch("mpcd.planning.planner.start_workers", lambda *_: shared_pool())
        with (
            nullcontext() if own_workers else sharing,
            wired(made.model, clock, settings, made.runs.append) as made.daemon,
        ):
            task = asyncio.create_task(made.daemon.serve())
            try:
                await until(lambda: made.runs or task.done())
                assert made.runs[0].outcome == "ok", made.runs[0].summary
                yield made
                await made.assert_all_logged()
            finally:
                made.daemon.stop()
                await task
