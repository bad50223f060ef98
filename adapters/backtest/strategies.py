"""Ways to run the same simulated plant. Each returns the truth about every step."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

import numpy as np

from mpcd.control.clock import ManualClock
from mpcd.control.controller import Controller
from mpcd.errors import MpcdError
from mpcd.model.site_model import SiteModel, load_model
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.records.run import DaemonStatus, Run, Snapshot
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site
from mpcd_adapters.simulator.local import LocalPlant
from mpcd_adapters.simulator.simulation import SimulatedNetwork, TrueState

_TICK = timedelta(minutes=15)
_FIRST_TICK = timedelta(minutes=1)
_FIXED_WITHIN_M = 0.02


@dataclass(frozen=True)
class Period:
    start: datetime
    steps: int
    advance: Callable[[], None]
    """Called after each step, to show progress."""


def closed_loop(model: SiteModel, period: Period) -> tuple[list[TrueState], list[Run]]:
    """Run mpcd's own controller, with no socket and no waiting."""
    return asyncio.run(_closed_loop(model, period))


async def _closed_loop(model: SiteModel, period: Period) -> tuple[list[TrueState], list[Run]]:
    site, clock = model.site, ManualClock(period.start)
    step, interval = (
        timedelta(seconds=site.horizon.step_s),
        timedelta(minutes=site.control.interval_minutes),
    )
    plant = LocalPlant(model, clock, heartbeat_timeout_s=math.inf)
    controller = Controller(model, plant, _NoLog(), clock)
    steps, runs, due = [], [], period.start

    async def cycle(trigger: str | None) -> None:
        if trigger:
            run = await controller.cycle(trigger)
            runs.append(
                replace(run, inputs=(), conditions=None, plan=None, warm_start=None, learned=None)
            )

    try:
        for k in range(period.steps):
            clock.set(begins := period.start + k * step)
            trigger = await controller.tick()
            if begins >= due:
                trigger, due = "schedule", due + interval
            await cycle(trigger)
            # The step is judged as it begins: mpcd has not yet seen its demand, and a new plan
            # within it cannot undo what customers have had.
            plant.catch_up()
            steps.append(plant.simulation.present())
            for tick in range(math.ceil(step / _TICK)):
                clock.set(begins + min(_FIRST_TICK + tick * _TICK, step * 0.9))
                await cycle(await controller.tick())
            period.advance()
    finally:
        await controller.close()
    return steps, runs


def no_control(model: SiteModel, period: Period) -> list[TrueState]:
    return _follow(model, period, lambda _: None)


def open_loop(model: SiteModel, period: Period) -> list[TrueState]:
    """The paper's way: one plan for each horizon, from the model alone, with no margin."""
    return _replanned(
        model, _bare(model, model.inp), period, lambda network: Conditions(network.time)
    )


def perfect_knowledge(model: SiteModel, period: Period) -> list[TrueState]:
    """The same from the plant's real pipes, leaks and demands, which no controller can know."""
    real = _bare(model, SimulatedNetwork(model, period.start).true_inp())
    return _replanned(model, real, period, lambda network: network.truth(network.time))


def best_fixed(model: SiteModel, period: Period) -> list[TrueState]:
    """The lowest constant setpoints that keep the minimum pressure, chosen with hindsight."""
    site, network = model.site, SimulatedNetwork(model, period.start)
    truths = [
        network.truth(period.start + timedelta(seconds=k * site.horizon.step_s))
        for k in range(0, period.steps, site.horizon.steps)
    ]
    busiest = max(
        truths, key=lambda truth: np.sum(list(truth.zone_demand_l_s.values()), axis=0).max()
    )
    still = tuple(v.model_copy(update={"resolution_m": 1e-4, "max_move_m": 2e-4}) for v in site.pcv)
    limits = site.limits.model_copy(update={"max_range_m": None, "max_velocity_m_s": None})
    real = _bare(model, network.true_inp(), pcv=still, limits=limits, cleaning=None)
    with Planner(real) as planner:
        planned = _planned(planner, busiest)
    # Other days, or a burst, may need a little more.
    lift, last_shortfall = 0.0, math.inf
    while True:
        setpoints = {
            link: (max(values) + lift,) * period.steps
            for link, values in planned.pressure_m.items()
        }
        fixed = Schedule(period.start, planned.step_s, period.steps, setpoints, {})
        steps = _follow(model, replace(period, advance=lambda: None), partial(_always, fixed))
        shortfall = max(float((model.min_pressure_m - step.pressure_m).max()) for step in steps)
        if shortfall <= _FIXED_WITHIN_M or shortfall > 0.8 * last_shortfall:
            break
        lift, last_shortfall = lift + shortfall, shortfall
    for _ in steps:
        period.advance()
    return steps


def _always(schedule: Schedule, _: SimulatedNetwork) -> Schedule:
    return schedule


def _bare(model: SiteModel, inp: str, **changes: object) -> SiteModel:
    """Return the model with no sensors and no margins."""
    site: Site = model.site.model_copy(update={"logger": (), "meter": (), **changes})
    limits = site.limits.model_copy(update={"pressure_margin_m": 0, "range_margin_m": 0})
    return load_model(site.model_copy(update={"limits": limits}), inp)


def _replanned(
    model: SiteModel,
    believed: SiteModel,
    period: Period,
    conditions: Callable[[SimulatedNetwork], Conditions],
) -> list[TrueState]:
    with Planner(believed) as planner:

        def plan(network: SimulatedNetwork) -> Schedule:
            levels = {tank: network.tank_level_m(tank) for tank in model.tanks}
            return _planned(planner, replace(conditions(network), tank_level_m=levels))

        return _follow(model, period, plan)


def _planned(planner: Planner, conditions: Conditions) -> Schedule:
    plan = planner.plan(conditions)
    if plan.schedule is None:
        raise MpcdError(plan.message)
    return plan.schedule


def _follow(
    model: SiteModel, period: Period, plan: Callable[[SimulatedNetwork], Schedule | None]
) -> list[TrueState]:
    """Step the plant, and ask for another schedule whenever the last runs out."""
    network, schedule, steps = SimulatedNetwork(model, period.start), None, []
    for _ in range(period.steps):
        if schedule is None or network.time >= schedule.end:
            schedule = plan(network)
        if schedule and (k := schedule.step_at(network.time)) is not None:
            network.apply(
                {link: values[k] for link, values in schedule.pressure_m.items()},
                {node: values[k] for node, values in schedule.flow_l_s.items()},
            )
        steps.append(network.step())
        period.advance()
    return steps


class _NoLog:
    def save(self, run: Run) -> None: ...

    def save_snapshot(self, snapshot: Snapshot) -> None: ...

    def save_beat(self, beat: DaemonStatus) -> None: ...

    def recent(self, count: int) -> list[Run]:
        return []

    def prune(self, before: datetime) -> int:
        return 0
