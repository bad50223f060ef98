"""The network at the moment of one reading, for any demands and any suspected faults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.model.observed_step import observed_step
from mpcd.model.site_model import SiteModel
from mpcd.model.step_data import build_layout
from mpcd.network.hydraulics.elements import Step, build_step
from mpcd.network.hydraulics.headloss import CLOSED_SLOPE
from mpcd.network.hydraulics.newton import State
from mpcd.optimize.step_model import StepModel
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.records.conditions import Observation
from mpcd.records.field import Suspect

_TOLERANCE_M = 1e-5  # far under any logger's noise


def sensor_tags(model: SiteModel) -> list[str]:
    """List the loggers and then the meters, which is the order of every array by sensor."""
    site = model.site
    loggers = [tags.logger_pressure(logger.junction) for logger in site.logger]
    return loggers + [tags.meter_flow(meter.link) for meter in site.meter]


def readings(model: SiteModel, seen: Observation) -> Floats:
    """Return each sensor's reading, or NaN."""
    values = [seen.pressure_m.get(logger.junction, np.nan) for logger in model.site.logger]
    return np.array(values + [seen.flow_l_s.get(meter.link, np.nan) for meter in model.site.meter])


def only(model: SiteModel, seen: Observation, kept: Sequence[bool]) -> Observation:
    """Return the observation with the readings of these sensors alone."""
    wanted = {tag for tag, keep in zip(sensor_tags(model), kept, strict=True) if keep}
    return replace(
        seen,
        pressure_m={j: p for j, p in seen.pressure_m.items() if tags.logger_pressure(j) in wanted},
        flow_l_s={k: q for k, q in seen.flow_l_s.items() if tags.meter_flow(k) in wanted},
    )


def with_demand(model: SiteModel, step: Step, demand: Floats) -> Step:
    """Return the step with another demand at each node of the graph."""
    heads = np.zeros(len(model.fitted.node_ids) - model.fitted.junction_count)
    built = build_step(model.fitted, model.graph, step.laws, step.regulators, demand, heads)
    return replace(built, fixed_drop=step.fixed_drop)


def branch_of(model: SiteModel, link: str) -> int:
    return int(np.searchsorted(model.graph.links, model.network.link_index[link]))


def with_closed(model: SiteModel, step: Step, link: str, closed: bool = True) -> Step:
    linear, branch = step.laws.linear.copy(), branch_of(model, link)
    linear[branch] = CLOSED_SLOPE if closed else 0.0
    return replace(step, laws=replace(step.laws, linear=linear))


class SensorLayout:
    """Where a model's sensors are, and its solver. Like that, it is not for use by two threads."""

    def __init__(self, model: SiteModel, uncorrected: SiteModel | None = None) -> None:
        self.model, self.uncorrected = model, uncorrected or model
        self.solver = StepModel(build_layout(model), _TOLERANCE_M)
        self.valves = actuators(model.site)
        self.tags = sensor_tags(model)
        nodes = len(model.graph.junctions)
        loggers = [model.junction_index[logger.junction] for logger in model.site.logger]
        meters = [nodes + branch_of(model, meter.link) for meter in model.site.meter]
        self.picks: Ints = np.array(loggers + meters, dtype=np.intp)
        """Each sensor's entry among the heads followed by the flows."""
        self.is_logger = self.picks < nodes
        self._datum = np.concatenate([model.elevation_m[loggers], np.zeros(len(meters))])

    def pick(self, heads: Floats, flows: Floats) -> Floats:
        """Take the sensors' entries from the last axis."""
        return np.concatenate([heads, flows], axis=-1)[..., self.picks]

    def read(self, state: State) -> Floats:
        return self.pick(state.heads, state.flows) - self._datum


@dataclass(frozen=True, eq=False)
class SteadyState:
    step: Step
    controls: Floats
    state: State
    demand: Floats
    """By node."""


class ObservedNetwork:
    """The network with one observation's valves, source heads, tank levels and pump states."""

    def __init__(self, sensors: SensorLayout, seen: Observation) -> None:
        self.sensors, self.seen = sensors, seen
        model = sensors.model
        self._observed = observed_step(model, seen, sensors.uncorrected)
        self.shares, self._fixed = self._observed.shares, self._observed.fixed_demand
        self._step = self._observed.step(self._fixed)
        self._controls = np.array([v.kind.observed(seen).get(v.id, 0.0) for v in sensors.valves])

    @property
    def demand_l_s(self) -> Floats:
        """By zone, as the observation has it."""
        return np.array([self.seen.zone_demand_l_s[zone] for zone in self.sensors.model.zones])

    def solve(
        self, zone_demand: Floats, suspects: Sequence[Suspect] = (), guess: State | None = None
    ) -> SteadyState:
        model, step, controls = self.sensors.model, self._step, self._controls.copy()
        demand = self._fixed + zone_demand @ self.shares
        for suspect in suspects:
            if suspect.kind == "burst":
                demand = demand + suspect.size * self.burst_shares(suspect)
            elif suspect.kind == "closed_link":
                step = with_closed(model, step, suspect.element)
            elif suspect.kind == "valve_droop":
                controls[self.valve_of(suspect)] -= suspect.size
            elif suspect.kind == "valve_stuck":
                controls[self.valve_of(suspect)] = suspect.size
        step = with_demand(model, step, demand)
        return SteadyState(step, controls, self.sensors.solver.solve(step, controls, guess), demand)

    def burst_shares(self, burst: Suspect) -> Floats:
        model = self.sensors.model
        if not burst.element:
            row: Floats = self.shares[list(model.zones).index(burst.zone or "")]
            return row
        shares = np.zeros(len(self._fixed))
        shares[model.junction_index[burst.element]] = 1
        return shares

    def valve_of(self, suspect: Suspect) -> int:
        return [valve.link for valve in self.sensors.model.site.pcv].index(suspect.element)
