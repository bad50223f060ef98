"""Backtests with and without feedback: `python -m benchmarks.closed_loop [CASE]...`."""

import logging
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import structlog

from benchmarks.common import WORKERS, case_path, table
from mpcd.model.timeline import time_zero
from mpcd.site.load import load_site
from mpcd.studies.backtest import strategies
from mpcd.studies.backtest.study import prepare, step_count

RUNS = {"modena": (2, (11, 12)), "bwfl": (1, (11, 12))}
"""Each case's days and seeds. The rule for large valve moves was written with seed 11 in view."""
QUICK_CASES = ["modena"]
LOGGERS = 8


def backtest(case: str, seed: int, feedback: bool) -> list[object]:
    """Run what `mpcd backtest` runs as "mpcd" and as "Perfect knowledge"."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    settings = [
        f"simulation.seed={seed}",
        "solver.workers=1",
        f"feedback.enabled={str(feedback).lower()}",
    ]
    site = load_site(case_path(case), settings)
    model = prepare(site, loggers=LOGGERS * feedback)
    days = RUNS[case][0]
    period = strategies.Period(time_zero(model), step_count(site, days))
    tally, conduct = strategies.closed_loop(model, period)
    ours = tally.score()
    perfect = strategies.perfect_knowledge(model, period).score() if feedback else None
    return [
        f"`{case}`",
        days,
        seed,
        "on" if feedback else "off",
        f"{100 - ours.steps_under_percent:.1f} ({100 - ours.first_day_under_percent:.1f})",
        f"{ours.worst_shortfall_m:.2f} ({ours.first_day_shortfall_m:.2f})",
        f"{ours.widest_range_m:.2f}",
        f"{conduct.alarm_percent:.1f}",
        f"{ours.mean_azp_m:.2f}",
        f"{perfect.mean_azp_m:.2f}" if perfect else "",
    ]


def main(cases: list[str]) -> None:
    for case in cases:
        case_path(case)
    jobs = [(case, seed, True) for case in cases for seed in RUNS[case][1]]
    jobs += [(case, RUNS[case][1][0], False) for case in cases]
    header = ["Case", "Days", "Seed", "Feedback", "Minimum kept (first day) (% of time)"]
    header += ["Worst shortfall (first day) (m)", "Widest range (m)", "Alarm (% of time)"]
    header += ["Mean AZP (m)", "With perfect knowledge (m)"]
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
        table("Closed loop, range limit 15 m", header, pool.map(backtest, *zip(*jobs, strict=True)))


if __name__ == "__main__":
    main(sys.argv[1:] or QUICK_CASES)
