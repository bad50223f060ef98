"""What loggers and meters should read, and how that depends on what the model may have wrong."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.feedback.steady_state import SensorLayout, SteadyState
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import State
from mpcd.network.hydraulics.nodal import ACTIVE, OPEN, SHUT
from mpcd.network.hydraulics.sensitivity import sensitivity
from mpcd.optimize.step_model import StepModel
from mpcd.records.conditions import Observation

LOGGER_NOISE_M = 0.1
FLOWING_L_S = 0.01


class ErrorResponse:
    """One steady state, and its answers to errors in resistance and demand."""

    def __init__(
        self,
        model: SiteModel,
        steps: StepModel,
        step: Step,
        state: State,
        holding: Bools | None = None,
    ) -> None:
        """`holding` marks the PCVs that keep their outlets' heads; by default the active ones."""
        self._hydraulics, self.state = steps.hydraulics, state
        status, pcvs = state.status.copy(), steps.layout.pcvs
        if holding is None:
            holding = status[pcvs] == ACTIVE
        idle = pcvs[~holding & (status[pcvs] == ACTIVE)]
        status[idle] = np.where(state.flows[idle] > FLOWING_L_S, OPEN, SHUT)
        self.first = sensitivity(steps.hydraulics, step, replace(state, status=status), holding, 0)
        self._pipes = steps.layout.pipes
        flowing = np.abs(state.flows[self._pipes]) > 1e-3  # a closed pipe's loss is no friction
        self.pipe_losses = np.where(flowing, self.first.loss[self._pipes], 0.0)

    def to_pipes_and_valves(self, change: Floats) -> Floats:
        """Return the change in heads for changes in log resistances, and then in PCVs' droops."""
        logs, droops = change[: len(self._pipes)], change[len(self._pipes) :]
        misfit = np.zeros(len(self.state.flows))
        misfit[self._pipes] = -self.pipe_losses * logs
        heads: Floats = self._respond(misfit, np.zeros(len(self.state.heads)))[0]
        return heads - droops @ self.first.heads

    def to_demand(self, by_node: Floats) -> tuple[Floats, Floats]:
        """Return the changes in heads and flows."""
        return self._respond(np.zeros(len(self.state.flows)), -by_node)

    def by_node_demand(self, picks: Ints) -> Floats:
        """Differentiate some heads and flows by each node's demand, with one adjoint solve each."""
        factored, graph = self.first.factored(), self._hydraulics.graph
        rows, nodes = np.arange(len(picks)), graph.node_count
        is_flow, loads = picks >= nodes, np.zeros((len(picks), nodes + 1))
        branches = np.where(is_flow, picks - nodes, 0)
        weights = factored.conductance[branches] * is_flow
        loads[rows[~is_flow], picks[~is_flow]] = 1
        loads[rows, graph.start_node[branches]] += weights
        loads[rows, graph.end_node[branches]] -= weights
        loads = loads[:, :nodes]
        throttled = (branches[:, None] == factored.active) * weights[:, None]
        loads[:, factored.held] -= (loads @ factored.responses.T - throttled) @ factored.inverse
        solve = self._hydraulics.whole.heads_for
        return -np.array([solve(factored.conductance, load) for load in loads])

    def by_loss(self, picks: Ints, by_node_demand: Floats) -> Floats:
        """Differentiate them by each branch's head loss."""
        graph, conductance = self._hydraulics.graph, self.first.factored().conductance
        padded = np.pad(by_node_demand, ((0, 0), (0, 1)))
        drops = padded.take(graph.end_node, axis=1) - padded.take(graph.start_node, axis=1)
        flows = np.flatnonzero(picks >= graph.node_count)
        drops[flows, picks[flows] - graph.node_count] -= 1
        rates: Floats = drops * conductance
        return rates

    def head_losses(self) -> Floats:
        """Return the friction on the way to each node, from where its head is held."""
        return -self.to_pipes_and_valves(
            np.repeat([1.0, 0], [len(self._pipes), len(self.first.heads)])
        )

    def _respond(self, misfit: Floats, inflow: Floats) -> tuple[Floats, Floats]:
        factored = self.first.factored()
        return self._hydraulics.whole.respond(
            factored, misfit, inflow, np.zeros(len(factored.held))
        )


class SensorResponse:
    """The sensors at one steady state. Rows are the site's loggers, and then its meters."""

    def __init__(self, sensors: SensorLayout, solved: SteadyState) -> None:
        self._sensors, self.solved = sensors, solved
        self.predicted = sensors.read(solved.state)
        self._response = ErrorResponse(sensors.model, sensors.solver, solved.step, solved.state)

    @cached_property
    def by_node_demand(self) -> Floats:
        return self._response.by_node_demand(self._sensors.picks)

    @cached_property
    def by_setpoint(self) -> Floats:
        first = self._response.first
        return self._sensors.pick(first.heads, first.flow_rates()).T

    @cached_property
    def by_loss(self) -> Floats:
        """Derivatives by each branch's head loss."""
        return self._response.by_loss(self._sensors.picks, self.by_node_demand)

    @cached_property
    def by_resistance(self) -> Floats:
        """By the logarithm of each pipe's resistance."""
        pipes = self._sensors.solver.layout.pipes
        return self.by_loss.take(pipes, axis=1) * self._response.pipe_losses

    @cached_property
    def head_loss_m(self) -> Floats:
        """The friction on the way to each logger; 0 for a meter."""
        return self._sensors.pick(self._response.head_losses(), 0 * self.solved.state.flows)


def setting_errors(sensors: SensorLayout, seen: Observation, response: SensorResponse) -> Floats:
    """Return what each valve whose setting is in doubt may add to the sensors, as a column."""
    by_flush = response.by_node_demand[:, sensors.solver.layout.flush_nodes]
    errors = [seen.setting_error.get(valve.label, 0.0) for valve in sensors.valves]
    columns: Floats = np.hstack([response.by_setpoint, by_flush]) * errors
    return columns
