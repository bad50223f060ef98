"""What the benchmarks share: the public cases, the referee, and printing."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import median_low
from typing import Any

import psutil

from mpcd.model.site_model import SiteModel, load_model
from mpcd.network.codes import Time
from mpcd.network.demands import DAY_S
from mpcd.network.epanet.toolkit import Project
from mpcd.planning.planner import Planner
from mpcd.records.plan import Plan
from mpcd.site.load import load_site

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("MPCD_SHARED", ROOT.parent / "shared")).absolute()
REFEREE = ROOT / "benchmarks" / "judges" / "referee.py"
WORKERS = 2
TIMED_RUNS = 3
PAPER_PENALTY = {"modena": 0.1, "bwfl": 0.01}


@dataclass(frozen=True)
class Command:
    """`mpcd plan`, start-up included."""

    plan: dict[str, Any]
    seconds: float
    """The median of the timed runs."""
    epanet_days: float
    """The same, in a unit that is timed between them."""
    megabytes: float
    """The peak of all its processes' resident memory together."""


def case_path(case: str) -> Path:
    path = SHARED / "cases" / f"{case}.toml"
    if not path.exists():
        print(f"Skipped: {path} is missing. Set MPCD_SHARED to the folder of reference networks.")
        sys.exit(0)
    return path


def case_model(case: str, *overrides: str) -> SiteModel:
    return load_model(load_site(case_path(case), [f"solver.workers={WORKERS}", *overrides]))


def from_no_control(case: str, max_range: str, method: str, penalty: float | None = None) -> Plan:
    """Run one method alone, as the paper does, once in each process."""
    return _from_no_control(case, max_range, method, penalty or PAPER_PENALTY[case])


@cache
def _from_no_control(case: str, max_range: str, method: str, penalty: float) -> Plan:
    alone = ("start=false", "finish=false", "max_iterations=300", "deadline_s=60")
    solver = (f"solver.{key}" for key in (*alone, f"method={method}", f"penalty={penalty}"))
    with Planner(case_model(case, f"limits.max_range_m={max_range}", *solver)) as planner:
        return planner.plan()


def seconds_in(plan: Plan, stage: str | None = None) -> float:
    return sum(one.seconds for one in plan.stages if stage in (None, one.name))


def plan_command(site: Path, *overrides: str) -> Command:
    options = [word for key in (f"solver.workers={WORKERS}", *overrides) for word in ("--set", key)]
    command = [sys.executable, "-m", "mpcd", "plan", str(site), "--json", *options]
    # An installed package has its bytecode, which the first run writes.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    # Sampling memory takes a share of the cores, so it has a run of its own.
    megabytes, runs, days = _peak_megabytes(command, environment), [], []
    for _ in range(TIMED_RUNS):
        began = time.perf_counter()
        output = subprocess.run(command, stdout=subprocess.PIPE, env=environment).stdout
        runs.append((time.perf_counter() - began, output))
        days += [epanet_day_s() for _ in range(TIMED_RUNS)]
    seconds, output = median_low(runs)
    return Command(json.loads(output), seconds, seconds / median_low(days), megabytes)


def epanet_day_s(clock: Callable[[], float] = time.perf_counter) -> float:
    """Time EPANET as it opens `bwfl` and simulates its hydraulics for 24 hours."""
    site = load_site(case_path("bwfl"))
    began, project = clock(), Project()
    project.call("open", str(site.resolve(site.network.inp)), os.devnull, "")
    project.call("settimeparam", Time.DURATION, DAY_S)
    project.call("openH")
    project.call("initH", 0)
    project.seconds("runH")
    while project.seconds("nextH"):
        project.seconds("runH")
    project.close()
    return clock() - began


def _peak_megabytes(command: list[str], environment: dict[str, str]) -> float:
    peak = 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, env=environment) as process:
        while process.returncode is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.05)
    return peak / 1e6


def referee(site: Path, plan: dict[str, Any], max_range: str | None = None) -> dict[str, Any]:
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(plan, file)
        file.flush()
        command = [sys.executable, str(REFEREE), str(site), file.name]
        options = ["--every-event", *(["--max-range", max_range] if max_range else [])]
        verdict: dict[str, Any] = json.loads(
            subprocess.run(command + options, stdout=subprocess.PIPE).stdout
        )
    return verdict


def table(title: str, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
