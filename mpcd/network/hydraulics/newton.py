"""Flows and heads for given controls, by Newton's method on the nodal equations.

The controls are the outlet heads of the PCVs, and then the flows flushed at nodes. A regulating
valve that is active adds one unknown, its throttling, and one equation, the head that it holds.
"""

from dataclasses import dataclass

import numpy as np
import qdldl

from mpcd.arrays import Bools, Floats, Ints
from mpcd.errors import MpcdError
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.graph import HydraulicGraph
from mpcd.network.hydraulics.headloss import CLOSED_SLOPE, HeadLoss

OPEN, ACTIVE, SHUT = 0, 1, 2

_HEAD_HYSTERESIS_M = 1e-5
_FLOW_HYSTERESIS_L_S = 1e-3
_ACTIVE_SLOPE = 0.1  # arbitrary, since the throttling takes up the difference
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


@dataclass(frozen=True, eq=False)
class Factored:
    """The equations, linearised at one state."""

    conductance: Floats
    active: Ints
    """The branches of the active regulators."""
    held: Ints
    """The nodes whose heads they hold."""
    responses: Floats
    """The heads' response to each one's throttling, as [regulator, node]."""
    inverse: Floats
    """Takes changes in the held heads to the throttling that makes them."""


class Hydraulics:
    """Solves steps on one graph, with one symbolic factorisation. Not for use by two threads."""

    def __init__(self, graph: HydraulicGraph, flushed: Ints, tolerance: float) -> None:
        """`tolerance` is on each branch's head loss, in metres."""
        self._tolerance = tolerance
        self.graph = graph
        self.flushed = flushed
        self._matrix = graph.matrix.copy()
        self._matrix.data[:] = graph.assembly @ np.ones(len(graph.start_node))
        self._solver = qdldl.Solver(self._matrix, upper=True)
        self._conductance: Floats | None = None
        self._solved: tuple[Floats, HeadLoss, Floats, Floats] | None = None
        self._padded = np.zeros(len(graph.junctions) + 1)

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
        count = len(self.graph.start_node)
        cold = State(np.zeros(len(demand)), step.laws.typical_flow, np.full(count, OPEN))
        for start in filter(None, (guess, cold)):
            if state := self._newton(step, demand, targets, pinned, start):
                return state
        raise HydraulicsError("the hydraulics did not converge")

    def _newton(
        self, step: Step, demand: Floats, targets: Floats, pinned: Bools, start: State
    ) -> State | None:
        regulators = step.regulators
        heads, flows = start.heads, start.flows
        status = np.where(pinned, ACTIVE, start.status[regulators.branch])
        tried: list[bytes] = []
        before = heads, flows
        reviewed = -1
        for iteration in range(_MAX_ITERATIONS):
            loss, slope = step.laws.loss_and_slope(flows)
            drop = self.drop(heads) + step.fixed_drop
            throttling = (drop - loss)[regulators.branch]
            misfit = _misfit(drop - loss, drop, flows, regulators.branch, status)
            imbalance = self.graph.balance @ flows + demand
            shortfall = targets - heads[regulators.node]
            held_change = shortfall[status == ACTIVE]
            error = _largest(misfit, 0.1 * imbalance, held_change)
            if not np.isfinite(error):
                return None
            # Valves answer each Newton step at first; if that goes on, only settled flows.
            wait = 1 if iteration < _PATIENCE else 8
            if error < 1e-3 or iteration > reviewed + wait:
                below = regulators.side * shortfall
                wanted = _review(status, flows[regulators.branch], throttling, below)
                wanted[pinned] = ACTIVE
                if (wanted != status).any():
                    if _largest(throttling[status == ACTIVE], flows) > _ABSURD:
                        heads, flows = before
                    status, reviewed = _without_cycling(status, wanted, tried), iteration
                    continue
            # Rounding grows with the heads, which are huge where demand has no supply.
            if error < self._tolerance * min(max(_largest(heads) / 1e3, 1), 1e4):
                every_status = np.full(len(flows), OPEN)
                every_status[regulators.branch] = status
                self._solved = flows, step.laws, loss, slope
                return State(heads, flows, every_status)
            factored = self.factor(step, slope, status)
            head_step, flow_step = self.respond(factored, misfit, -imbalance, held_change)
            damping = 0.5 if iteration > _PATIENCE and iteration % 3 else 1.0
            before = heads, flows
            heads, flows = heads + damping * head_step, flows + damping * flow_step
        return None

    def loss_and_slope(self, step: Step, state: State) -> tuple[Floats, Floats]:
        """Evaluate the laws, unless this state has just been solved and they still are."""
        if self._solved and self._solved[0] is state.flows and self._solved[1] is step.laws:
            return self._solved[2:]
        return step.laws.loss_and_slope(state.flows)

    def drop(self, heads: Floats) -> Floats:
        """Return the drop along each branch, taking fixed heads as zero."""
        self._padded[:-1] = heads
        return self._padded.take(self.graph.start_node) - self._padded.take(self.graph.end_node)

    def factor(self, step: Step, slope: Floats, status: Ints) -> Factored:
        """Linearise with these slopes of the laws, and this status of each regulator."""
        regulators = step.regulators
        active, held = regulators.branch[status == ACTIVE], regulators.node[status == ACTIVE]
        conductance = 1 / slope
        conductance[regulators.branch[status == SHUT]] = 1 / CLOSED_SLOPE
        conductance[active] = 1 / _ACTIVE_SLOPE
        responses = np.empty((len(active), len(self.graph.junctions)))
        for row, branch in enumerate(active):
            push = np.zeros(len(self._padded))
            push[self.graph.start_node[branch]] = conductance[branch]
            push[self.graph.end_node[branch]] = -conductance[branch]
            responses[row] = self.solve_nodal(conductance, push[:-1])
        # The nudge keeps this regular where a valve cannot change the head that it is to hold.
        coupling = responses[:, held].T - np.diag(1e-9 * regulators.side[status == ACTIVE])
        inverse = np.linalg.inv(coupling) if len(active) > 1 else 1 / coupling
        return Factored(conductance, active, held, responses, inverse)

    def solve_nodal(self, conductance: Floats, inflow: Floats) -> Floats:
        """Return the heads that these inflows make in a linear network of these conductances."""
        if conductance is not self._conductance:
            self._matrix.data[:] = self.graph.assembly @ conductance
            self._solver.update(self._matrix, upper=True)
            self._conductance = conductance
        heads: Floats = self._solver.solve(inflow)
        return heads

    def respond(
        self, factored: Factored, misfit: Floats, inflow: Floats, held_change: Floats
    ) -> tuple[Floats, Floats]:
        """Return the changes in heads and flows that solve the linearised equations."""
        conductance = factored.conductance
        heads = self.solve_nodal(conductance, inflow - self.graph.balance @ (conductance * misfit))
        throttling = factored.inverse @ (held_change - heads[factored.held])
        heads += throttling @ factored.responses
        drop = self.drop(heads) + misfit
        drop[factored.active] -= throttling
        return heads, conductance * drop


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
