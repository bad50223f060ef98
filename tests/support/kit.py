"""Sites, schedules and servers that the plant's tests share."""

import asyncio
import functools
import math
import socket
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from mpcd.control.clock import ManualClock
from mpcd.control.controller import Controller
from mpcd.control.read.validate import InputReader
from mpcd.control.write.plant_writer import ActivePlan, PlantWriter
from mpcd.control.write.staging import staged
from mpcd.model.site_model import load_model
from mpcd.records import tags
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule
from mpcd.runlog.writer import SqlRunLog
from mpcd.simulation.local import LocalPlant
from mpcd.site.load import load_site
from mpcd_adapters.opcua.client import OpcUaPlant
from mpcd_adapters.simulator.faults import FaultyServer

VILLAGE = Path(__file__).parents[1] / "data" / "village.toml"
START = datetime(2026, 3, 2, tzinfo=UTC)
HOUR = timedelta(hours=1)
SENSORS = ('logger=[{junction="C"}]', 'meter=[{link="V1"}, {link="S2"}]', 'source=[{node="NORTH"}]')


def asynchronous(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run


def village(*overrides):
    return load_site(VILLAGE, ["control.mode=control", *SENSORS, *overrides])


def local_plant(*overrides, timeout_s=math.inf):
    model = load_model(village(*overrides))
    return LocalPlant(model, ManualClock(START), heartbeat_timeout_s=timeout_s, history=None)


def schedule(first_m=40.0, steps=24, start=START, flush_l_s=2.0):
    """Every step has its own setpoints, so that a mix of two schedules shows."""
    setpoints = tuple(first_m + step / 8 for step in range(steps))
    pressures = {"V1": setpoints, "S2": tuple(value + 1 for value in setpoints)}
    return Schedule(start, 3600, steps, pressures, {"G": (flush_l_s,) * steps})


def at(site, url):
    return site.model_copy(update={"opcua": site.opcua.model_copy(update={"url": url})})


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@asynccontextmanager
async def served(site, clock=None, **options):
    """Yield a running server, and the site that points at it."""
    clock = clock or ManualClock(START)
    async with FaultyServer(load_model(site), clock, heartbeat_timeout_s=math.inf, **options) as it:
        yield it, at(site, it.url)


@asynccontextmanager
async def connected(site):
    plant = OpcUaPlant(site)
    try:
        yield plant
    finally:
        await plant.close()


class Writing:
    """A daemon's reading and writing side, with the test's own schedules in place of plans."""

    def __init__(self, site, plant, clock):
        async def has_lock():
            return True

        self.plant, self.clock = plant, clock
        self.reader = InputReader(load_model(site), plant, clock)
        self.writer = PlantWriter(site, plant, self.reader, clock, has_lock)

    async def hand_over(self, plan):
        async def recheck():
            return ActivePlan(plan, Conditions(plan.start), plan.step_at(self.clock.now()))

        return await self.writer.hand_over(recheck)

    async def input(self, tag):
        return (await self.reader.some(tag))[tag]


@asynccontextmanager
async def writing(site, clock):
    async with connected(site) as plant:
        yield Writing(site, plant, clock)


async def run_cycles(site, clock, folder, count=2):
    """Run whole cycles a few minutes apart, over OPC UA, and return their records."""
    log = site.log.model_copy(update={"url": str(folder / "runs.sqlite")})
    site = site.model_copy(update={"log": log})
    run_log, runs = SqlRunLog(site), []
    controller = Controller(load_model(site), OpcUaPlant(site), run_log, clock)
    try:
        for _ in range(count):
            runs.append(await controller.cycle())
            await controller.tick()
            clock.advance(timedelta(minutes=2))
    finally:
        await controller.close()
        run_log.close()
    return runs


async def follows(plant, site, schedule):
    """Tell whether the plant echoes this schedule's checksum."""
    echo = (await plant.read([tags.ACTIVE]))[tags.ACTIVE]
    return echo.value == staged(site, schedule)[tags.CHECKSUM]
