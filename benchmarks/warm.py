"""A day of hourly cycles with noisy forecasts, warm and cold: `python -m benchmarks.warm`."""

from dataclasses import replace
from datetime import timedelta
from statistics import median

import numpy as np

from benchmarks.common import case_model, seconds_in, table
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.timeline import time_zero
from mpcd.planning.planner import Planner

NOISE = 0.02


def main() -> None:
    model, random = case_model("bwfl"), np.random.default_rng(0)
    pairs = []
    with Planner(model) as planner:
        warm = planner.plan()
        for hour in range(1, 25):
            usual = modelled_conditions(model, time_zero(model) + timedelta(hours=hour))
            noisy = {
                zone: tuple(flows * (1 + NOISE * random.standard_normal(len(flows))))
                for zone, flows in usual.zone_demand_l_s.items()
            }
            conditions = replace(usual, zone_demand_l_s=noisy)
            warm = planner.plan(conditions, warm.warm_start)
            pairs.append((warm, planner.plan(conditions)))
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


if __name__ == "__main__":
    main()
