"""What loggers and meters should read, and how that depends on what the model may have wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.feedback.past import as_horizon
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.step_data import build_layout, build_steps
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import ACTIVE, OPEN, SHUT, State
from mpcd.network.hydraulics.sensitivity import loss_weights, sensitivity
from mpcd.optimize.step_model import StepModel
from mpcd.records.actuators import (
    actuators,
)
from mpcd.records.conditions import Observation

# Standard deviations of what is not known, before any measurement.
PIPE_ERROR = 0.2  # of the logarithm of one pipe's resistance
COMMON_PIPE_ERROR = 0.15  # of all pipes' together
LOGGER_BIAS_M = 0.5
LOGGER_NOISE_M = 0.1
_METER_NOISE = 0.02
_METER_NOISE_L_S = 0.1
_SETPOINT_NOISE_M = 0.05

FLOWING_L_S = 0.01


@dataclass(frozen=True, eq=False)
class Comparison:
    """One observation against the model. Rows are the site's loggers, and then its meters."""

    measured: Floats
    """NaN where there was no reading."""
    predicted: Floats
    by_resistance: Floats
    """Derivatives by the logarithm of each pipe's resistance."""
    by_demand: Floats
    """Derivatives by each zone's demand, in L/s."""
    noise: Floats
    """The covariance of the errors that pass: the sensors' own, and the PCVs'."""

    @property
    def present(self) -> Bools:
        return np.isfinite(self.measured)


class ErrorResponse:
    """One step's steady state, and its answers to errors in resistance and demand."""

    def __init__(
        self,
        model: SiteModel,
        steps: StepModel,
        step: Step,
        state: State,
        holding: Bools | None = None,
    ) -> None:
        """`holding` marks the PCVs that keep their outlets' heads; by default the active ones."""
        self._model, self._hydraulics, self._step, self.state = model, steps.hydraulics, step, state
        status, pcvs = state.status.copy(), steps.layout.pcvs
        if holding is None:
            holding = status[pcvs] == ACTIVE
        idle = pcvs[~holding & (status[pcvs] == ACTIVE)]
        status[idle] = np.where(state.flows[idle] > FLOWING_L_S, OPEN, SHUT)
        self.first = sensitivity(steps.hydraulics, step, replace(state, status=status), holding, 0)
        self._pipes = steps.layout.pipes
        flowing = (
            np.abs(self.state.flows[self._pipes]) > 1e-3
        )  # a closed pipe's loss is no friction
        self._pipe_losses = np.where(flowing, self.first.loss[self._pipes], 0.0)

    def to_resistances(self, log_change: Floats) -> Floats:
        """Return the change in heads."""
        misfit = np.zeros(len(self.state.flows))
        misfit[self._pipes] = -self._pipe_losses * log_change
        return self._respond(misfit, np.zeros(len(self.state.heads)))[0]

    def to_demand(self, zone: str) -> tuple[Floats, Floats]:
        """Return the changes in heads and flows for 1 L/s more, shared as the zone's demand is."""
        members = self._model.zones[zone]
        shares = np.maximum(self._step.demand[members], 0)
        shares = shares if shares.any() else self._model.azp_weights[members] + 1e-12
        inflow = np.zeros(len(self.state.heads))
        inflow[members] = -shares / shares.sum()
        return self._respond(np.zeros(len(self.state.flows)), inflow)

    def by_resistances(self, head_weights: Floats, flow_weights: Floats) -> Floats:
        """Return the derivatives of a weighted sum of heads and flows."""
        weights = loss_weights(self._hydraulics, self.first, head_weights, flow_weights)
        return weights[self._pipes] * self._pipe_losses

    def _respond(self, misfit: Floats, inflow: Floats) -> tuple[Floats, Floats]:
        factored = self.first.factored
        return self._hydraulics.respond(factored, misfit, inflow, np.zeros(len(factored.held)))


def compare(model: SiteModel, past: Sequence[Observation]) -> Iterator[Comparison]:
    site, replay = model.site, as_horizon(model, past)
    schedule = replay.schedule
    trajectory = (
        simulate(model, replay.conditions, schedule) if model.has_tanks_or_controls else None
    )
    if trajectory:
        for seen, step in zip(past, replay.steps, strict=True):
            for tank in seen.tank_level_m.keys() & set(model.tanks):
                node = model.network.node_index[tank]
                head = model.network.elevation[node] + seen.tank_level_m[tank]
                trajectory.fixed_heads[step, node - model.network.junction_count] = head
    hydraulic = build_steps(model, replay.conditions, schedule.steps, trajectory)
    steps = StepModel(build_layout(model))
    nodes, branches = len(model.graph.junctions), len(model.graph.start_node)
    # Each sensor picks one entry from the heads followed by the flows.
    meters = [model.network.link_index[meter.link] for meter in site.meter]
    picks = np.array(
        [model.junction_index[logger.junction] for logger in site.logger]
        + (nodes + np.searchsorted(model.graph.links, meters)).tolist(),
        dtype=np.intp,
    )
    datum = np.concatenate([model.fitted.elevation[model.graph.junctions], np.zeros(branches)])
    state = None
    for seen, step in zip(past, replay.steps, strict=True):
        controls = [valve.kind.observed(seen).get(valve.id, 0.0) for valve in actuators(site)]
        state = steps.solve(hydraulic[step], np.array(controls), state)
        linear = ErrorResponse(model, steps, hydraulic[step], state)
        predicted = (np.concatenate([state.heads, state.flows]) - datum)[picks]
        by_resistance = []
        for pick in picks:
            weights = np.zeros(nodes + branches)
            weights[pick] = 1
            by_resistance.append(linear.by_resistances(weights[:nodes], weights[nodes:]))
        by_setpoint = np.hstack([linear.first.heads, linear.first.flows])[:, picks]
        own = np.where(
            picks < nodes, LOGGER_NOISE_M, np.hypot(_METER_NOISE * predicted, _METER_NOISE_L_S)
        )
        measured = [seen.pressure_m.get(logger.junction, np.nan) for logger in site.logger]
        measured += [seen.flow_l_s.get(meter.link, np.nan) for meter in site.meter]
        yield Comparison(
            np.array(measured),
            predicted,
            np.array(by_resistance),
            np.column_stack(
                [np.concatenate(linear.to_demand(zone))[picks] for zone in model.zones]
            ),
            np.diag(own**2) + _SETPOINT_NOISE_M**2 * by_setpoint.T @ by_setpoint,
        )


def resistance_covariance(first: Floats, second: Floats) -> Floats:
    """Return the covariance of two sets of quantities, from their derivatives by resistance."""
    together = np.outer(first.sum(axis=1), second.sum(axis=1))
    covariance: Floats = PIPE_ERROR**2 * first @ second.T + COMMON_PIPE_ERROR**2 * together
    return covariance
