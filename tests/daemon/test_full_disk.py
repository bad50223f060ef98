"""The whole daemon on a real file system with no free space, for its log, spool and scratch."""

import asyncio
import json
import signal
import subprocess
import sys

from tests.daemon.test_service import PLANT_TIME, service
from tests.support.kit import asynchronous, free_port
from tests.support.mounts import needs_mounts, small_disk
from tests.support.rig import serving, until, write_site

pytestmark = needs_mounts


@asynchronous
async def test_control_goes_on_through_a_restart_and_its_runs_reach_the_log_later(tmp_path):
    async def ask(*arguments):
        command = [*disk.prefix, sys.executable, "-m", "mpcd", *arguments, "--json", "--log", log]
        done = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    async def next_run(daemon):
        before, plans = len(daemon.runs()), len(server.plant.plc.accepted)
        daemon.process.send_signal(signal.SIGHUP)
        run = (await until(lambda: daemon.runs()[before:]))[0]
        assert run["outcome"] == "ok" and len(server.plant.plc.accepted) > plans, run
        assert server.plant.plc.remote

    log = f"{tmp_path}/state/runs.sqlite"
    with small_disk(tmp_path / "state") as disk:
        async with serving(tmp_path, PLANT_TIME, f"log.url={log}") as (server, _, path, settings):
            with service(path, settings, prefix=disk.prefix) as first:
                await until(first.runs)
                disk.fill()
                await next_run(first)
                await until(lambda: first.said("The run log is unavailable"))
                disk.fill()  # SQLite may have given some back.
                (status,) = (await ask("status"))["sites"]
                assert "disk is full" in status["problems"][0]
                first.process.kill()

            with service(path, settings, prefix=disk.prefix) as second:
                await until(lambda: second.runs() or second.process.poll())
                assert [run["outcome"] for run in second.runs()] == ["ok"], second.lines()
                disk.free()
                second.process.terminate()
                assert await second.exit_code() == 0
                logged = (await ask("runs", "list"))["runs"]
                assert (logged[0]["id"], logged[0]["outcome"]) == (second.runs()[0]["run"], "ok")


def test_a_lock_that_finds_no_room_is_not_taken_for_bad_settings(tmp_path):
    """systemd would never start it again after exit code 2."""
    plant = f"--set=opcua.url=opc.tcp://127.0.0.1:{free_port()}"
    with small_disk(tmp_path / "state", files=1) as disk:
        settings = [f"--set=log.url={disk.folder}/runs.sqlite", plant]
        command = [*disk.prefix, sys.executable, "-m", "mpcd", "run", write_site(tmp_path)]
        done = subprocess.run([*command, *settings], capture_output=True, text=True, timeout=120)
    assert (done.returncode, "the disk is full" in done.stderr) == (1, True), done.stderr
