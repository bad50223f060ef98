"""Run the plant, the daemon and the console together, in a folder that is removed afterwards."""

import asyncio
import logging
import math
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
from mpcd.daemon.daemon import Daemon
from mpcd.daemon.scheduler import next_cycle
from mpcd.model.site_model import SiteModel, load_model
from mpcd.records.run import ADOPTED, Run
from mpcd.simulation.disturbances import realistic
from mpcd.simulation.local import LocalPlant
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.site.load import load_site
from mpcd.site.schema import Site
from mpcd.studies.backtest.scores import Tally
from mpcd_adapters.simulator.server import PlantServer

_SPEED = 1800  # times real time: an hour in two seconds
_SPEED_AFTER_THE_BURST = 200  # slow enough to watch, and for mpcd to see every reading
_AFTERMATH = timedelta(minutes=30)
_LOOK_EVERY_S = 0.03
CONSOLE_START_S = 60
KEPT_DAYS = 7
# Retries would fall between the hours, which pass in seconds.
_SETTINGS = (
    *("control.mode=control", "control.retry_minutes=1440"),
    *("log.url=runs.sqlite", f"log.retention_days={KEPT_DAYS}"),
)
# After the morning's flush. Only the plant is told of it.
_BURST = 'simulation.burst={junction="Q0505", flow_l_s=13, after_hours=3.25, hours=2}'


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
    truth = load_model(realistic(load_site(path, (*_SETTINGS, _BURST))))
    clock = HurriedClock(_start(truth.site))
    async with _console(path) as console_address, PlantServer(truth, clock) as server:
        model = load_model(load_site(path, (*_SETTINGS, f"opcua.url={server.url}")))
        report, towns = DemoReport(model), _Towns(server.plant)
        report.introduce(await console_address, endless=cycles is None)
        outcomes = await _control(model, clock, towns, report, cycles, stopped)
        report.compare(towns.finish())
    return outcomes <= set(ADOPTED)


class _Towns:
    """The town under mpcd, and a twin that has the same demands and burst, and no control."""

    def __init__(self, plant: LocalPlant) -> None:
        self.plant = plant
        self._network = network = plant.simulation
        self._twin = SimulatedNetwork(network.model, network.now)
        self._tallies: tuple[Tally, Tally] | None = None
        self._last_sound = network.now

    @property
    def is_in_the_aftermath(self) -> bool:
        network = self._network
        return bool(network.troubles.active) and network.now - self._last_sound < _AFTERMATH

    @property
    def margin_m(self) -> float:
        """How far the customer with the least pressure is over the minimum."""
        minimum = self._network.model.min_pressure_m
        return float((self._network.pressure_m - minimum)[minimum > 0].min())

    def keep_up(self) -> None:
        self._twin.run_to(self.plant.catch_up())
        if not self._network.troubles.active:
            self._last_sound = self._network.now

    def begin_comparing(self) -> None:
        if self._tallies is None:
            self.keep_up()
            self._tallies = Tally(self._twin.model), Tally(self._twin.model)
            for network, tally in zip((self._twin, self._network), self._tallies, strict=True):
                network.settle()
                network.on_state = tally.add

    def finish(self) -> tuple[Tally, Tally] | None:
        """Run to the end of the step, so that the last plan counts too."""
        if self._tallies is None:
            return None
        self.keep_up()
        for network in (self._twin, self._network):
            network.step()
            network.on_state = None
        return self._tallies[0].finish(), self._tallies[1].finish()


async def _control(
    model: SiteModel,
    clock: HurriedClock,
    towns: _Towns,
    report: DemoReport,
    cycles: int | None,
    stop: asyncio.Event,
) -> set[str]:
    outcomes: set[str] = set()

    def on_run(run: Run) -> None:
        outcomes.add(run.outcome)
        towns.begin_comparing()
        _narrate(daemon, towns, report)
        report.add(run, towns.margin_m)
        if report.hours == cycles:
            stop.set()

    async def keep_pace() -> None:
        """Hurry to each cycle, but not through one, or a solve would take the town's hour."""
        while not stop.is_set():
            await asyncio.sleep(_LOOK_EVERY_S)
            if (session := daemon.session) is None or session.latest is None:
                continue
            _narrate(daemon, towns, report)
            now = clock.now()
            due = next_cycle(model.site, session.latest.started)
            speed = _SPEED_AFTER_THE_BURST if towns.is_in_the_aftermath else _SPEED
            speed = 1 if session.in_cycle or now >= due else speed
            if not math.isclose(speed, clock.speed, rel_tol=0.5):
                session.watch_clock()
                clock.hurry(due, max((due - now).total_seconds() / speed, _LOOK_EVERY_S))
                session.watch_clock()

    with wired(model, clock, on_run=on_run) as daemon:
        pacer = asyncio.create_task(keep_pace())
        pacer.add_done_callback(lambda _: daemon.stop())
        await daemon.serve()
        stop.set()
        await pacer
    return outcomes


def _narrate(daemon: Daemon, towns: _Towns, report: DemoReport) -> None:
    towns.keep_up()
    network = towns.plant.simulation
    report.note_town(network.now, network.troubles.active, towns.margin_m)
    if daemon.session:
        controller = daemon.session.controller
        report.note_daemon(network.now, controller.field.guard, controller.alarms)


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
