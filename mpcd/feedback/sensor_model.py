"""What loggers and meters should read, and how that depends on what the model may have wrong."""

from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.feedback.steady_state import ObservedNetwork, SteadyState
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import State
from mpcd.network.hydraulics.nodal import ACTIVE, OPEN, SHUT
from mpcd.network.hydraulics.sensitivity import adjoint_weights, sensitivity
from mpcd.optimize.step_model import StepModel

# Standard deviations of the errors that pass from one reading to the next.
LOGGER_NOISE_M = 0.1
_METER_NOISE = 0.02
_METER_NOISE_L_S = 0.1
_SETPOINT_NOISE_M = 0.05
_JUNCTION_DEMAND_NOISE = 0.15  # of one junction's demand, about its share of the zone's
# Valves that feed one zone trade much flow for little head, and open before the model has them
# open. So their meters are trusted for their sum, and far less one by one.
_TRADED_FLOW = 0.08  # of all demand
_TRADE_REACH_M = 1.0  # the largest error in a setpoint that such a trade may stand for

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
        self._pipe_losses = np.where(flowing, self.first.loss[self._pipes], 0.0)

    def to_resistances(self, log_change: Floats) -> Floats:
        """Return the change in heads."""
        misfit = np.zeros(len(self.state.flows))
        misfit[self._pipes] = -self._pipe_losses * log_change
        return self._respond(misfit, np.zeros(len(self.state.heads)))[0]

    def to_pipes_and_valves(self, change: Floats) -> Floats:
        """Return the change in heads for changes in log resistances, and then in PCVs' droops."""
        logs, droops = np.split(change, [len(self._pipes)])
        heads: Floats = self.to_resistances(logs) - droops @ self.first.heads
        return heads

    def to_demand(self, by_node: Floats) -> tuple[Floats, Floats]:
        """Return the changes in heads and flows."""
        return self._respond(np.zeros(len(self.state.flows)), -by_node)

    def derivatives(self, pick: int) -> tuple[Floats, Floats]:
        """Differentiate a head or a flow by each pipe's log resistance, and each node's demand."""
        weights = np.zeros(len(self.state.heads) + len(self.state.flows))
        weights[pick] = 1
        on_heads, on_flows = np.split(weights, [len(self.state.heads)])
        by_loss, by_demand = adjoint_weights(self._hydraulics, self.first, on_heads, on_flows)
        return by_loss[self._pipes] * self._pipe_losses, by_demand

    def _respond(self, misfit: Floats, inflow: Floats) -> tuple[Floats, Floats]:
        factored = self.first.factored()
        return self._hydraulics.whole.respond(
            factored, misfit, inflow, np.zeros(len(factored.held))
        )


@dataclass(frozen=True, eq=False)
class SensorResponse:
    """The sensors at one steady state. Rows are the site's loggers, and then its meters."""

    predicted: Floats
    by_resistance: Floats
    """Derivatives by the logarithm of each pipe's resistance."""
    by_setpoint: Floats
    by_node_demand: Floats
    noise: Floats
    """The covariance of the errors that pass."""

    @property
    def by_pipes_and_valves(self) -> Floats:
        return np.hstack([self.by_resistance, -self.by_setpoint])


def sensor_response(network: ObservedNetwork, at: SteadyState) -> SensorResponse:
    sensors, errors = network.sensors, network.seen.setting_error
    layout, predicted = sensors.solver.layout, sensors.read(at.state)
    response = ErrorResponse(sensors.model, sensors.solver, at.step, at.state)
    by_resistance, by_demand = map(
        np.array, zip(*map(response.derivatives, sensors.picks), strict=True)
    )
    by_setpoint = sensors.pick(response.first.heads, response.first.flow_rates()).T

    by_setting = np.hstack([by_setpoint, by_demand[:, layout.flush_nodes]])
    setting_error = np.array([errors.get(valve.label, 0.0) for valve in sensors.valves])
    setting_error[layout.setpoints] += _SETPOINT_NOISE_M
    own = np.hypot(_METER_NOISE * predicted, _METER_NOISE_L_S)
    sources = np.hstack(
        [
            np.diag(np.where(sensors.is_logger, LOGGER_NOISE_M, own)),
            by_setting * setting_error,
            by_demand * (_JUNCTION_DEMAND_NOISE * at.demand),
            _trades(network, at, setting_error[layout.setpoints]),
        ]
    )
    return SensorResponse(predicted, by_resistance, by_setpoint, by_demand, sources @ sources.T)


def _trades(network: ObservedNetwork, at: SteadyState, setting_error: Floats) -> Floats:
    """Return what the meters would show if each PCV took a little flow from the other inlets."""
    sensors, pcvs = network.sensors, network.sensors.solver.layout.pcvs
    below = sensors.solver.outlet_pressures(at.state) - at.controls[: len(pcvs)]
    has_head = sensors.solver.valve_drop(at.step, at.state) > 0
    may_act = has_head & (np.abs(below) < _TRADE_REACH_M + 2 * setting_error)
    first = ErrorResponse(sensors.model, sensors.solver, at.step, at.state, may_act).first
    own_flow = np.abs(first.flow_rates(pcvs).diagonal())
    metres = _TRADED_FLOW * np.abs(at.demand).sum() / np.maximum(own_flow, 1e-9)
    metres = np.minimum(metres, _TRADE_REACH_M) + setting_error
    trades: Floats = (sensors.pick(first.heads, first.flow_rates()) * metres[:, None]).T
    return trades * ~sensors.is_logger[:, None]
