"""Many town daemons on one host, against one Postgres: `python -m benchmarks.fleet --sites 20`.

Postgres has its default settings. The plants run in this process, and their cost is not counted.
Each PLC is the judge of its own daemon.
"""

import argparse
import asyncio
import sys
import tempfile
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from statistics import fmean, median
from typing import Any

from benchmarks.common import table
from benchmarks.daemons import MONDAY, TOWN, Running, clock_at, daemon_for, plant_for
from mpcd.control.ports import Clock
from mpcd.records.run import ADOPTED
from mpcd_adapters.simulator.server import PlantServer
from tests.support.opcua_fixtures import sharing_standard_nodes
from tests.support.postgres import Postgres

HOUR = timedelta(hours=1)
SPEED_TIMES_SITES = 400
"""Two cores then carry the daemons and their plants, with about half to spare."""
_LOOK_EVERY_S = 0.1
_CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'mpcd'"
_LOG_BYTES = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"


@dataclass
class Zone:
    plant: PlantServer
    daemon: Running
    first_plan_for: dict[datetime, datetime] = field(default_factory=dict)
    """By step, when the PLC first took a plan that begins with it."""
    was_left: bool = False
    """Whether the PLC was ever seen on its own profile, once the hours had begun."""
    runs: list[dict[str, Any]] = field(default_factory=list)

    def look(self, now: datetime, counts: bool) -> None:
        plc = self.plant.plant.plc
        while plc.accepted:
            self.first_plan_for.setdefault(plc.accepted.popleft().start, now)
        self.was_left |= counts and not plc.remote

    async def follow_runs(self) -> None:
        while True:
            self.runs.append(await self.daemon.next_run())


async def watch(zones: list[Zone], clock: Clock, until: datetime, counts: bool) -> None:
    while (now := clock.now()) < until:
        for zone in zones:
            zone.look(now, counts)
        await asyncio.sleep(_LOOK_EVERY_S)


async def start(
    stack: AsyncExitStack, folder: Path, url: str, given: argparse.Namespace
) -> tuple[list[Zone], Clock]:
    """Start them all at once, as after a reboot."""
    clock = clock_at(given.speed)
    plants = [
        await stack.enter_async_context(plant_for(TOWN, clock, f"simulation.seed={number}"))
        for number in range(given.sites)
    ]
    zones = []
    for number, plant in enumerate(plants):
        settings = (f"name=zone-{number}", f"log.url={url}", *given.set)
        daemon = daemon_for(TOWN, plant, folder / str(number), settings)
        zones.append(Zone(plant, await stack.enter_async_context(daemon)))
    await asyncio.gather(*(zone.daemon.next_run() for zone in zones))
    return zones, clock


async def run(postgres: Postgres, folder: Path, given: argparse.Namespace) -> bool:
    def ask(query: str) -> int:
        return int(postgres.execute(query, postgres.url)[0][0])

    async with AsyncExitStack() as stack:
        zones, clock = await start(stack, folder, postgres.url, given)
        for zone in zones:
            stack.callback(asyncio.create_task(zone.follow_runs()).cancel)
        # The hours are measured from half past to half past, so that each holds one cycle.
        begins = MONDAY + ((clock.now() - MONDAY + 0.6 * HOUR) // HOUR + 0.5) * HOUR
        await watch(zones, clock, begins, counts=False)
        cpu_before, bytes_before = [zone.daemon.cpu_s() for zone in zones], ask(_LOG_BYTES)
        connections = []
        for tenth in range(1, 10 * given.hours + 1):
            await watch(zones, clock, begins + tenth * HOUR / 10, counts=True)
            connections.append(await asyncio.to_thread(ask, _CONNECTIONS))
        cpu_s = [
            (z.daemon.cpu_s() - s) / given.hours for z, s in zip(zones, cpu_before, strict=True)
        ]
        megabytes = [zone.daemon.megabytes().total() for zone in zones]
        logged_kb = (ask(_LOG_BYTES) - bytes_before) / 1000 / given.hours / len(zones)
    steps = [begins + (hour + 0.5) * HOUR for hour in range(given.hours)]
    taken = [(zone.first_plan_for.get(step), step) for zone in zones for step in steps]
    late_s = [(time - step).total_seconds() for time, step in taken if time] or [float("nan")]
    missed, left = sum(time is None for time, _ in taken), sum(zone.was_left for zone in zones)
    runs = [run for zone in zones for run in zone.runs if run["started"] >= begins.timestamp()]
    unplanned = sum(run["outcome"] not in ADOPTED for run in runs)
    table(
        f"{len(zones)} towns for {given.hours} hours, at {clock.speed:g} times real time",
        ["", ""],
        [
            ("Steps with no new plan", f"{missed} of {len(taken)}"),
            ("PLCs that fell back to their own profile", left),
            ("Runs that made no new plan", f"{unplanned} of {len(runs)}"),
            ("Runs that used an early plan", sum(run["was_early"] for run in runs)),
            ("A step's plan is taken after, median and worst (s)", _pair(median(late_s), late_s)),
            ("CPU for each hour, mean and worst (s)", _pair(fmean(cpu_s), cpu_s)),
            ("Memory (PSS), mean and worst (MB)", _pair(fmean(megabytes), megabytes)),
            ("Connections to Postgres, median and most", _pair(median(connections), connections)),
            ("Log for each site and hour (kB)", f"{logged_kb:.0f}"),
        ],
    )
    return not missed and not left


def _pair(typical: float, values: list[float] | list[int]) -> str:
    return f"{typical:.3g}, {max(values):.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=20)
    parser.add_argument("--hours", type=int, default=6)
    parser.add_argument(
        "--speed", type=float, help=f"by default {SPEED_TIMES_SITES} over the sites"
    )
    parser.add_argument("--set", action="append", default=[], help="passed on to mpcd")
    given = parser.parse_args()
    given.speed = given.speed or min(max(SPEED_TIMES_SITES / given.sites, 2), 120)
    with (
        Postgres(durable=True) as postgres,
        tempfile.TemporaryDirectory(prefix="mpcd-fleet-") as folder,
        sharing_standard_nodes({}),
    ):
        passed = asyncio.run(run(postgres, Path(folder), given))
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
