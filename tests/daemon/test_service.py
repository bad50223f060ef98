"""`mpcd run` as a process of its own: signals, systemd's socket, kills, and the standby."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress

import psutil

from mpcd.daemon.site_lock import site_lock
from mpcd.records import tags
from mpcd.site.load import load_site
from tests.support.kit import asynchronous
from tests.support.postgres import Postgres
from tests.support.rig import (
    assert_only_checked_plans_took_effect,
    logged,
    same,
    serving,
    until,
    write_site,
)

# With any speed but 1, the daemon takes its time from the plant, which is far from an hour's end.
PLANT_TIME = "simulation.speed=1.001"
ENDLESS_SOLVE = (
    *("solver.start=false", "solver.tolerance_m=1e-300", "solver.max_iterations=1000000"),
    *("limits.max_range_m=0.01", "solver.workers=2"),
)


class Service:
    def __init__(self, process, output):
        self.process, self._output = process, output

    def lines(self):
        text = os.pread(self._output.fileno(), 10**7, 0).decode()
        return text.splitlines()[: text.count("\n")]

    def events(self):
        return [json.loads(line) for line in self.lines()]

    def runs(self):
        return [event for event in self.events() if "outcome" in event]

    def said(self, words):
        return any(words in event["event"] for event in self.events())

    async def exit_code(self):
        await until(lambda: self.process.poll() is not None)
        return self.process.returncode


@contextmanager
def service(path, settings, *options, prefix=(), **environment):
    command = [*prefix, sys.executable, "-m", "mpcd", "run", path, *options]
    command += [f"--set={setting}" for setting in settings]
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            command, stderr=output, env={**os.environ, **environment}, start_new_session=True
        )
        try:
            yield Service(process, output)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@asynchronous
async def test_systemd_hears_of_the_start_each_run_a_reload_and_the_stop(tmp_path):
    heard = []

    def hears(start):
        with suppress(BlockingIOError):
            while True:
                heard.append(listener.recv(4096).decode())
        return [message for message in heard if message.startswith(start)]

    with (
        tempfile.TemporaryDirectory() as short,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener,
    ):
        listener.bind(f"{short}/notify")
        systemd = {"NOTIFY_SOCKET": f"{short}/notify", "WATCHDOG_USEC": "1500000"}
        async with serving(tmp_path, PLANT_TIME) as (server, _, path, settings):
            with service(path, settings, **systemd) as daemon:
                await until(lambda: hears("STATUS=ok: The plant took a new plan"))
                await until(lambda: len(hears("WATCHDOG=1")) >= 3)
                assert heard[0] == "READY=1"

                good = path.read_text()
                path.write_text(good.replace("min_pressure_m", "min_presure_m"))
                daemon.process.send_signal(signal.SIGHUP)
                await until(lambda: len(hears("READY=1")) == 2)
                await until(lambda: daemon.said("The old settings stay in use"))
                assert hears("RELOADING=1")
                assert server.plant.plc.remote

                path.write_text(good.replace('"control"', '"shadow"'))
                daemon.process.send_signal(signal.SIGHUP)
                await until(lambda: hears("STATUS=ok: A plan until"))
                assert not server.plant.plc.remote

                children = psutil.Process(daemon.process.pid).children(recursive=True)
                daemon.process.terminate()
                await until(lambda: hears("STOPPING=1"))
                assert await daemon.exit_code() == 0
                await until(lambda: not any(map(alive, children)))
                stored = logged(load_site(path, settings))
                assert [run.mode for run in stored] == ["control", "shadow"]
                assert [event["run"] for event in daemon.runs()] == [run.id for run in stored]


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def on_access(server, method, tag, action):
    """Act when the daemon reads or writes a tag, before it gets its answer."""
    original = getattr(server, method)

    def spy(point, *rest):
        if point.tag.name == tag:
            action()
        return original(point, *rest)

    setattr(server, method, spy)
    try:
        yield
    finally:
        delattr(server, method)


def planning(path, known):
    runs = logged(load_site(path))
    return len(runs) > known and runs[-1].stage == "plan"


@asynchronous
async def test_a_daemon_killed_at_any_stage_leaves_no_half_plan_and_its_run_is_closed(tmp_path):
    reads_only = "simulation.habits.max_monitored_items=0"  # or a subscription would set off a kill
    async with serving(tmp_path, PLANT_TIME, reads_only) as (server, _, path, settings):
        plc = server.plant.plc
        for method, tag, plans_taken in (
            ("reading", "zone.all.forecast", 0),
            ("put", "pcv.S2.schedule", 0),
            ("put", tags.COMMIT, 1),
        ):
            with (
                service(path, settings) as daemon,
                on_access(server, method, tag, daemon.process.kill),
            ):
                assert await daemon.exit_code() == -signal.SIGKILL
            assert len(plc.accepted) == plans_taken

        for ending in ("kill", "terminate"):
            with service(path, (*settings, *ENDLESS_SOLVE)) as daemon:
                count = len(logged(load_site(path)))
                await until(lambda known=count: planning(path, known))
                children = psutil.Process(daemon.process.pid).children(recursive=True)
                getattr(daemon.process, ending)()
                assert await daemon.exit_code() == (0 if ending == "terminate" else -signal.SIGKILL)
                await until(lambda orphans=children: not any(map(alive, orphans)))

        with service(path, settings, "--once") as daemon:
            assert await daemon.exit_code() == 0
        runs = logged(load_site(path))
        assert [run.summary for run in runs[:-1]] == [
            "mpcd was killed or lost power while reading the inputs.",
            *["mpcd was killed or lost power while handing over the plan."] * 2,
            "mpcd was killed or lost power while planning.",
            "mpcd was stopped while planning.",
        ]
        assert [run.outcome for run in runs] == [*["failed"] * 5, "ok"]
        assert same(plc.accepted[-1], runs[-1].in_force)
        assert_only_checked_plans_took_effect(plc, runs)


@asynchronous
async def test_a_standby_on_another_host_takes_over_and_the_first_daemon_stands_down(tmp_path):
    with Postgres(password="s3cret-word") as postgres:
        url = postgres.url.replace("mpcd@", "mpcd:s3cret-word@")
        async with serving(tmp_path, PLANT_TIME, f"log.url={url}") as (server, _, path, settings):
            # Its own folder gives the standby its own lock file, as another host would.
            (tmp_path / "other").mkdir()
            with service(path, settings) as first:
                await until(first.runs)
                with service(write_site(tmp_path / "other"), settings) as standby:
                    await until(lambda: standby.said("Standing by"))
                    assert len(server.plant.plc.accepted) == 1

                    first.process.send_signal(signal.SIGSTOP)
                    holders = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted"
                    cut = f"SELECT pg_terminate_backend(pid) FROM ({holders}) AS holders"
                    await asyncio.to_thread(postgres.execute, cut)
                    await until(standby.runs)
                    first.process.send_signal(signal.SIGCONT)
                    await until(lambda: first.said("Standing by"))
                    assert server.plant.plc.remote
                    assert len(first.runs()) == 1

                    standby.process.kill()
                    await until(lambda: len(first.runs()) == 2)
                    assert first.runs()[-1]["outcome"] == "ok"
                    assert "s3cret" not in "".join(first.lines() + standby.lines())


@asynchronous
async def test_once_exits_with_1_without_a_plan_or_the_lock_and_2_on_a_bad_site(tmp_path):
    async with serving(tmp_path) as (server, _, path, settings):
        await server.stop()
        with service(path, settings, "--once") as daemon:
            assert await daemon.exit_code() == 1
            assert "cannot be reached" in daemon.runs()[0]["event"]

        lock = site_lock(load_site(path))
        assert lock.acquire()
        with service(path, settings, "--once") as daemon:
            assert await daemon.exit_code() == 1
            assert daemon.lines() == ["error: Another mpcd holds this site's lock. Stop it first."]
        lock.release()

        with service(path, ["pcv=[]", "afv=[]"]) as daemon:
            assert await daemon.exit_code() == 2
            assert daemon.lines() == [f"error: {path}: there is nothing to control. Add a [[pcv]]."]
