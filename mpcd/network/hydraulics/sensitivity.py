"""Exact first and second derivatives of a steady state by its controls."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import Hydraulics, State
from mpcd.network.hydraulics.nodal import ACTIVE, Factored
from mpcd.network.hydraulics.skeleton import Skeleton


@dataclass(frozen=True, eq=False)
class SkeletonRates:
    """Derivatives of the skeleton's heads and flows, as [control, node] and [control, branch]."""

    skeleton: Skeleton
    heads: Floats
    flows: Floats

    def guess(self, state: State, change: Floats) -> State:
        """Move the part of a state that Newton's method starts from."""
        heads = state.heads.copy()
        heads[self.skeleton.nodes] += change @ self.heads
        return State(heads, state.flows + self.skeleton.spread(change @ self.flows), state.status)

    def weighted_square(self, by_branch: Floats) -> Floats:
        """Sum, over all branches, a weight times the outer product of the flow's derivatives."""
        return (self.flows * self.skeleton.run_slopes(by_branch)) @ self.flows.T


@dataclass(frozen=True, eq=False)
class Sensitivity:
    heads: Floats
    """Derivatives as [control, node]."""
    on_skeleton: SkeletonRates
    factored: Callable[[], Factored]
    """The whole graph's equations, which only some callers need."""
    loss: Floats
    slope: Floats

    def flow_rates(self, branches: Ints | slice = slice(None), scale: Floats | float = 1) -> Floats:
        """Return the derivatives of these branches' flows, scaled, as [control, branch]."""
        skeleton = self.on_skeleton.skeleton
        rates = self.on_skeleton.flows.take(skeleton.run[branches], axis=1)
        rates *= skeleton.along[branches] * scale
        return rates


def sensitivity(
    hydraulics: Hydraulics,
    step: Step,
    state: State,
    regulating: Bools,
    flushing: int,
    fixed_drops: tuple[Ints, Floats] | None = None,
) -> Sensitivity:
    """Differentiate by every PCV's outlet head, and by the first `flushing` flush flows.

    `fixed_drops` adds further rows: it gives branches, and rows of changes in their fixed drops.

    PCVs that are `regulating` count as active, which gives the one-sided derivative of a valve on
    the point of throttling. The others have no effect.
    """
    status = state.status[step.regulators.branch]
    status[: len(regulating)][regulating] = ACTIVE
    loss, slope = hydraulics.loss_and_slope(step, state)
    skeleton, equations = hydraulics.skeleton, hydraulics.reduced
    regulators = hydraulics.on_skeleton(step.regulators)
    factored = equations.factor(regulators, skeleton.run_slopes(slope), status)
    branches, drops = fixed_drops or (np.zeros(0, dtype=np.intp), np.zeros((0, 0)))
    heads = np.zeros((len(regulating) + flushing + len(drops), len(skeleton.nodes)))
    flows = np.zeros((len(heads), len(skeleton.branches)))
    place = np.cumsum(status == ACTIVE) - 1
    for valve in np.flatnonzero(regulating):
        throttling = factored.inverse[:, place[valve]]
        heads[valve] = throttling @ factored.responses
        drop = equations.drop(heads[valve])
        drop[factored.active] -= throttling
        flows[valve] = factored.conductance * drop
    for row, node in enumerate(hydraulics.flushed[:flushing], len(regulating)):
        inflow = np.zeros(len(skeleton.nodes))
        inflow[skeleton.root[node]] = -1
        heads[row], flows[row] = equations.respond(
            factored, np.zeros(len(skeleton.branches)), inflow, np.zeros(len(factored.held))
        )
    for row, change in enumerate(drops, len(regulating) + flushing):
        misfit = np.zeros(len(skeleton.branches))
        misfit[skeleton.run[branches]] = change
        heads[row], flows[row] = equations.respond(
            factored, misfit, np.zeros(len(skeleton.nodes)), np.zeros(len(factored.held))
        )
    whole = cache(partial(hydraulics.whole.factor, step.regulators, slope, status))
    every_head = skeleton.head_rates(heads, flows, slope)
    return Sensitivity(every_head, SkeletonRates(skeleton, heads, flows), whole, loss, slope)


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
    factored, equations = first.factored(), hydraulics.whole
    weighted = factored.conductance * flow_weights
    load = head_weights + hydraulics.graph.balance @ weighted
    by_throttling = factored.responses @ load - weighted[factored.active]
    load[factored.held] -= by_throttling @ factored.inverse
    adjoint = equations.heads_for(factored.conductance, load)
    return factored.conductance * equations.drop(adjoint) - weighted, -adjoint
