"""One step's objective and outputs as functions of its controls, with exact derivatives."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import Hydraulics, State
from mpcd.network.hydraulics.nodal import ACTIVE, OPEN
from mpcd.network.hydraulics.sensitivity import (
    Sensitivity,
    SkeletonRates,
    loss_weights,
    sensitivity,
)
from mpcd.optimize.objectives import (
    Objective,
    StepQuantities,
)
from mpcd.optimize.problem import Layout
from mpcd.optimize.tanks import InflowRates, LevelRates, TankLinks

_NEGLIGIBLE = 2e-3  # a flow in L/s, or a throttling in metres


@dataclass(frozen=True, eq=False)
class StepLinearisation:
    """A step, linearised. Derivatives cover the flushes only if the objective uses them."""

    controls: Floats
    state: State
    regulating: Bools
    """The PCVs whose setpoints have an effect."""
    objective: float
    gradient: Floats
    outputs: Floats
    jacobian: Floats
    """As [control, output]."""
    rates: SkeletonRates
    by_level: LevelRates | None = None

    def predict(self, controls: Floats) -> State:
        """Return a first-order guess at the state for other controls."""
        return self.rates.guess(self.state, (controls - self.controls)[: len(self.gradient)])


class StepModel:
    """Evaluates steps of one layout. Like its hydraulics, it is not for use by two threads."""

    def __init__(self, layout: Layout, tolerance: float = 1e-7) -> None:
        self.layout = layout
        self.hydraulics = Hydraulics(layout.graph, layout.skeleton, layout.flush_nodes, tolerance)
        self._outlets = layout.outlets
        self._setpoint_datum = layout.setpoint_datum
        inlets = layout.graph.start_node[layout.pcvs]
        self._fed_by_junction = inlets < layout.graph.node_count
        self._inlets = np.where(self._fed_by_junction, inlets, 0)
        self._speed_per_flow = 1 / layout.flow_at_1_m_s

    def solve(
        self, step: Step, controls: Floats, guess: State | None, forced: Bools | None = None
    ) -> State:
        count = len(self._outlets)
        outlet_heads = controls[:count] + self._setpoint_datum
        return self.hydraulics.solve(step, outlet_heads, controls[count:], guess, forced)

    def outlet_pressures(self, state: State) -> Floats:
        return state.heads[self._outlets] - self._setpoint_datum

    def throttling(self, step: Step, state: State) -> Floats:
        """Return the head that each PCV takes out, beyond its loss when open."""
        loss, _ = self.hydraulics.loss_and_slope(step, state)
        return self.valve_drop(step, state) - loss[self.layout.pcvs]

    def valve_drop(self, step: Step, state: State) -> Floats:
        """Return the drop in head across each PCV."""
        inlet_heads = state.heads[self._inlets] * self._fed_by_junction
        return inlet_heads - state.heads[self._outlets] + step.fixed_drop[self.layout.pcvs]

    def engage(
        self, step: Step, controls: Floats, state: State, reach: tuple[Floats, Floats], shut: bool
    ) -> tuple[Floats, Bools]:
        """Move the setpoints of open and shut PCVs to where they would begin to act.

        That changes no flow. Returns the controls, and the PCVs that can then regulate. One with
        neither flow nor throttling could go either way: `shut` says which.
        """
        pcvs = self.layout.pcvs
        count, status = len(pcvs), state.status[pcvs]
        pressure = self.outlet_pressures(state)
        nearest = np.clip(pressure, reach[0][:count], reach[1][:count])
        engaged = controls.copy()
        engaged[:count] = np.where(status == ACTIVE, controls[:count], nearest)
        in_reach = np.abs(nearest - pressure) < 1e-4
        forwards = (status == OPEN) | (self.valve_drop(step, state) > -_NEGLIGIBLE)
        regulating = (status == ACTIVE) | (in_reach & forwards)
        return engaged, regulating & ~self.at_corner(step, state) if shut else regulating

    def at_corner(self, step: Step, state: State) -> Bools:
        """Mark the PCVs with neither flow nor throttling."""
        no_flow = state.flows[self.layout.pcvs] < _NEGLIGIBLE
        return no_flow & (np.abs(self.valve_drop(step, state)) < _NEGLIGIBLE)

    def linearise(
        self,
        step: Step,
        objective: Objective,
        controls: Floats,
        state: State,
        regulating: Bools,
        tanks: TankLinks | None = None,
    ) -> tuple[StepLinearisation, Sensitivity]:
        """With `tanks`, differentiate by their levels too."""
        layout, pcvs = self.layout, self.layout.pcvs
        first = self._differentiate(step, objective, state, regulating, tanks)
        throttling = self.valve_drop(step, state) - first.loss[pcvs]
        valve_flow_rates = first.flow_rates(pcvs)
        throttling_rates = first.heads[:, self._inlets] * self._fed_by_junction
        throttling_rates -= first.heads[:, self._outlets] + first.slope[pcvs] * valve_flow_rates
        jacobian = np.empty((len(first.heads), layout.valves.stop))
        jacobian[:, layout.heads] = first.heads[:, layout.heads]
        jacobian[:, layout.valves] = np.hstack([valve_flow_rates, throttling_rates])
        at = self._quantities(controls, state)
        if layout.watch_speeds:
            towards_faster = np.sign(at.velocities) * self._speed_per_flow
            jacobian[:, layout.speeds] = first.flow_rates(layout.pipes, towards_faster)
        slopes, gradient = objective.slopes(at), np.zeros(len(first.heads))
        if slopes.heads is not None:
            gradient += jacobian[:, layout.heads] @ slopes.heads
        if slopes.flushes is not None and objective.flushes:
            gradient[layout.flushes] += slopes.flushes
        if slopes.velocities is not None:
            gradient += first.flow_rates(layout.pipes, self._speed_per_flow) @ slopes.velocities
        speeds = np.abs(at.velocities) if layout.watch_speeds else ()
        rates, by_level = first.on_skeleton, None
        if tanks:
            own = len(gradient) - len(tanks.outwards)
            by_level = LevelRates(gradient[own:], jacobian[own:], _inflow_rates(first, tanks))
            gradient, jacobian = gradient[:own], jacobian[:own]
            rates = SkeletonRates(rates.skeleton, rates.heads[:own], rates.flows[:own])
        point = StepLinearisation(
            controls,
            state,
            regulating,
            objective.value(at),
            gradient,
            outputs=np.concatenate([at.heads, speeds, state.flows[pcvs], throttling]),
            jacobian=jacobian,
            rates=rates,
            by_level=by_level,
        )
        return point, first

    def find_objective(self, objective: Objective, controls: Floats, state: State) -> float:
        return objective.value(self._quantities(controls, state))

    def find_limited_outputs(self, state: State) -> Floats:
        """Return the first outputs, which limits apply to: the heads, and any speeds."""
        speeds = np.abs(self._velocity(state)) if self.layout.watch_speeds else ()
        return np.concatenate([state.heads[self.layout.heads], speeds])

    def find_inflow_rates(
        self, step: Step, objective: Objective, state: State, regulating: Bools, tanks: TankLinks
    ) -> InflowRates:
        return _inflow_rates(self._differentiate(step, objective, state, regulating, tanks), tanks)

    def _differentiate(
        self,
        step: Step,
        objective: Objective,
        state: State,
        regulating: Bools,
        tanks: TankLinks | None,
    ) -> Sensitivity:
        flushing = objective.flushes * len(self.hydraulics.flushed)
        drops = (tanks.branches, tanks.outwards) if tanks else None
        return sensitivity(self.hydraulics, step, state, regulating, flushing, drops)

    def hessian(
        self,
        step: Step,
        objective: Objective,
        point: StepLinearisation,
        first: Sensitivity,
        objective_weight: float,
        output_weights: Floats,
    ) -> Floats:
        """Return the Hessian of a weighted sum of the objective and the outputs."""
        layout, graph, pcvs = self.layout, self.layout.graph, self.layout.pcvs
        state, at = point.state, self._quantities(point.controls, point.state)
        on_heads, on_flows = np.zeros(len(state.heads) + 1), np.zeros(len(state.flows))
        on_heads[layout.heads] = output_weights[layout.heads]
        on_flows[pcvs], on_throttling = output_weights[layout.valves].reshape(2, -1)
        np.add.at(on_heads, graph.start_node[pcvs], on_throttling)
        on_heads[self._outlets] -= on_throttling
        on_flows[pcvs] -= on_throttling * first.slope[pcvs]

        velocity, curving = at.velocities, np.zeros(len(state.flows))
        on_velocity = np.zeros(len(velocity))
        if layout.watch_speeds:
            on_velocity += output_weights[layout.speeds] * np.sign(velocity)
        slopes = objective.slopes(at)
        if slopes.heads is not None:
            on_heads[layout.heads] += objective_weight * slopes.heads
        if slopes.velocities is not None:
            on_velocity += objective_weight * slopes.velocities
        if (curvature := objective.curvature(at)) is not None:
            curving[layout.pipes] = objective_weight * curvature / layout.flow_at_1_m_s**2
        on_flows[layout.pipes] += on_velocity / layout.flow_at_1_m_s

        on_losses = loss_weights(self.hydraulics, first, on_heads[:-1], on_flows)
        on_losses[pcvs] -= on_throttling
        curving += on_losses * step.laws.curvature(state.flows)
        return first.on_skeleton.weighted_square(curving)

    def _quantities(self, controls: Floats, state: State) -> StepQuantities:
        layout = self.layout
        heads, flushes = state.heads[layout.heads], controls[layout.flushes]
        return StepQuantities(heads, self._velocity(state), flushes)

    def _velocity(self, state: State) -> Floats:
        return state.flows.take(self.layout.pipes) / self.layout.flow_at_1_m_s


def _inflow_rates(first: Sensitivity, tanks: TankLinks) -> InflowRates:
    rates = tanks.inflow_l_s(first.flow_rates(tanks.branches))
    return InflowRates(*np.split(rates, [-len(tanks.outwards)]))
