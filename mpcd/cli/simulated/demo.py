"""Run the plant, the daemon and the console together, in a folder that is removed afterwards."""

import asyncio
import logging
import signal
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime, timedelta
from importlib.resources import files
from pathlib import Path

from mpcd.cli import logging_setup
from mpcd.cli.views.demo import DemoReport
from mpcd.cli.wiring import wired
from mpcd.control.clock import HurriedClock
from mpcd.daemon.scheduler import next_cycle
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import step_start
from mpcd.records.run import ADOPTED, Run
from mpcd.site.load import load_site
from mpcd.site.schema import Site
from mpcd_adapters.simulator.server import PlantServer

SECONDS_BETWEEN_CYCLES = 2
CONSOLE_START_S = 60
KEPT_DAYS = 7
# Retries would fall between the hours, which pass in seconds.
_SETTINGS = (
    *("control.mode=control", "control.retry_minutes=1440"),
    *("log.url=runs.sqlite", f"log.retention_days={KEPT_DAYS}"),
)


def run_demo(cycles: int | None) -> bool:
    """Return whether every cycle made a plan."""
    logging_setup.configure(logging.CRITICAL)
    with tempfile.TemporaryDirectory(prefix="mpcd-demo-") as folder:
        for source in files("mpcd_config").iterdir():
            if source.name.startswith("town."):
                (Path(folder) / source.name).write_bytes(source.read_bytes())
        return asyncio.run(_demo(Path(folder) / "town.toml", cycles))


async def _demo(path: Path, cycles: int | None) -> bool:
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    truth = load_model(load_site(path, _SETTINGS))
    clock = HurriedClock(_start(truth.site))
    kept_steps = timedelta(days=KEPT_DAYS) // timedelta(seconds=truth.site.horizon.step_s)
    async with (
        _console(path) as console_address,
        PlantServer(truth, clock, history=kept_steps) as server,
    ):
        model = load_model(load_site(path, (*_SETTINGS, f"opcua.url={server.url}")))
        report = DemoReport(model)
        report.introduce(await console_address, endless=cycles is None)
        outcomes = await _control(model, clock, report, cycles, stopped)
        if outcomes:
            server.plant.catch_up()
            server.plant.simulation.step()
        lived = server.plant.simulation.history
        report.compare(list({step_start(truth.site, s.time): s for s in lived}.values()))
    return outcomes <= set(ADOPTED)


async def _control(
    model: SiteModel,
    clock: HurriedClock,
    report: DemoReport,
    cycles: int | None,
    stop: asyncio.Event,
) -> set[str]:
    outcomes: set[str] = set()

    def on_run(run: Run) -> None:
        outcomes.add(run.outcome)
        report.add(run)
        if report.cycles == cycles:
            stop.set()
        else:
            clock.hurry(next_cycle(model.site, clock.now()), SECONDS_BETWEEN_CYCLES)

    with wired(model, clock, on_run=on_run) as daemon:
        stopper = asyncio.create_task(stop.wait())
        stopper.add_done_callback(lambda _: daemon.stop())
        await daemon.serve()
    return outcomes


def _start(site: Site) -> datetime:
    """Begin today, an hour before cleaning, so that a short demo shows both kinds of step."""
    now = datetime.now(site.horizon.tz).replace(minute=0, second=0, microsecond=0)
    return now.replace(hour=site.cleaning.window[0].hour - 1) if site.cleaning else now


@asynccontextmanager
async def _console(path: Path) -> AsyncIterator[asyncio.Task[str | None]]:
    """Start the console, and give a task that ends with its address, or None if it fails."""
    command = ["-P", "-m", "mpcd", "console", str(path), "--port", "0"]
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        *command,
        *(f"--set={setting}" for setting in _SETTINGS),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        start_new_session=True,  # Ctrl-C is for the demo, which ends the console in its turn.
    )

    async def address() -> str | None:
        assert process.stdout is not None
        with suppress(TimeoutError, IndexError):
            line = await asyncio.wait_for(process.stdout.readline(), CONSOLE_START_S)
            return line.decode().split()[-1]
        return None

    try:
        yield asyncio.create_task(address())
    finally:
        with suppress(ProcessLookupError):
            process.kill()  # It only reads.
        await process.wait()
