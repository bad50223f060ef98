"""Exact first and second derivatives of a steady state by its controls."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import ACTIVE, Factored, Hydraulics, State


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Derivatives as [control, node] and [control, branch]."""

    heads: Floats
    flows: Floats
    factored: Factored
    loss: Floats
    slope: Floats


def sensitivity(
    hydraulics: Hydraulics, step: Step, state: State, regulating: Bools, flushing: int
) -> Sensitivity:
    """Differentiate by every PCV's outlet head, and by the first `flushing` flush flows.

    PCVs that are `regulating` count as active, which gives the one-sided derivative of a valve on
    the point of throttling. The others have no effect.
    """
    status = state.status[step.regulators.branch]
    status[: len(regulating)][regulating] = ACTIVE
    loss, slope = hydraulics.loss_and_slope(step, state)
    factored = hydraulics.factor(step, slope, status)
    heads = np.zeros((len(regulating) + flushing, len(state.heads)))
    flows = np.zeros((len(heads), len(state.flows)))
    place = np.cumsum(status == ACTIVE) - 1
    for valve in np.flatnonzero(regulating):
        throttling = factored.inverse[:, place[valve]]
        heads[valve] = throttling @ factored.responses
        drop = hydraulics.drop(heads[valve])
        drop[factored.active] -= throttling
        flows[valve] = factored.conductance * drop
    for row, node in enumerate(hydraulics.flushed[:flushing], len(regulating)):
        inflow = np.zeros(len(state.heads))
        inflow[node] = -1
        heads[row], flows[row] = hydraulics.respond(
            factored, np.zeros(len(state.flows)), inflow, np.zeros(len(factored.held))
        )
    return Sensitivity(heads, flows, factored, loss, slope)


def loss_weights(
    hydraulics: Hydraulics, first: Sensitivity, head_weights: Floats, flow_weights: Floats
) -> Floats:
    """Return the derivative of a weighted sum of heads and flows by each branch's head loss.

    The sum's Hessian is `(dq * loss_weights * curvature) @ dq.T`.
    """
    return adjoint_weights(hydraulics, first, head_weights, flow_weights)[0]


def adjoint_weights(
    hydraulics: Hydraulics, first: Sensitivity, head_weights: Floats, flow_weights: Floats
) -> tuple[Floats, Floats]:
    """Differentiate a weighted sum of heads and flows by each head loss, and by each demand."""
    factored = first.factored
    weighted = factored.conductance * flow_weights
    load = head_weights + hydraulics.graph.balance @ weighted
    by_throttling = factored.responses @ load - weighted[factored.active]
    load[factored.held] -= by_throttling @ factored.inverse
    adjoint = hydraulics.solve_nodal(factored.conductance, load)
    return factored.conductance * hydraulics.drop(adjoint) - weighted, -adjoint
