"""The water network of the simulated plant: one steady state after another."""

import weakref
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import cast

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.site_model import SiteModel, open_as_it_stands
from mpcd.model.timeline import model_seconds, step_start
from mpcd.network.codes import Link, LinkKind, Node, Option
from mpcd.network.epanet.toolkit import open_project
from mpcd.records.actuators import PCV, Actuator
from mpcd.records.conditions import Conditions
from mpcd.records.equipment import EquipmentState
from mpcd.simulation import added_elements, disturbances
from mpcd.simulation.demand import TrueDemand
from mpcd.simulation.engine import WntrProject, open_engine
from mpcd.simulation.stepper import Stepper
from mpcd.simulation.troubles import Troubles, cut_off
from mpcd.site.simulation import Trouble, TroubleKind

_VELOCITY = 9  # of a link
_PIPE_LEAKAGE = 30  # of a node, in EPANET 2.3


@dataclass(frozen=True)
class TrueState:
    """The truth about the network, from one event to the next."""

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
    seconds: int = 0
    """How long it held; 0 while it still does."""

    @property
    def flushed_l_s(self) -> float:
        return sum(self.flow_l_s.values())


class SimulatedNetwork:
    """Call `apply` and then `run_to` or `step`, over and over.

    The network changes at the start of each `slot`, and whenever a valve, a trouble, a tank or a
    control acts. Each state goes to `on_state` once it is over. The last `history` states are
    kept; None keeps all. `fast` is for searches: it uses the planner's engine, and moves tanks
    in the model's own time steps.
    """

    def __init__(
        self, model: SiteModel, start: datetime, *, history: int | None = 0, fast: bool = False
    ) -> None:
        self.model = model
        self.history: deque[TrueState] = deque(maxlen=history)
        self.on_state: Callable[[TrueState], None] | None = None
        self.troubles = Troubles(model, start)
        self._site = site = model.site
        with open_as_it_stands(site, model.inp) as own:
            inp = own.text()
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        self._project = project = stack.enter_context(open_engine(inp, fast=fast))

        disturbances.roughen(project, site.simulation)
        self._added = added_elements.AddedElements(project, model)
        self._nodes = [project.integer("getnodeindex", name) for name in model.junctions]
        self._links = [project.integer("getlinkindex", name) for name in model.links]
        self._demand = TrueDemand(model, project, start)
        self.slot = timedelta(seconds=self._demand.slot_s)
        self._dry = np.zeros(len(model.junctions), dtype=bool)
        self._pressure_m: Floats | None = None
        self._forecast: Conditions | None = None

        self._stepper = Stepper(project, site.horizon.step_s, bool(model.tanks), fast)
        if site.simulation.leakage:
            self.restart(start)
            self._spring_leaks()
        self._emitters = project.node_values(Node.EMITTER)[np.subtract(self._nodes, 1)]
        self.troubles.add_from_the_site_file()
        self.restart(start)

    @property
    def end(self) -> datetime:
        """When the current step, which began at `time`, ends."""
        return self.time + timedelta(seconds=self._site.horizon.step_s)

    @property
    def next_change(self) -> datetime:
        """When the next slot begins, or a trouble begins or ends."""
        return min(self._slot_start + self.slot, self.troubles.next_change)

    @property
    def flow_l_s(self) -> dict[str, float]:
        """What each AFV is asked for."""
        return self._added.flow_l_s

    def apply(self, pressure_m: Mapping[str, float], flow_l_s: Mapping[str, float]) -> None:
        """Set the valves. A PCV that is left out is on its own profile, and an AFV shut."""
        flows = {node: float(flow_l_s.get(node, 0.0)) for node in self.flow_l_s}
        if pressure_m != self._added.setpoint_m or flows != self.flow_l_s:
            self.settle()
            self._added.setpoint_m, self._added.flow_l_s = dict(pressure_m), flows
            self._drive()

    def run_to(self, time: datetime) -> None:
        while (change := self.next_change) <= time:
            self.now = change
            self.settle()
            if change == self._slot_start + self.slot:
                self._enter(change)
            self._drive()
        self.now = time

    def step(self) -> TrueState:
        """Run to the start of the next step, and return the state that held before the run."""
        state = self.present()
        self.run_to(self.end)
        return state

    def settle(self) -> None:
        """Bring tanks and controls up to `now`, and record the states on the way."""
        is_watched = self.on_state is not None or self.history.maxlen != 0
        while (left_s := int((self.now - self._since).total_seconds())) > 0:
            state = self.present() if is_watched else None
            if self._stepper.has_memory:
                self._solved()
                self._pressure_m = None
            seconds = self._stepper.advance(left_s)
            self._since += timedelta(seconds=seconds)
            if state:
                self.history.append(state := replace(state, seconds=seconds))
                if self.on_state:
                    self.on_state(state)

    def present(self) -> TrueState:
        return TrueState(
            self._since,
            self.pressure_m,
            self._speeds(),
            self._leakage(),
            sum(self._added.burst_l_s.values()),
            {link: self.setpoint_in_force_m(link) for link in self._added.regulators},
            dict(self._added.flushed_l_s),
            tuple(self._added.setpoint_m),
            {tank: self.tank_level_m(tank) for tank in self.model.tanks},
        )

    def hold(self, seconds: int) -> None:
        """Run on at the present demand, past the end of its slot if need be. Then `jump`."""
        self.now += timedelta(seconds=seconds)
        self.settle()

    def restart(self, time: datetime) -> None:
        """Go to another time, with tanks and links as the model has them."""
        self._stepper.reset()
        self._added.reset()
        self.jump(time)

    def scale_demand(self, factors: Floats | float) -> None:
        """From the next slot or jump, multiply the demand of all zones, or of each."""
        self._demand.scale = factors

    def zone_demand_l_s(self, time: datetime) -> Floats:
        """Return what each zone really draws in the slot that begins at `time`."""
        return self._demand.drawn_l_s(time)

    def jump(self, time: datetime) -> None:
        """Go to another time, with the tanks as they are."""
        self.now = time
        self._enter(time - (time - step_start(self._site, time)) % self.slot)
        self._drive()

    def add_trouble(self, trouble: Trouble) -> None:
        """Its hours count from `now`."""
        self.settle()
        self.troubles.add(trouble, self.now)
        self._drive()

    def mend(self, kind: TroubleKind | None = None, element: str | None = None) -> None:
        self.settle()
        self.troubles.remove(kind, element)
        self._drive()

    def burst(self, junction: str, flow_l_s: float) -> None:
        """Lose this much at a junction from now on; 0 repairs it."""
        self.mend("burst", junction)
        self.add_trouble(Trouble(kind="burst", element=junction, size=flow_l_s))

    def forecast(self) -> Conditions:
        """Return what SCADA expects from this step on: the model's heads and mean demands."""
        if self._forecast is None or self._forecast.start != self.time:
            self._forecast = self._demand.forecast(self.time)
        return self._forecast

    def truth(self, start: datetime) -> Conditions:
        """Return the zone demands that will really come, from the step boundary `start`."""
        return self._demand.truth(start)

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
        if (regulator := self._added.regulators.get(link)) and regulator.bypasses_link:
            links.append(regulator.prv)
        return sum(self._project.number("getlinkvalue", index, Link.FLOW) for index in links)

    def equipment_state(self, link: str) -> EquipmentState:
        """It is open while in service, even if no water passes. Fixed open, it has no setting."""
        self._solved()
        project, index = self._project, self._project.integer("getlinkindex", link)
        status, setting = (
            project.number("getlinkvalue", index, what) for what in (Link.STATUS, Link.SETTING)
        )
        has_setting = project.integer("getlinktype", index) >= LinkKind.PUMP and setting > 0
        is_open = bool(status or has_setting) and link not in self._added.shut
        return EquipmentState(is_open, setting if is_open and setting else None)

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
        if link in self._added.setpoint_m:
            return self._added.setpoint_m[link]
        outlet = self.pressure_at_m(next(v.outlet for v in self._site.pcv if v.link == link))
        return self._added.regulators[link].own_setting_m or outlet

    def _enter(self, slot_start: datetime) -> None:
        self.time = step_start(self._site, slot_start)
        self._slot_start = self._since = slot_start
        self._demand.set(slot_start)
        self._stepper.go_to(model_seconds(self.model, slot_start))

    def _drive(self) -> None:
        self.troubles.reach(self.now)
        shut = frozenset(self.troubles.sizes("closed_link") | self.troubles.sizes("pump_trip"))
        if shut != self._added.shut:
            self._added.shut_links(shut)
            self._dry = cut_off(self.model, shut)
            self._demand.stop_at(self._dry)
        dry = {self.model.junctions[junction] for junction in np.flatnonzero(self._dry)}
        self._added.drive(self.troubles, dry)
        self._pressure_m = None

    def _solved(self) -> Floats:
        if self._pressure_m is None:
            self._stepper.solve()
            heads = self._project.node_values(Node.HEAD)[np.subtract(self._nodes, 1)]
            self._pressure_m = np.where(self._dry, 0.0, heads - self.model.elevation_m)
        return self._pressure_m

    def _speeds(self) -> Floats:
        speeds = self._project.link_values(cast(Link, _VELOCITY))
        for regulator in self._added.regulators.values():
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
