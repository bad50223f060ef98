"""The whole `mpcd plan` command against the paper's formulation: `python -m benchmarks.speed`."""

import argparse
from collections.abc import Iterator
from contextlib import closing

from benchmarks import baseline
from benchmarks.common import (
    PAPER_PENALTY,
    WORKERS,
    case_model,
    case_path,
    plan_command,
    referee,
    table,
)
from mpcd.model.timeline import time_zero
from mpcd.optimize.workers import start_workers
from mpcd.planning.baseline import build_baseline
from mpcd.planning.formulate import formulate
from mpcd.records.conditions import Conditions

BEST_KNOWN = {
    "modena": {"inf": 298.27, "20": 304.89, "15": 312.66, "10": 396.62},
    "bwfl": {"inf": 3233.39, "20": 3234.59, "15": 3235.09, "10": 3236.61},
    "bws": {"15": None},
}
SAMPLED_ITERATIONS = 4
BWFL_ITERATIONS = {"20": 18, "15": 18, "10": 40}
"""By range, what the baseline takes with `--whole`."""


def time_baseline(case: str, max_range: str, most_iterations: int) -> list[float]:
    model = case_model(case, f"limits.max_range_m={max_range}")
    unchanged = build_baseline(model, Conditions(time_zero(model)), model.site.horizon.steps)
    with closing(start_workers(WORKERS, None)) as workers:
        workers.map(abs, range(2 * WORKERS), 60)  # its start-up is not counted
        problem = formulate(unchanged, unchanged.no_control)
        return baseline.run(problem, workers, PAPER_PENALTY[case], most_iterations)


def rows(whole: bool) -> Iterator[list[object]]:
    sample: list[float] = []
    for case, ranges in BEST_KNOWN.items():
        for max_range, best in ranges.items():
            run = plan_command(case_path(case), f"limits.max_range_m={max_range}")
            verdict = referee(case_path(case), run.plan, max_range)
            slow, how = None, ""
            if max_range != "inf" and (case == "modena" or (case == "bwfl" and whole)):
                each = time_baseline(case, max_range, 1000)
                slow, how = sum(each), f"{len(each)} iterations"
            elif case == "bwfl" and max_range != "inf":
                # Whole runs would take half an hour. The iterations that are not timed are priced
                # like the quickest that was.
                sample = sample or time_baseline(case, "15", SAMPLED_ITERATIONS)
                count = BWFL_ITERATIONS[max_range]
                slow = sum(sample) + (count - len(sample)) * min(sample)
                how = f"{count} iterations, {len(sample)} timed"
            yield [
                f"`{case}`",
                max_range.replace("inf", "none"),
                verdict["objective"],
                f"{100 * (verdict['objective'] / best - 1):+.3f}%" if best else "",
                ", ".join(verdict["broken"]) or "passed",
                f"{run.seconds:.1f}",
                f"{run.epanet_days:.0f}",
                f"{slow:.0f} ({how})" if slow else "",
                f"{slow / run.seconds:.0f}" if slow else "",
                f"{run.megabytes:.0f}",
            ]


def main(whole: bool = False) -> None:
    header = ["Case", "Range (m)", "Objective", "Over best known", "Referee", "Command (s)"]
    table("Speed", [*header, "EPANET days", "Baseline (s)", "Ratio", "Memory (MB)"], rows(whole))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--whole", action="store_true", help="run bwfl's baseline to its end")
    main(parser.parse_args().whole)
