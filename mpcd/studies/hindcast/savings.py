"""Estimate what control would have saved, from one plan for the history's last horizon."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from mpcd.feedback.inform import inform
from mpcd.model.performance import azp_m
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.optimize.workers.port import Workers
from mpcd.planning.baseline import build_baseline
from mpcd.planning.planner import Planner
from mpcd.records.actuators import actuators, build_schedule
from mpcd.records.conditions import Conditions, Observation
from mpcd.studies.hindcast.field_states import forecasts, moment
from mpcd.studies.hindcast.replay import ReplayedHistory

_DEADLINE_S = 120  # an estimate is worth no longer a wait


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
    first, known = found.last_horizon
    plain = forecasts(found.model, history, first)
    model, joined = _for_an_estimate(found.model, plain.start)
    site, steps, per_step = model.site, model.site.horizon.steps, joined * history.slots_per_step
    moments = [moment(found.model, history, first + k * per_step, plain) for k in range(steps)]
    conditions = inform(model, known, _as_it_turned_out(plain, moments, joined), plain.start)
    plan = Planner(model, workers).plan(
        conditions, deadline_s=min(site.solver.deadline_s, _DEADLINE_S)
    )
    if plan.status == "failed" or plan.schedule is None or plan.verdict is None:
        return plan.message
    if plan.timed_out:
        return "The plan was not finished in time. Raise solver.workers, or use a faster machine."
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


def _for_an_estimate(model: SiteModel, start: datetime) -> tuple[SiteModel, int]:
    """Return the model with hourly steps if they fit, which is quicker, and how many each joins."""
    site, horizon = model.site, model.site.horizon
    joined = max(60 // horizon.step_minutes, 1)
    longer = {"steps": horizon.steps // joined, "step_minutes": horizon.step_minutes * joined}
    hourly = site.model_copy(update={"horizon": horizon.model_copy(update=longer)})
    if horizon.steps % joined or step_start(hourly, start) != start:
        hourly, joined = site, 1
    # The estimate is for settled control, and not for the days of coming down.
    control = site.control.model_copy(update={"takeover": "immediate"})
    return replace(model, site=hourly.model_copy(update={"control": control})), joined


def _as_it_turned_out(plain: Conditions, moments: list[Observation], joined: int) -> Conditions:
    demands = {
        zone: tuple(np.reshape(series, (-1, joined)).mean(axis=1).tolist())
        for zone, series in plain.zone_demand_l_s.items()
    }
    heads = {node: series[::joined] for node, series in plain.source_head_m.items()}
    for node in moments[0].source_head_m:
        heads[node] = tuple(seen.source_head_m[node] for seen in moments)
    return Conditions(plain.start, demands, heads, moments[0].tank_level_m)
