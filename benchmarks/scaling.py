"""Larger networks, longer horizons, more workers and Dask: `python -m benchmarks.scaling`."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.common import WORKERS, case_model, plan_command, seconds_in, table
from mpcd.optimize.workers import start_workers
from mpcd.planning.planner import Planner

SITE = """
network.inp = "grid.inp"
horizon = {{steps = {steps}, step_minutes = {minutes}}}
limits = {{min_pressure_m = 15, max_range_m = 12}}
cleaning.window = ["7:00", "8:00"]
pcv = [{{link = "WEST", outlet = "J0"}}, {{link = "EAST", outlet = "J{last}"}}]
afv = [{{node = "J{middle}", max_flow_l_s = 15}}]
"""


def write_grid(folder: Path, side: int, steps: int) -> Path:
    """Write a square of streets, of the same extent and demand for any number of junctions."""
    random, count = np.random.default_rng(0), side * side
    junctions = [f"J{k} {random.uniform(10, 14):.1f} {60 / count:.6f} DAY" for k in range(count)]
    pipes = ["WEST W J0 100 300 120", f"EAST E J{count - 1} 100 300 120"]
    mains = {round(k * (side - 1) / 4) for k in range(5)}
    for k in range(count):
        row, column = divmod(k, side)
        if column + 1 < side:
            pipes.append(f"A{k} J{k} J{k + 1} {3000 / side:.1f} {200 if row in mains else 80} 110")
        if row + 1 < side and (column in mains or random.random() < 0.2):
            pipes.append(
                f"B{k} J{k} J{k + side} {3000 / side:.1f} {200 if column in mains else 80} 110"
            )
    factors = 1 - 0.7 * np.cos(2 * np.pi * (np.arange(240) / 240 - 1 / 12))
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": ["W 70", "E 68"],
        "PIPES": pipes,
        "PATTERNS": [f"DAY {factor:.4f}" for factor in factors],
        "TIMES": ["Pattern Timestep 0:06"],
        "OPTIONS": ["Units LPS"],
    }
    (folder / "grid.inp").write_text(
        "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in sections.items())
    )
    site = SITE.format(
        steps=steps, minutes=1440 // steps, last=count - 1, middle=count // 2 + side // 3
    )
    (folder / "grid.toml").write_text(site)
    return folder / "grid.toml"


def size_rows() -> Iterator[list[object]]:
    first = None
    for side, steps in ((45, 24), (143, 24), (45, 240)):
        with tempfile.TemporaryDirectory() as folder:
            run = plan_command(write_grid(Path(folder), side, steps))
        now = np.array(
            [sum(stage["seconds"] for stage in run.plan["stages"]), run.seconds, run.megabytes]
        )
        first = now if first is None else first
        cells = (
            f"{value:.{int(value < 100)}f} ({ratio:.1f}x)"
            for value, ratio in zip(now, now / first, strict=True)
        )
        yield [f"{side * side:,}", steps, run.plan["status"], *cells]


def admm_seconds(case: str, *overrides: str) -> float:
    """Time eight iterations from no control, on workers that have already started."""
    settings = ("solver.start=false", "solver.finish=false", "solver.max_iterations=8", *overrides)
    model = case_model(case, *settings)
    with closing(start_workers(model.site.solver.workers, model.site.solver.scheduler)) as workers:
        Planner(case_model("modena", *settings), workers).plan()
        return seconds_in(Planner(model, workers).plan(), "two-level")


def worker_rows() -> Iterator[list[object]]:
    import distributed

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    for case in ("modena", "bwfl"):
        one, two = (admm_seconds(case, f"solver.workers={count}") for count in (1, WORKERS))
        with distributed.LocalCluster(n_workers=WORKERS, silence_logs=50, **options) as cluster:
            dask = admm_seconds(case, f"solver.scheduler={cluster.scheduler_address}")
        yield [
            f"`{case}`",
            f"{one:.1f}",
            f"{two:.1f} ({one / two:.2f}x)",
            f"{dask:.1f} ({one / dask:.2f}x)",
        ]


def main() -> None:
    table(
        "Size",
        ["Junctions", "Steps", "Plan", "Solve (s)", "Command (s)", "Memory (MB)"],
        size_rows(),
    )
    table(
        "Eight ADMM iterations (s)",
        ["Case", "One worker", "Two workers", "Two Dask workers"],
        worker_rows(),
    )


if __name__ == "__main__":
    main()
