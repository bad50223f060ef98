"""Where flushing valves may go, and which are worth a plan."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.newton import HydraulicsError, State
from mpcd.records.actuators import AFV
from mpcd.site.planning import Afv
from mpcd.studies.placement.choice import Choice
from mpcd.studies.placement.operation import LinearStep, Operation, with_draw
from mpcd.studies.placement.scheme import Addition, Lead
from mpcd.studies.placement.variety import varied_order

_MOST_MEASURED = 3000  # of the junctions, spread evenly; each costs one linear solve
_MOST_SOLVED = 60  # of those, by their linear gain; each costs a few steady states
_SHARES = (1.0, 0.7, 0.45, 0.25, 0.1)  # of the largest flow, tried until one keeps the limits
_LENIENCE_M = 0.5  # what a real plan recovers by moving the other valves
_ANYWHERE = Choice("afv")


@dataclass(frozen=True)
class AfvSiting:
    count: int
    max_flow_l_s: float
    choice: Choice = _ANYWHERE

    kind = AFV
    works_in_groups = False

    def candidates(self, model: SiteModel) -> list[Addition]:
        return [self._valve(model, node) for node in self._nodes(model)]

    def screen(self, operation: Operation, most: int) -> list[Lead]:
        """Flush at each junction in a typical cleaning step: first linearly, and then exactly."""
        nodes = self._nodes(operation.model)
        if not nodes or not operation.cleaning.any():
            return []
        (sample,) = operation.samples(operation.cleaning, 1)
        flush = _Flush(operation, sample.step, self.max_flow_l_s)
        nodes = nodes[:: -(-len(nodes) // _MOST_MEASURED)]
        gains, effects = zip(*map(flush.roughly, nodes), strict=True)
        nodes = [nodes[k] for k in varied_order(gains, effects)[:_MOST_SOLVED]]
        gains, effects = zip(*map(flush.exactly, nodes), strict=True)
        return [
            Lead(frozenset([self._valve(operation.model, nodes[k])]), sample.weight * gains[k])
            for k in varied_order(gains, effects)
        ]

    def _nodes(self, model: SiteModel) -> list[int]:
        free = self.choice.junctions(model)
        free[[model.junction_index[valve.node] for valve in model.site.afv]] = False
        return [int(node) for node in np.flatnonzero(free)]

    def _valve(self, model: SiteModel, node: int) -> Addition:
        name = model.junctions[node]
        return Addition(AFV.name, name, name, Afv(node=name, max_flow_l_s=self.max_flow_l_s))


class _Flush:
    """Each method returns the SCC that a further flush gains, and each pipe's part in it."""

    def __init__(self, operation: Operation, step: int, max_flow_l_s: float) -> None:
        self._operation, self._step, self._max_flow = operation, step, max_flow_l_s
        self._response = LinearStep(operation, step, regulating=True)
        self._now = self._response.state
        self._fall, self._rise = operation.band_m(step)
        layout = operation.layout
        fastest = operation.model.site.limits.max_velocity_m_s or np.inf
        self._most_flow = np.maximum(
            fastest * layout.flow_at_1_m_s, np.abs(self._now.flows[layout.pipes]) + 0.1
        )
        self._cleaned = operation.cleaned(self._now.flows)

    def roughly(self, node: int) -> tuple[float, Floats]:
        pipes, flows = self._operation.layout.pipes, self._response.to_draw(node)[1]
        rates = flows[pipes]
        spare = self._most_flow - np.sign(rates) * self._now.flows[pipes]
        flow = min(self._max_flow, float((spare / np.maximum(np.abs(rates), 1e-9)).min()))
        return self._gain(self._now.flows + flow * flows)

    def exactly(self, node: int) -> tuple[float, Floats]:
        for share in _SHARES:
            if state := self._within_limits(node, share * self._max_flow):
                return self._gain(state.flows)
        return self._gain(self._now.flows)

    def _gain(self, flows: Floats) -> tuple[float, Floats]:
        effect = self._operation.cleaned(flows) - self._cleaned
        return float(effect.sum()), effect.astype(np.float32)

    def _within_limits(self, node: int, flow_l_s: float) -> State | None:
        """Solve the step, and once more with every setpoint raised if a junction is short."""
        operation, layout = self._operation, self._operation.layout
        step = with_draw(operation.steps[self._step], node, flow_l_s)
        controls, state = operation.controls[self._step].copy(), self._now
        for _ in range(2):
            try:
                state = operation.solver.solve(step, controls, state)
            except HydraulicsError:
                return None
            change = (state.heads - self._now.heads)[layout.heads]
            short = float((-change - self._fall).max())
            if (np.abs(state.flows[layout.pipes]) > self._most_flow).any():
                return None
            if short < _LENIENCE_M:
                return state if (change - self._rise).max() < _LENIENCE_M else None
            controls[layout.setpoints] += short
        return None
