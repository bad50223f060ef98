"""The water network of the simulated plant: one steady state for each step of the site."""

import weakref
from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import cast

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import InputError, suggestion
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.export_inp import export_inp
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import model_seconds, step_start
from mpcd.network.codes import Link, Node, Option
from mpcd.network.epanet.toolkit import open_project
from mpcd.records.actuators import (
    PCV,
    Actuator,
)
from mpcd.records.conditions import Conditions
from mpcd_adapters.simulator import disturbances, fittings
from mpcd_adapters.simulator.engine import WntrProject, open_engine
from mpcd_adapters.simulator.stepper import Stepper

_VELOCITY = 9  # of a link
_PIPE_LEAKAGE = 30  # of a node, in EPANET 2.3


@dataclass(frozen=True)
class TrueState:
    """The truth about one step."""

    time: datetime
    pressure_m: Floats
    """By `SiteModel.junctions`."""
    speed_m_s: Floats
    """By `SiteModel.links`."""
    leakage_l_s: float
    """Through emitters and leaking pipes, the model's own included."""
    burst_l_s: float
    setpoint_m: dict[str, float]
    """In force at each PCV."""
    flow_l_s: dict[str, float]
    """Through each AFV."""
    remote: tuple[str, ...]
    """The PCVs that were not on their own profile."""
    tank_level_m: dict[str, float]

    @property
    def flushed_l_s(self) -> float:
        return sum(self.flow_l_s.values())


class SimulatedNetwork:
    """Call `apply` and then `step`, over and over. `history` steps are kept; None keeps all."""

    def __init__(self, model: SiteModel, start: datetime, *, history: int | None = 0) -> None:
        self.model = model
        self.history: deque[TrueState] = deque(maxlen=history)
        self._site = site = model.site
        self._started = start
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        self._project = project = stack.enter_context(open_engine(export_inp(model)))

        disturbances.roughen(project, site.simulation)
        self._regulators = {v.link: fittings.fit_regulator(project, v) for v in site.pcv}
        self._nodes = [project.integer("getnodeindex", name) for name in model.junctions]
        self._links = [project.integer("getlinkindex", name) for name in model.links]
        fittings.stop_demands(project, except_at=self._nodes)
        self._demands = self._demands_by_zone() if site.simulation.demand_error else []
        fittings.prepare_draws(project)
        self._flushes = {v.node: fittings.fit_draw(project, v.node) for v in site.afv}
        self._bursts: dict[str, fittings.Draw] = {}
        self._burst_l_s: dict[str, float] = {}
        self._setpoint_m: dict[str, float] = {}
        self.flow_l_s = dict.fromkeys(self._flushes, 0.0)
        self._pressure_m: Floats | None = None
        self._forecast: Conditions | None = None
        if site.simulation.burst:
            self.burst(site.simulation.burst.junction, 0.0)
        self._planned_burst_runs = False

        self._stepper = Stepper(project, site.horizon.step_s, bool(model.tanks))
        self._begin(start)
        if site.simulation.leakage:
            self._spring_leaks()
            self._begin(start)
        self._emitters = project.node_values(Node.EMITTER)[np.subtract(self._nodes, 1)]

    @property
    def end(self) -> datetime:
        """When the current step, which began at `time`, ends."""
        return self.time + timedelta(seconds=self._site.horizon.step_s)

    def apply(self, pressure_m: Mapping[str, float], flow_l_s: Mapping[str, float]) -> None:
        """Set the valves. A PCV that is left out is on its own profile, and an AFV shut."""
        for link, regulator in self._regulators.items():
            if pressure_m.get(link) != self._setpoint_m.get(link):
                regulator.set(pressure_m.get(link))
                self._pressure_m = None
        self._setpoint_m = dict(pressure_m)
        for node, draw in self._flushes.items():
            if (flow := float(flow_l_s.get(node, 0.0))) != self.flow_l_s[node]:
                draw.set(flow)
                self.flow_l_s[node] = flow
                self._pressure_m = None

    def step(self) -> TrueState:
        """Finish the current step, and begin the next."""
        self.history.append(record := self.present())
        self._stepper.run_for(self._site.horizon.step_s)
        self._enter(self.end)
        return record

    def present(self) -> TrueState:
        """Return the current step as it stands now."""
        return TrueState(
            self.time,
            self.pressure_m,
            self._speeds(),
            self._leakage(),
            sum(self._burst_l_s.values()),
            {link: self.setpoint_in_force_m(link) for link in self._regulators},
            dict(self.flow_l_s),
            tuple(self._setpoint_m),
            {tank: self.tank_level_m(tank) for tank in self.model.tanks},
        )

    def jump(self, time: datetime) -> None:
        """Go to the step that holds at `time`, with the tanks as they are."""
        self._enter(step_start(self._site, time))

    def burst(self, junction: str, flow_l_s: float) -> None:
        """Lose this much at a junction from now on; 0 repairs it."""
        if junction not in self.model.junction_index:
            remedy = suggestion(
                junction, self.model.junction_index, "Name a junction of the model."
            )
            place = f"{self._site.path}: simulation.burst"
            raise InputError(f"{place}: no junction is called '{junction}'. {remedy}")
        if junction not in self._bursts:
            self._bursts[junction] = fittings.fit_draw(self._project, junction)
        self._bursts[junction].set(float(flow_l_s))
        self._burst_l_s[junction] = flow_l_s
        self._pressure_m = None

    def reach(self, now: datetime) -> None:
        """Start or repair the site file's burst, if its moment within the step has come."""
        if burst := self._site.simulation.burst:
            hours = (now - self._started) / timedelta(hours=1) - burst.after_hours
            runs = 0 <= hours < (burst.hours or np.inf)
            if runs != self._planned_burst_runs:
                self._planned_burst_runs = runs
                self.burst(burst.junction, burst.flow_l_s * runs)

    def forecast(self) -> Conditions:
        """Return what SCADA expects from this step on: the model's own demands and heads."""
        if self._forecast is None or self._forecast.start != self.time:
            self._forecast = modelled_conditions(self.model, self.time)
        return self._forecast

    def truth(self, start: datetime) -> Conditions:
        """Return the zone demands that will really come, from the step boundary `start`."""
        modelled, horizon = modelled_conditions(self.model, start), self._site.horizon
        times = [start + timedelta(seconds=k * horizon.step_s) for k in range(horizon.steps)]
        factors = np.array([disturbances.demand_factors(self._site, time) for time in times])
        demands = {
            zone.name: tuple((column * modelled.zone_demand_l_s[zone.name]).tolist())
            for zone, column in zip(self._site.zones, factors.T, strict=True)
        }
        return replace(modelled, zone_demand_l_s=demands)

    def true_inp(self) -> str:
        """Return the model with the plant's real roughness and leaks."""
        real = self._project
        with open_project(self.model.inp) as project:
            exponent = real.number("getoption", Option.EMITTER_EXPONENT)
            project.call("setoption", Option.EMITTER_EXPONENT, exponent)
            for node, emitter in zip(self.model.supplied, self._emitters, strict=True):
                project.call("setnodevalue", node + 1, Node.EMITTER, emitter)
            for pipe in np.flatnonzero(self.model.network.is_pipe):
                roughness = real.number("getlinkvalue", self._links[pipe], Link.ROUGHNESS)
                project.call("setlinkvalue", pipe + 1, Link.ROUGHNESS, roughness)
            return project.text()

    @property
    def pressure_m(self) -> Floats:
        return self._solved()

    def pressure_at_m(self, junction: str) -> float:
        return float(self.pressure_m[self.model.junction_index[junction]])

    def flow_in_l_s(self, link: str) -> float:
        self._solved()
        links = [self._project.integer("getlinkindex", link)]
        if (regulator := self._regulators.get(link)) and regulator.bypasses_link:
            links.append(regulator.prv)
        return sum(self._project.number("getlinkvalue", index, Link.FLOW) for index in links)

    def tank_level_m(self, tank: str) -> float:
        node = self._project.integer("getnodeindex", tank)
        head, floor = (
            self._project.number("getnodevalue", node, what) for what in (Node.HEAD, Node.ELEVATION)
        )
        return head - floor

    def in_force(self, valve: Actuator) -> float:
        return self.setpoint_in_force_m(valve.id) if valve.kind is PCV else self.flow_l_s[valve.id]

    def setpoint_in_force_m(self, link: str) -> float:
        """Return the remote setpoint, or else the model's setting, or else the outlet pressure."""
        if link in self._setpoint_m:
            return self._setpoint_m[link]
        outlet = self.pressure_at_m(next(v.outlet for v in self._site.pcv if v.link == link))
        return self._regulators[link].own_setting_m or outlet

    def _begin(self, start: datetime) -> None:
        self._stepper.reset()
        for regulator in self._regulators.values():
            regulator.set(None)
        self.jump(start)

    def _enter(self, time: datetime) -> None:
        self.time = time
        self._stepper.go_to(model_seconds(self.model, time))
        factors = disturbances.demand_factors(self._site, time).tolist()
        for zone, node, category, base in self._demands:
            self._project.call("setbasedemand", node, category, base * factors[zone])
        self.reach(time)
        self._pressure_m = None

    def _solved(self) -> Floats:
        if self._pressure_m is None:
            self._stepper.solve()
            heads = self._project.node_values(Node.HEAD)[np.subtract(self._nodes, 1)]
            self._pressure_m = heads - self.model.elevation_m
        return self._pressure_m

    def _speeds(self) -> Floats:
        speeds = self._project.link_values(cast(Link, _VELOCITY))
        for regulator in self._regulators.values():
            if regulator.bypasses_link:
                speeds[regulator.link - 1] += speeds[regulator.prv - 1]
        return speeds[np.subtract(self._links, 1)]

    def _leakage(self) -> float:
        exponent = self._project.number("getoption", Option.EMITTER_EXPONENT)
        total = float(self._emitters @ np.maximum(self.pressure_m, 0) ** exponent)
        if not isinstance(self._project, WntrProject):
            total += float(self._project.node_values(cast(Node, _PIPE_LEAKAGE)).sum())
        return total

    def _spring_leaks(self) -> None:
        demand = np.sum(list(self.forecast().zone_demand_l_s.values()), axis=0).mean()
        total_l_s = self._site.simulation.leakage * max(float(demand), 0.0)
        disturbances.add_leaks(self._project, self._nodes, self.pressure_m, total_l_s)

    def _demands_by_zone(self) -> list[tuple[int, int, int, float]]:
        """List the zone, node, category and base of every demand in the model."""
        project = self._project
        return [
            (place, node, category, base)
            for place, zone in enumerate(self._site.zones)
            for node in (self._nodes[junction] for junction in self.model.zones[zone.name])
            for category in range(1, project.integer("getnumdemands", node) + 1)
            if (base := project.number("getbasedemand", node, category)) > 0
        ]
