"""What the daemon costs, with its loggers, guard and estimator: `python -m benchmarks.daemon`.

It runs as users run it, in its own process and over OPC UA. The plant's cost is not counted.
"""

import argparse
import asyncio
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median

from benchmarks.common import SHARED, case_path, epanet_day_s, table
from benchmarks.daemons import TOWN, Running, clock_at, daemon_for, plant_for

SITES = {"bwfl": SHARED / "trials" / "bwfl.toml", "town": TOWN}
PARTS = (*SITES, "rest", "growth")
MOST_GROWTH = 0.05
_SETTLING_S = 30
_CYCLES_COMPARED = 10


@asynccontextmanager
async def running(site: Path, speed: float, settings: Sequence[str]) -> AsyncIterator[Running]:
    with tempfile.TemporaryDirectory(prefix="mpcd-bench-") as folder:
        async with (
            plant_for(site, clock_at(speed)) as plant,
            daemon_for(site, plant, Path(folder), settings) as daemon,
        ):
            yield daemon


async def cycles(name: str, given: argparse.Namespace) -> None:
    """Later hours run from one scheduled cycle's end to another's, with every cycle between."""
    days = [epanet_day_s(time.process_time) for _ in range(5)]
    async with running(SITES[name], given.speed, given.set) as daemon:
        runs, memories = [await daemon.next_run()], [daemon.megabytes()]
        scheduled: list[int] = []
        while len(scheduled) <= given.hours:
            runs.append(await daemon.next_run())
            scheduled += [len(runs) - 1] * (runs[-1]["trigger"] == "schedule")
        memories.append(daemon.megabytes())
        await asyncio.sleep(min(_SETTLING_S, 1800 / given.speed))
        memories.append(daemon.megabytes())
    day_s = median([*days, *(epanet_day_s(time.process_time) for _ in range(5))])
    first, later = runs[0]["cpu_s"], runs[scheduled[0] :]
    hours = round((later[-1]["started"] - later[0]["started"]) / 3600)
    hourly = {k: (v - later[0]["cpu_s"].get(k, 0)) / hours for k, v in later[-1]["cpu_s"].items()}
    stages = sorted(hourly, key=lambda stage: -hourly[stage])
    rows = [(stage, first.get(stage, 0), hourly[stage]) for stage in stages]
    rows.append(("All", sum(first.values()), sum(hourly.values())))
    table(
        f"`{name}`: CPU, in EPANET days of {day_s:.3f} s",
        ["Stage", "To the first plan", "Each later hour"],
        ((stage, f"{a / day_s:.1f}", f"{b / day_s:.1f}") for stage, a, b in rows),
    )
    outcomes = Counter(f"{run['outcome']} ({run['trigger']})" for run in later[1:])
    print(f"\nCycles in those {hours} hours: {dict(outcomes)}")
    moments = ["After the first cycle", f"After {len(runs)}", "Between cycles"]
    _print_memory(name, moments, memories)


async def rest(given: argparse.Namespace) -> None:
    """Measure in real time, and begin again if a cycle falls within the measurement."""
    async with running(TOWN, 1, given.set) as daemon:
        await daemon.next_run()
        while True:
            cycle = asyncio.create_task(daemon.next_run())
            await asyncio.wait([cycle], timeout=_SETTLING_S)
            before = daemon.cpu_s()
            await asyncio.wait([cycle], timeout=given.rest_s)
            if cycle.cancel():
                break
        share = (daemon.cpu_s() - before) / given.rest_s
        await asyncio.wait([cycle])
        _print_memory("town", ["At rest"], [daemon.megabytes()])
    print(f"\nAt rest for {given.rest_s} s, it used {100 * share:.2f}% of a core.")


async def growth(given: argparse.Namespace) -> None:
    sizes = []
    async with running(TOWN, given.growth_speed, given.set) as daemon:
        while len(sizes) < given.cycles:
            await daemon.next_run()
            sizes.append(daemon.resident_megabytes())
    early = median(sizes[_CYCLES_COMPARED : 2 * _CYCLES_COMPARED])
    late = median(sizes[-_CYCLES_COMPARED:])
    verdict = "pass" if late <= early * (1 + MOST_GROWTH) else "FAIL"
    print(
        f"\n{verdict}  The town's RSS, as the median of cycles 11 to 20 and of the last ten of"
        f" {len(sizes)}: {early:.0f} to {late:.0f} MB ({late / early - 1:+.1%})."
        f" The most was {max(sizes):.0f} MB."
    )


def _print_memory(name: str, moments: list[str], memories: list[Counter[str]]) -> None:
    owners = sorted({owner for memory in memories for owner in memory})
    rows = [[owner, *(f"{memory[owner]:.0f}" for memory in memories)] for owner in owners]
    rows.append(["All", *(f"{memory.total():.0f}" for memory in memories)])
    table(f"`{name}`: memory (PSS), in MB", ["Owner", *moments], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    add("--hours", type=int, default=4, help="how many later hours are measured")
    add("--speed", type=float, default=60, help="of the plant's clock in those hours")
    add("--rest-s", type=int, default=300, help="how long the daemon is watched at rest")
    add("--cycles", type=int, default=500, help="over how many memory is followed")
    add("--growth-speed", type=float, default=1200, help="of the plant's clock in those cycles")
    add("--set", action="append", default=[], help="passed on to mpcd")
    given = parser.parse_args()
    if set(given.parts) - set(PARTS) or given.cycles < 3 * _CYCLES_COMPARED or given.hours < 1:
        parser.error(f"name parts among {', '.join(PARTS)}, at least 30 cycles, and 1 hour")
    for part in given.parts or PARTS:
        if part in SITES:
            case_path("bwfl")  # It is the unit of time.
            asyncio.run(cycles(part, given))
        else:
            asyncio.run({"rest": rest, "growth": growth}[part](given))


if __name__ == "__main__":
    main()
