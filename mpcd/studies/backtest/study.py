"""A whole backtest: set the site up, run each strategy, and score it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

from mpcd.errors import MpcdError
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import step_start, time_zero
from mpcd.network.codes import LinkKind
from mpcd.network.demands import DAY_S
from mpcd.planning.planner import Planner
from mpcd.simulation.disturbances import realistic
from mpcd.site.measurements import FollowedPump, Tank
from mpcd.site.schema import Site
from mpcd.studies.backtest import strategies
from mpcd.studies.backtest.fixed import FixedChoice, best_fixed
from mpcd.studies.backtest.scores import Score, Traces
from mpcd.studies.placement.loggers import critical_loggers, inlet_meters
from mpcd.version import __version__

NAMES = {
    "no_control": "No control",
    "fixed": "Best fixed setpoints",
    "open_loop": "Daily plan, open loop",
    "mpcd": "mpcd",
    "perfect": "Perfect knowledge",
}


@dataclass(frozen=True)
class Study:
    site: str
    version: str
    start: datetime
    days: int
    step_minutes: int
    limits: dict[str, Any]
    simulation: dict[str, Any]
    loggers: tuple[str, ...]
    meters: tuple[str, ...]
    outcomes: dict[str, int]
    """How many of mpcd's cycles ended in each way."""
    triggers: dict[str, int]
    scores: dict[str, Score]
    traces: dict[str, Traces]
    fixed: FixedChoice
    alarm_percent: float
    """The share of the time in which mpcd had an alarm open."""
    tanks: tuple[str, ...]


def prepare(site: Site, loggers: int, inp: str | None = None) -> SiteModel:
    """Return the site under control, with a plant that differs from it, and with sensors."""
    # A takeover can last longer than the study, so it is left out unless the site asks for it.
    takeover = {} if "takeover" in site.control.model_fields_set else {"takeover": "immediate"}
    control = site.control.model_copy(update={"mode": "control", **takeover})
    site = realistic(site).model_copy(update={"control": control})
    model = load_model(site, inp)
    if site.logger or site.meter or not loggers:
        return model
    with Planner(model) as planner:
        plan = planner.plan()
    if plan.schedule is None:
        raise MpcdError(plan.message)
    pumps = (k for k in model.graph.links if model.fitted.link_kind[k] == LinkKind.PUMP)
    sensors = {
        # Unread, a pump that switches at another time than planned looks like a fault.
        "pump": site.pump or tuple(FollowedPump(link=model.links[k]) for k in pumps),
        "tank": site.tank or tuple(Tank(node=tank) for tank in model.tanks),
        "logger": critical_loggers(model, plan.schedule, loggers),
        "meter": inlet_meters(model),
    }
    return load_model(site.model_copy(update=sensors), model.inp)


def step_count(site: Site, days: int) -> int:
    return days * DAY_S // site.horizon.step_s


def run_study(
    model: SiteModel, days: int, advance: Callable[[str], None] = lambda name: None
) -> Study:
    """`advance` is called with a strategy's key after each of its steps."""
    site = model.site
    start = step_start(site, time_zero(model))

    def period(name: str) -> strategies.Period:
        return strategies.Period(start, step_count(site, days), partial(advance, name))

    twin = strategies.no_control(model, period("no_control"))
    fixed, choice = best_fixed(model, period("fixed"), twin)
    for _ in range(step_count(site, days)):
        advance("fixed")
    tallies = {"no_control": twin, "fixed": fixed}
    tallies["open_loop"] = strategies.open_loop(model, period("open_loop"), twin)
    tallies["mpcd"], conduct = strategies.closed_loop(model, period("mpcd"), twin)
    tallies["perfect"] = strategies.perfect_knowledge(model, period("perfect"), twin)
    return Study(
        site.name,
        __version__,
        start,
        days,
        site.horizon.step_minutes,
        site.limits.model_dump(mode="json", exclude={"override"}),
        site.simulation.model_dump(mode="json", exclude={"speed"}),
        tuple(logger.junction for logger in site.logger),
        tuple(meter.link for meter in site.meter),
        dict(conduct.outcomes),
        dict(conduct.triggers),
        {name: tallies[name].score() for name in NAMES},
        {name: tallies[name].traces() for name in NAMES},
        choice,
        conduct.alarm_percent,
        model.tanks,
    )
