"""Flows and heads for given controls, by Newton's method on the skeleton's nodal equations.

The controls are the outlet heads of the PCVs, and then the flows flushed at nodes.
"""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.errors import MpcdError
from mpcd.network.hydraulics.elements import Regulators, Step
from mpcd.network.hydraulics.graph import HydraulicGraph
from mpcd.network.hydraulics.headloss import CLOSED_SLOPE, HeadLoss
from mpcd.network.hydraulics.nodal import ACTIVE, OPEN, SHUT, NodalEquations
from mpcd.network.hydraulics.skeleton import Skeleton

_HEAD_HYSTERESIS_M = 1e-5
_FLOW_HYSTERESIS_L_S = 1e-3
_SAME_FLOW_L_S = 1e-6
_MAX_ITERATIONS = 300
_PATIENCE = 40  # iterations before steps are damped
_ABSURD = 1e5  # a throttling or a flow that shows a valve to be in the wrong state


class HydraulicsError(MpcdError):
    """Newton's method found no steady state."""


@dataclass(frozen=True, eq=False)
class State:
    heads: Floats
    flows: Floats
    status: Ints
    """Each branch's: `OPEN` but for regulators that are `ACTIVE` or `SHUT`."""


class Hydraulics:
    """Solves steps on one graph. Not for use by two threads."""

    def __init__(
        self, graph: HydraulicGraph, skeleton: Skeleton, flushed: Ints, tolerance: float
    ) -> None:
        """`tolerance` is on the head loss of each of the skeleton's branches, in metres."""
        self._tolerance = tolerance
        self.graph, self.skeleton, self.flushed = graph, skeleton, flushed
        self.whole, self.reduced = NodalEquations(graph), NodalEquations(skeleton.incidence)
        self._solved: tuple[Floats, HeadLoss, Floats, Floats] | None = None

    def solve(
        self,
        step: Step,
        outlet_heads: Floats,
        flush_flows: Floats,
        guess: State | None = None,
        forced: Bools | None = None,
    ) -> State:
        """PCVs that are `forced` stay active even against reverse flow, which keeps this smooth."""
        demand = step.demand.copy()
        demand[self.flushed] += flush_flows
        targets = np.concatenate([outlet_heads, step.regulators.head[len(outlet_heads) :]])
        pinned = np.zeros(len(targets), dtype=bool)
        if forced is not None:
            pinned[: len(forced)] = forced
        if guess and (state := self._newton(step, demand, targets, pinned, guess)):
            return state
        typical = step.laws.typical_flow
        cold = State(np.zeros(len(demand)), typical, np.full(len(typical), OPEN))
        if state := self._newton(step, demand, targets, pinned, cold):
            return state
        raise HydraulicsError("the hydraulics did not converge")

    def _newton(
        self, step: Step, demand: Floats, targets: Floats, pinned: Bools, start: State
    ) -> State | None:
        skeleton, regulators = self.skeleton, self.on_skeleton(step.regulators)
        demand, to_the_demands = skeleton.lump_demands(demand)
        heads, flows = start.heads.take(skeleton.nodes), start.flows.take(skeleton.branches)
        fixed_drop = step.fixed_drop.take(skeleton.branches)
        status = np.where(pinned, ACTIVE, start.status[step.regulators.branch])
        tried: list[bytes] = []
        before = heads, flows
        reviewed = -1
        for iteration in range(_MAX_ITERATIONS):
            every_flow = to_the_demands + skeleton.spread(flows)
            # Other demands than the start's all land on one side of each run, where a throttled
            # link can make an absurd loss of them. So the first step takes the start's own slopes.
            is_rerouted = iteration == 0 and _largest(every_flow - start.flows) > _SAME_FLOW_L_S
            at = start.flows if is_rerouted else every_flow
            every_loss, every_slope = step.laws.loss_and_slope(at)
            if is_rerouted:
                every_loss += every_slope * (every_flow - at)
            loss = skeleton.run_losses(every_loss)
            drop = self.reduced.drop(heads) + fixed_drop
            throttling = (drop - loss)[regulators.branch]
            misfit = _misfit(drop - loss, drop, flows, regulators.branch, status)
            imbalance = skeleton.incidence.balance @ flows + demand
            shortfall = targets - heads[regulators.node]
            held_change = shortfall[status == ACTIVE]
            error = _largest(misfit, 0.1 * imbalance, held_change)
            if not np.isfinite(error):
                return None
            if is_rerouted:
                error = np.inf  # these are not the laws' own losses
            # Rounding grows with the heads, which are huge where demand has no supply.
            converged = error < self._tolerance * min(max(_largest(heads) / 1e3, 1), 1e4)
            # Valves answer each Newton step at first; if that goes on, only settled flows.
            wait = 1 if iteration < _PATIENCE else 8
            if converged or error < 1e-3 or iteration > reviewed + wait:
                below = regulators.side * shortfall
                wanted = _review(status, flows[regulators.branch], throttling, below)
                wanted[pinned] = ACTIVE
                if (wanted != status).any():
                    if _largest(throttling[status == ACTIVE], flows) > _ABSURD:
                        heads, flows = before
                    status, reviewed = _without_cycling(status, wanted, tried), iteration
                    continue
            if converged:
                every_status = np.full(len(every_flow), OPEN)
                every_status[step.regulators.branch] = status
                self._solved = every_flow, step.laws, every_loss, every_slope
                return State(skeleton.heads(heads, every_loss), every_flow, every_status)
            factored = self.reduced.factor(regulators, skeleton.run_slopes(every_slope), status)
            head_step, flow_step = self.reduced.respond(factored, misfit, -imbalance, held_change)
            damping = 0.5 if iteration > _PATIENCE and iteration % 3 else 1.0
            before = heads, flows
            heads, flows = heads + damping * head_step, flows + damping * flow_step
        return None

    def loss_and_slope(self, step: Step, state: State) -> tuple[Floats, Floats]:
        """Evaluate the laws, unless this state has just been solved and they still are."""
        if self._solved and self._solved[0] is state.flows and self._solved[1] is step.laws:
            return self._solved[2:]
        return step.laws.loss_and_slope(state.flows)

    def on_skeleton(self, regulators: Regulators) -> Regulators:
        branch, node = self.skeleton.run[regulators.branch], self.skeleton.root[regulators.node]
        return Regulators(branch, node, regulators.head, regulators.side)


def _largest(*parts: Floats) -> float:
    return float(np.abs(np.concatenate(parts)).max(initial=0))


def _misfit(misfit: Floats, drop: Floats, flows: Floats, regulators: Ints, status: Ints) -> Floats:
    """Put the equations of active and shut regulators in place of their open laws."""
    shut = regulators[status == SHUT]
    misfit[regulators[status == ACTIVE]] = 0
    misfit[shut] = drop[shut] - CLOSED_SLOPE * flows[shut]
    return misfit


def _review(status: Ints, flow: Floats, throttling: Floats, below: Floats) -> Ints:
    """Return each regulator's next status; `below` is positive where it would open further."""
    wanted = status.copy()
    wanted[(status == ACTIVE) & (throttling < -_HEAD_HYSTERESIS_M)] = OPEN
    wanted[(status == OPEN) & (below < -_HEAD_HYSTERESIS_M)] = ACTIVE
    wanted[(status != SHUT) & (flow < -_FLOW_HYSTERESIS_L_S)] = SHUT
    wanted[(status == ACTIVE) & (throttling > _ABSURD)] = SHUT
    reopens = (status == SHUT) & (below > _HEAD_HYSTERESIS_M) & (throttling > _HEAD_HYSTERESIS_M)
    wanted[reopens] = np.where(throttling > below, ACTIVE, OPEN)[reopens]
    return wanted


def _without_cycling(status: Ints, wanted: Ints, tried: list[bytes]) -> Ints:
    """Change every valve that wants to, unless that was tried before: then only one, in turn."""
    repeats = tried.count(wanted.tobytes())
    tried.append(wanted.tobytes())
    if not repeats:
        return wanted
    changing = np.flatnonzero(wanted != status)
    one = changing[repeats % len(changing)]
    return np.where(np.arange(len(status)) == one, wanted, status)
