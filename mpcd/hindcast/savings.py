"""Estimate what control would have saved, from one plan for the history's last horizon."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from mpcd.hindcast.moments import moment
from mpcd.hindcast.replay import ReplayedHistory
from mpcd.model.performance import azp_m
from mpcd.optimize.workers.port import Workers
from mpcd.planning.baseline import build_baseline
from mpcd.planning.planner import Planner
from mpcd.records.actuators import actuators, build_schedule
from mpcd.records.conditions import Conditions, Observation

_DEADLINE_S = 90  # the best plan by then is close enough for an estimate


@dataclass(frozen=True)
class Savings:
    """Both pressures are the corrected model's, for the same demands and source heads."""

    start: datetime
    hours: float
    status: str
    """The plan's."""
    recorded_azp_m: float
    planned_azp_m: float
    leakage_saved_percent: float
    leakage_saved_m3_per_day: float | None
    """None unless the site file gives its leakage."""
    flushed_m3_per_day: float


def estimate_savings(found: ReplayedHistory, workers: Workers) -> Savings | str:
    """Return the estimate, or a sentence that says why there is none."""
    site, history = found.model.site, found.history
    if not actuators(site):
        return "The site has no valve to control."
    if found.last_horizon is None:
        return "The history is shorter than one horizon."
    first, informed = found.last_horizon
    steps, per_step = site.horizon.steps, history.slots_per_step
    moments = [moment(found.model, history, first + k * per_step, informed) for k in range(steps)]
    conditions = _as_it_turned_out(informed, moments)
    # The estimate is for settled control, and not for the days of coming down.
    control = site.control.model_copy(update={"takeover": "immediate"})
    model = replace(found.model, site=site.model_copy(update={"control": control}))
    plan = Planner(model, workers).plan(
        conditions, deadline_s=min(site.solver.deadline_s, _DEADLINE_S)
    )
    if plan.status == "failed" or plan.schedule is None or plan.verdict is None:
        return plan.message
    settings = {
        valve: tuple(valve.kind.observed(seen).get(valve.id, 0.0) for seen in moments)
        for valve in actuators(site)
    }
    baseline = build_baseline(model, conditions, steps)
    recorded, planned = (
        np.maximum(azp_m(model, baseline.simulate(schedule).pressure_m), 1e-9)
        for schedule in (
            build_schedule(conditions.start, site.horizon.step_s, steps, settings),
            plan.schedule,
        )
    )
    share = float(1 - np.mean((planned / recorded) ** site.leakage.exponent))
    hours = steps * site.horizon.step_minutes / 60
    return Savings(
        conditions.start,
        hours,
        plan.status,
        round(float(recorded.mean()), 2),
        round(float(planned.mean()), 2),
        round(100 * share, 1),
        site.leakage.flow_l_s and round(share * site.leakage.flow_l_s * 86.4, 1),
        round(plan.verdict.performance.flushed_m3 * 24 / hours, 1),
    )


def _as_it_turned_out(informed: Conditions, moments: list[Observation]) -> Conditions:
    heads = {
        node: tuple(seen.source_head_m[node] for seen in moments)
        for node in moments[0].source_head_m
    }
    return replace(
        informed, source_head_m=informed.source_head_m | heads, tank_level_m=moments[0].tank_level_m
    )
