"""Logs of real runs against the simulated plant, and a console that serves them."""

import asyncio
import json
import re
import threading
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache

import uvicorn

from mpcd.console.access.users import User, hash_password, users_text
from mpcd.console.server import configure, listen
from mpcd.control.clock import ManualClock
from mpcd.control.controller import Controller
from mpcd.control.ports import PlantError, Reading
from mpcd.daemon.readings import IntervalRecorder
from mpcd.model.site_model import load_model
from mpcd.records.field import FieldState, GuardAct, SensorState, Suspect, ValveState
from mpcd.records.operation.episodes import EpisodeTracker
from mpcd.records.run import Alarm, DaemonStatus
from mpcd.runlog.snapshot import snapshot_of
from mpcd.runlog.writer import SqlRunLog
from mpcd.simulation.local import LocalPlant
from mpcd.site.load import load_site
from tests.support.samples import HOUR, START, VILLAGE

MINUTE = timedelta(minutes=1)
SCRIPT = "<script>alert(1)</script>"
FORMULA = "=1+1"
IMAGE = "<img/src=x/onerror=alert(2)>"
EVIDENCE = f"Logger {SCRIPT} reads 12.0 m, where 16.0 m was expected."
SITE_NAME = "<b>'Zoë' & \"co\"/%{x}"


def hostile_site(folder):
    """Write the village, with markup for its critical junction, its valves and its name."""
    inp = VILLAGE.with_suffix(".inp").read_text()
    toml = VILLAGE.read_text() + '[[logger]]\njunction = "C"\n[[meter]]\nlink = "M1"\n'
    for old, new in (("C", SCRIPT), ("G", FORMULA), ("V1", IMAGE)):
        inp = re.sub(rf"\b{old}\b", new, inp)
        toml = toml.replace(f'"{old}"', f'"{new}"')
    toml = toml.replace("[horizon]", '[horizon]\ntimezone = "Europe/London"')
    (folder / "village.inp").write_text(inp)
    path = folder / "site.toml"
    control = '[control]\nmode = "control"\ntakeover = "immediate"\n'
    path.write_text(f"name = {json.dumps(SITE_NAME)}\n{toml}{control}")
    return load_site(path)


class FaultyPlant(LocalPlant):
    fault = None

    async def read(self, tags):
        if self.fault == "down":
            raise PlantError("The SCADA server did not answer in 10 s.")
        readings = await super().read(tags)
        for tag in tags:
            if self.fault == "forecast" and tag.endswith(".forecast"):
                readings[tag] = Reading(None, "BadCommunicationError")
        return readings


def control(site, faults, start=START):
    """Log a cycle an hour, each with its fault or None. Return the runs and the last beat."""
    return asyncio.run(_control(site, faults, start))


async def _control(site, faults, start):
    model, clock = load_model(site), ManualClock(start - HOUR)
    plant = FaultyPlant(model, clock, heartbeat_timeout_s=1e6)
    with closing(SqlRunLog(site)) as log:
        log.save_snapshot(snapshot_of(model))
        controller, runs = Controller(model, plant, log, clock), []
        try:
            for plant.fault in faults:
                clock.advance(HOUR)
                runs.append(await controller.cycle())
        finally:
            await controller.close()
    mode, now = site.control.mode, clock.now()
    in_control = mode == "control" and runs[-1].in_force is not None
    time = now + timedelta(minutes=12)
    beat = DaemonStatus(site.name, time, time, 1.0, mode, in_control, now + HOUR, controller.alarms)
    return runs, give_beat(site, beat)


def give_beat(site, beat, age_s=0, **changes):
    beat = replace(beat, wall_time=datetime.now(UTC) - timedelta(seconds=age_s), **changes)
    with closing(SqlRunLog(site)) as log:
        log.save_beat(beat)
    return beat


def give_burst(site, beat):
    """Log a burst that began ten minutes ago, with its readings and the guard. Return its alarm."""
    began = beat.time - timedelta(minutes=10)
    alarms = (
        Alarm("unexplained_flow", "Zone all draws 9.5 L/s more than expected.", "all", 9.5),
        Alarm("low_pressure", f"The logger at {SCRIPT} reads 12.0 m.", SCRIPT, 3.0),
    )
    act = GuardAct(began, "raise", SCRIPT, "The guard raised the valves by 4.0 m.", {IMAGE: 24.0})
    valves = (ValveState("pcv", IMAGE, 24.0, 20.0, "guard"),)
    burst = Suspect("burst", "E", 9.5, began, "all")
    suspects = (
        replace(burst, probability=0.995, evidence=(EVIDENCE,), places={"E": 0.7, SCRIPT: 0.25}),
    )
    recorder, tracker = IntervalRecorder(site.name), EpisodeTracker(site.name)
    records = [*tracker.update(alarms[:1], began), *tracker.update(alarms, began + MINUTE)]
    for time in (beat.time - minutes * MINUTE for minutes in range(60, -1, -5)):
        pressure_m = 16.5 if time < began else 12.0
        sensors = (SensorState(f"logger.{SCRIPT}.pressure", time, pressure_m, 16.0, 1.0, 15.0),)
        field = FieldState(time, sensors, valves, suspects, (act,))
        records += recorder.update(field, True, time)
    with closing(SqlRunLog(site)) as log:
        for record in (*records, *recorder.finish()):
            log.enter(record)
    give_beat(site, beat, alarms=alarms, field=field)
    return records[0]


@cache
def _hash_of(name):
    return hash_password(f"{name}'s password")


def write_users(path, **roles):
    """Give each the password "NAME's password"."""
    text = users_text(User(name, role, _hash_of(name)) for name, role in roles.items())
    path.write_text(text, encoding="utf-8")


@contextmanager
def serving(site):
    """Serve the console on loopback, and give its address."""
    config = configure(site, "127.0.0.1")
    server = uvicorn.Server(config)
    with listen("127.0.0.1", 0) as listener:
        url = f"{'https' if config.is_ssl else 'http'}://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join()
