"""Backtests with and without feedback: `python -m benchmarks.closed_loop [CASE]...`."""

import logging
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import structlog

from benchmarks.common import WORKERS, case_path, table
from mpcd.model.timeline import time_zero
from mpcd.site.load import load_site
from mpcd_adapters.backtest import strategies
from mpcd_adapters.backtest.scores import score
from mpcd_adapters.backtest.study import prepare, step_count

DAYS = {"modena": 7, "bwfl": 3}
SEEDS = (1, 2, 3)


def backtest(case: str, seed: int, feedback: bool) -> list[object]:
    """Run what `mpcd backtest` runs as "mpcd" and as "Perfect knowledge"."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    settings = [
        f"simulation.seed={seed}",
        "solver.workers=1",
        f"feedback.enabled={str(feedback).lower()}",
    ]
    site = load_site(case_path(case), settings)
    model = prepare(site, loggers=8 * feedback)
    period = strategies.Period(time_zero(model), step_count(site, DAYS[case]), lambda: None)
    ours, _ = score(model, strategies.closed_loop(model, period)[0])
    perfect = score(model, strategies.perfect_knowledge(model, period))[0] if feedback else None
    return [
        f"`{case}`",
        seed,
        "on" if feedback else "off",
        f"{100 - ours.steps_under_percent:.1f}",
        f"{ours.worst_shortfall_m:.2f} ({ours.first_day_shortfall_m:.2f})",
        f"{ours.widest_range_m:.2f}",
        f"{ours.mean_azp_m:.2f}",
        f"{perfect.mean_azp_m:.2f}" if perfect else "",
    ]


def main(cases: list[str]) -> None:
    jobs = [
        (case, seed, feedback) for feedback in (True, False) for case in cases for seed in SEEDS
    ]
    for case in cases:
        case_path(case)
    header = ["Case", "Seed", "Feedback", "Steps kept (%)", "Worst shortfall (first day) (m)"]
    header += ["Widest range (m)", "Mean AZP (m)", "With perfect knowledge (m)"]
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
        table("Closed loop, range limit 15 m", header, pool.map(backtest, *zip(*jobs, strict=True)))


if __name__ == "__main__":
    main(sys.argv[1:] or list(DAYS))
