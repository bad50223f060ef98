"""What each further cubic metre of flushed water buys."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mpcd.errors import InputError
from mpcd.model.site_model import SiteModel
from mpcd.network.demands import DAY_S
from mpcd.optimize.workers.port import Workers
from mpcd.planning.flushing import due_steps
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions

_SHARES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4)  # of what a plan flushes when water is free


@dataclass(frozen=True)
class FlushPoint:
    budget_m3: float | None
    status: str
    flushed_m3: float
    mean_scc_percent: float
    mean_azp_m: float | None
    water_price: float | None = None
    """What the water added since the point before gains, in the unit of `cleaning.water_price`."""


def flush_curve(model: SiteModel, conditions: Conditions, workers: Workers) -> Iterator[FlushPoint]:
    """Plan for rising budgets, with free water. Leave out a plan that cleans no more for it."""
    site, horizon = model.site, model.site.horizon
    hours = due_steps(site, conditions, horizon.steps).sum() * horizon.step_s / 3600
    if not (site.cleaning and site.afv and hours):
        raise InputError(
            f"{site.path}: nothing is flushed in this horizon, so there is no curve. "
            "Add a [cleaning] window within it, and an [[afv]]."
        )
    cleaning = site.cleaning

    def point(budget_m3: float | None) -> FlushPoint | None:
        rules = cleaning.model_copy(update={"budget_m3": budget_m3, "water_price": 0})
        budgeted = replace(model, site=site.model_copy(update={"cleaning": rules}))
        plan = Planner(budgeted, workers).plan(conditions)
        if plan.status == "failed" or not plan.verdict:
            return None
        found = plan.verdict.performance
        scc = found.mean_scc_percent or 0.0
        return FlushPoint(budget_m3, plan.status, found.flushed_m3, scc, found.mean_azp_m)

    if not (free := point(None)):
        return
    daily_m3 = free.flushed_m3 * min(DAY_S / (horizon.steps * horizon.step_s), 1)
    last = None
    for share in (*_SHARES, None):
        found = free if share is None else point(float(f"{share * daily_m3:.2g}"))
        if found and last is None:
            yield (last := found)
        elif found and last:
            gain = found.mean_scc_percent - last.mean_scc_percent
            if gain > 0 and (water := found.flushed_m3 - last.flushed_m3) > 0:
                yield (last := replace(found, water_price=float(gain * hours / water)))
