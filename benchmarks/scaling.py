"""Larger networks, longer horizons, more workers and Dask: `python -m benchmarks.scaling`."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.common import WORKERS, case_model, plan_command, seconds_in, table
from benchmarks.generated import grid
from mpcd.optimize.workers import start_workers
from mpcd.planning.planner import Planner


def size_rows() -> Iterator[list[object]]:
    first = None
    for side, steps in ((45, 24), (143, 24), (45, 240)):
        with tempfile.TemporaryDirectory() as folder:
            run = plan_command(grid(side).write(Path(folder), steps))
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
