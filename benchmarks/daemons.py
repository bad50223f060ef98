"""Real daemons in processes of their own, the plants that they control, and what they cost."""

import asyncio
import json
import os
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from benchmarks.common import ROOT
from mpcd.control.clock import FastClock, SystemClock
from mpcd.control.ports import Clock
from mpcd.model.site_model import load_model
from mpcd.simulation.disturbances import realistic
from mpcd.site.load import load_site
from mpcd_adapters.simulator.server import PlantServer

TOWN = ROOT / "config" / "town.toml"
MONDAY = datetime(2026, 3, 2, tzinfo=UTC)
WORKERS = "Workers"
_IN_CONTROL = ("control.mode=control", "control.takeover=immediate")


def clock_at(speed: float) -> Clock:
    return SystemClock() if speed == 1 else FastClock(MONDAY, speed)


def plant_for(site: Path, clock: Clock, *settings: str) -> PlantServer:
    """A plant that differs from its model, as `mpcd plant` makes it."""
    settings = (*_IN_CONTROL, f"simulation.speed={clock.speed}", *settings)
    return PlantServer(load_model(realistic(load_site(site, settings))), clock)


class Running:
    """One `mpcd run`, with its workers."""

    def __init__(self, process: asyncio.subprocess.Process, messages: Path) -> None:
        self._process, self._messages = process, messages
        self._own = psutil.Process(process.pid)

    async def next_run(self) -> dict[str, Any]:
        """Wait for a cycle to end. `cpu_s` has the CPU time so far, by stage."""
        assert self._process.stdout is not None
        if not (line := await self._process.stdout.readline()):
            sys.exit(f"The daemon ended: {self._messages.read_text()[-600:]}")
        run: dict[str, Any] = json.loads(line)
        run["cpu_s"][WORKERS] = self.cpu_s() - sum(self._own.cpu_times()[:2])
        return run

    def cpu_s(self) -> float:
        """With that of the workers that have ended."""
        return self._total(lambda member: sum(member.cpu_times()[:4]))

    def resident_megabytes(self) -> float:
        """Unlike the PSS, this does not depend on what else on the host uses the same libraries."""
        return self._total(lambda member: member.memory_info().rss / 1e6)

    def _total(self, measure: Callable[[psutil.Process], float]) -> float:
        total = 0.0
        for member in (self._own, *self._own.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += measure(member)
        return total

    def megabytes(self) -> Counter[str]:
        """The proportional set size, by owner: a page that is shared counts in part."""
        found: Counter[str] = Counter()
        for region in self._own.memory_maps():
            owner = "libraries' code" if region.path.startswith("/") else "objects and arrays"
            found[f"Daemon: {owner}"] += region.pss / 1e6
        for child in self._own.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                is_tracker = "resource_tracker" in " ".join(child.cmdline())
                owner = "multiprocessing's tracker" if is_tracker else WORKERS
                found[owner] += child.memory_full_info().pss / 1e6
        return found


@asynccontextmanager
async def daemon_for(
    site: Path, plant: PlantServer, folder: Path, settings: Sequence[str] = ()
) -> AsyncIterator[Running]:
    folder.mkdir(parents=True, exist_ok=True)
    settings = (
        *_IN_CONTROL,
        *(f"opcua.url={plant.url}", f"simulation.speed={plant.plant.clock.speed}"),
        *(f"log.url={folder / 'runs.sqlite'}", *settings),
    )
    with (folder / "messages").open("wb") as messages:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "benchmarks.probe", "run", site),
            *(f"--set={setting}" for setting in settings),
            stdout=asyncio.subprocess.PIPE,
            stderr=messages,
            cwd=ROOT,
            env=os.environ | {"STATE_DIRECTORY": str(folder), "PYTHONDONTWRITEBYTECODE": ""},
        )
    try:
        yield Running(process, folder / "messages")
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()
