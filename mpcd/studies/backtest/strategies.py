"""Ways to run the same simulated plant. Each returns the tally of all that happened in it."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from mpcd.control.clock import ManualClock
from mpcd.control.controller import WATCH_S, Controller
from mpcd.errors import MpcdError
from mpcd.model.site_model import SiteModel, load_model
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.records.run import DaemonStatus, Run, Snapshot
from mpcd.records.schedule import Schedule
from mpcd.simulation.local import LocalPlant
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.site.schema import Site
from mpcd.studies.backtest.scores import Tally

_TICK = timedelta(minutes=5)  # as often as a realistic plant's sensors report


@dataclass(frozen=True)
class Period:
    start: datetime
    steps: int
    advance: Callable[[], None] = lambda: None
    """Called after each step, to show progress."""


@dataclass
class Conduct:
    """What the controller did in a closed loop."""

    outcomes: Counter[str] = field(default_factory=Counter)
    triggers: Counter[str] = field(default_factory=Counter)
    alarm_percent: float = 0.0
    """The share of the time in which any alarm was open."""


def closed_loop(
    model: SiteModel, period: Period, twin: Tally | None = None
) -> tuple[Tally, Conduct]:
    """Run mpcd's own controller, with no socket and no waiting. `twin` is no control's tally."""
    tally = Tally(model, twin)
    conduct = asyncio.run(_closed_loop(model, period, tally))
    return tally.finish(), conduct


async def _closed_loop(model: SiteModel, period: Period, tally: Tally) -> Conduct:
    site, clock = model.site, ManualClock(period.start)
    step = timedelta(seconds=site.horizon.step_s)
    ticks = math.ceil(step / _TICK)
    plant = LocalPlant(model, clock, heartbeat_timeout_s=math.inf)
    plant.simulation.on_state = tally.add
    controller = Controller(model, plant, _NoLog(), clock)
    conduct, due = Conduct(), period.start
    try:
        for k in range(period.steps):
            for tick in range(ticks):
                clock.set(period.start + k * step + tick * _TICK)
                trigger = await controller.tick()
                if clock.now() >= due:
                    trigger = "schedule"
                    due += timedelta(minutes=site.control.interval_minutes)
                if trigger:
                    run = await controller.cycle(trigger)
                    conduct.outcomes[run.outcome] += 1
                    conduct.triggers[trigger] += 1
                    # The daemon sees its new setpoints before the loggers next report.
                    clock.advance(timedelta(seconds=WATCH_S))
                    await controller.tick()
                conduct.alarm_percent += 100 * bool(controller.alarms) / (ticks * period.steps)
            period.advance()
        clock.set(period.start + period.steps * step)
        plant.catch_up()
    finally:
        await controller.close()
    return conduct


def no_control(model: SiteModel, period: Period) -> Tally:
    return _follow(model, period, lambda _: None, None)


def held_at(
    model: SiteModel, period: Period, setpoint_m: dict[str, float], twin: Tally | None = None
) -> Tally:
    series = {link: (value,) * period.steps for link, value in setpoint_m.items()}
    schedule = Schedule(period.start, model.site.horizon.step_s, period.steps, series, {})
    return _follow(model, period, lambda _: schedule, twin)


def open_loop(model: SiteModel, period: Period, twin: Tally | None = None) -> Tally:
    """The paper's way: one plan for each horizon, from the model alone, with no margin."""
    believed = _bare(model, model.inp)
    return _follow_new_plans(
        model, believed, period, lambda network: Conditions(network.time), twin
    )


def perfect_knowledge(model: SiteModel, period: Period, twin: Tally | None = None) -> Tally:
    """The same from the plant's real pipes, leaks and demands, which no controller can know."""
    real = _bare(model, SimulatedNetwork(model, period.start).true_inp())
    return _follow_new_plans(model, real, period, lambda network: network.truth(network.time), twin)


def _bare(model: SiteModel, inp: str) -> SiteModel:
    """Return the model with no feedback and no margins. Its meters stay, as they bound zones."""
    feedback = model.site.feedback.model_copy(update={"enabled": False})
    site: Site = model.site.model_copy(update={"logger": (), "feedback": feedback})
    limits = site.limits.model_copy(update={"pressure_margin_m": 0, "range_margin_m": 0})
    return load_model(site.model_copy(update={"limits": limits}), inp)


def _follow_new_plans(
    model: SiteModel,
    believed: SiteModel,
    period: Period,
    conditions: Callable[[SimulatedNetwork], Conditions],
    twin: Tally | None,
) -> Tally:
    with Planner(believed) as planner:

        def plan(network: SimulatedNetwork) -> Schedule:
            levels = {tank: network.tank_level_m(tank) for tank in model.tanks}
            return _plan_schedule(planner, replace(conditions(network), tank_level_m=levels))

        return _follow(model, period, plan, twin)


def _plan_schedule(planner: Planner, conditions: Conditions) -> Schedule:
    plan = planner.plan(conditions)
    if plan.schedule is None:
        raise MpcdError(plan.message)
    return plan.schedule


def _follow(
    model: SiteModel,
    period: Period,
    plan: Callable[[SimulatedNetwork], Schedule | None],
    twin: Tally | None,
) -> Tally:
    """Step the plant, and ask for another schedule whenever the last runs out."""
    network, schedule, tally = SimulatedNetwork(model, period.start), None, Tally(model, twin)
    network.on_state = tally.add
    for _ in range(period.steps):
        if schedule is None or network.time >= schedule.end:
            schedule = plan(network)
        if schedule and (k := schedule.step_at(network.time)) is not None:
            network.apply(
                {link: values[k] for link, values in schedule.pressure_m.items()},
                {node: values[k] for node, values in schedule.flow_l_s.items()},
            )
        network.run_to(network.end)
        period.advance()
    return tally.finish()


class _NoLog:
    def save(self, run: Run) -> None: ...

    def save_snapshot(self, snapshot: Snapshot) -> None: ...

    def save_beat(self, beat: DaemonStatus) -> None: ...

    def recent(self, count: int) -> list[Run]:
        return []

    def prune(self, before: datetime) -> int:
        return 0
