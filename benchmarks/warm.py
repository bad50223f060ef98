"""A day of hourly cycles with noisy forecasts, warm and cold: `python -m benchmarks.warm`."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from statistics import median

import numpy as np

from benchmarks.common import case_model, seconds_in, table
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.timeline import time_zero
from mpcd.planning.planner import Planner
from mpcd.records.plan import Plan

NOISE = 0.02


def cycles(case: str, hours: int, *overrides: str) -> list[tuple[Plan, Plan]]:
    """Return each hour's plan from the one before, and from nothing."""
    model, random = case_model(case, *overrides), np.random.default_rng(0)
    pairs = []
    with Planner(model) as planner:
        warm = planner.plan()
        for hour in range(1, hours + 1):
            usual = modelled_conditions(model, time_zero(model) + timedelta(hours=hour))
            noisy = {
                zone: tuple(flows * (1 + NOISE * random.standard_normal(len(flows))))
                for zone, flows in usual.zone_demand_l_s.items()
            }
            conditions = replace(usual, zone_demand_l_s=noisy)
            warm = planner.plan(conditions, warm.warm_start)
            pairs.append((warm, planner.plan(conditions)))
    return pairs


def admm_rows() -> Iterator[list[object]]:
    for case, hours in (("modena", 6), ("bwfl", 4)):
        pairs = cycles(case, hours, "solver.start=false")
        warm, cold = ([plan.iterations for plan in plans] for plans in zip(*pairs, strict=True))
        yield [f"`{case}`", *(", ".join(map(str, one)) for one in (warm, cold))]


def main() -> None:
    pairs = cycles("bwfl", 24)
    assert all(plan.status == "feasible" for pair in pairs for plan in pair)
    gaps = [100 * ((warm.objective or 0) / (cold.objective or 1) - 1) for warm, cold in pairs]
    stages = ["prepare", "start", "cleaning", "two-level", "finish", "check"]
    totals = [median(seconds_in(plan) for plan in plans) for plans in zip(*pairs, strict=True)]
    rows = [
        [
            name,
            *(f"{median(seconds_in(plan, stage) for plan in plans):.2f}" for stage in stages),
            f"{total:.2f}",
        ]
        for name, plans, total in zip(
            ("Warm", "Cold"), zip(*pairs, strict=True), totals, strict=True
        )
    ]
    table("24 hourly cycles of `bwfl`, median seconds", ["Start", *stages, "Whole solve"], rows)
    print(f"\nWarm over cold: {totals[0] / totals[1]:.2f} of the time; ", end="")
    print(f"objectives from {min(gaps):+.3f}% to {max(gaps):+.3f}%.")
    table("ADMM's iterations with the start stage off", ["Case", "Warm", "Cold"], admm_rows())


if __name__ == "__main__":
    main()
