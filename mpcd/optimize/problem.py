"""The control problem, as arrays.

A step's controls are the PCVs' setpoints and then the AFVs' flows. Its outputs are everything that
a limit can apply to: the junctions' heads, the pipes' speeds, and each PCV's flow and throttling.
"""

from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from typing import Literal

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.graph import HydraulicGraph
from mpcd.optimize.objectives import Objective
from mpcd.optimize.range_limit import RangeLimit

TOLERANCE = 1e-3
"""By how much a limit may be missed and still count as kept, in its own unit."""


class LimitKind(Enum):
    """What a limit is for, which sets its rank."""

    CAUTION = auto()
    """A margin against rare errors."""
    RANGE = auto()
    VELOCITY = auto()
    PRESSURE = auto()
    WORSENING = auto()
    """A junction under its minimum is no lower than with no control."""

    @property
    def price(self) -> float:
        return _PRICES[self]


# What each unit of a breach costs. The steps between them rank the limits above the objective.
_PRICES = {
    LimitKind.CAUTION: 1e2,
    LimitKind.RANGE: 1e3,
    LimitKind.VELOCITY: 1e5,
    LimitKind.PRESSURE: 1e6,
    LimitKind.WORSENING: 1e8,
}


@dataclass(frozen=True, eq=False)
class Layout:
    """What all steps share."""

    graph: HydraulicGraph
    elevation: Floats
    """Of the junctions, which are the graph's first nodes."""
    pcvs: Ints
    """Branches."""
    droop: Floats
    """How much less than its setpoint each PCV delivers."""
    flush_nodes: Ints
    """Those of the AFVs."""
    pipes: Ints
    """Branches."""
    flow_at_1_m_s: Floats
    watch_speeds: bool

    @property
    def outlets(self) -> Ints:
        return self.graph.end_node[self.pcvs]

    @property
    def setpoint_datum(self) -> Floats:
        """The head that each PCV would hold at a setpoint of 0."""
        return self.elevation[self.outlets] - self.droop

    @property
    def setpoints(self) -> slice:
        """With `flushes`, the places of the controls."""
        return slice(0, len(self.pcvs))

    @property
    def flushes(self) -> slice:
        return slice(len(self.pcvs), len(self.pcvs) + len(self.flush_nodes))

    @property
    def heads(self) -> slice:
        return slice(0, len(self.elevation))

    @property
    def speeds(self) -> slice:
        return slice(self.heads.stop, self.heads.stop + self.watch_speeds * len(self.pipes))

    @property
    def valves(self) -> slice:
        return slice(self.speeds.stop, self.speeds.stop + 2 * len(self.pcvs))


@dataclass(frozen=True, eq=False)
class Limit:
    """Keeps `sign * (outputs - bound) >= 0`, with `bound` as [step, output]."""

    name: str
    outputs: slice
    sign: Literal[1, -1]
    bound: Floats
    kind: LimitKind

    def excess(self, outputs: Floats, steps: int | slice = slice(None)) -> Floats:
        values, bound = outputs[..., self.outputs], self.bound[steps]
        return bound - values if self.sign > 0 else values - bound


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    steps: tuple[Step, ...]
    objectives: tuple[Objective, ...]
    """One for each step."""
    lower: Floats
    """With `upper`, the bounds on the controls, as [step, control]."""
    upper: Floats
    max_move: Floats
    """By PCV. The bounds on its setpoint move no faster than this."""
    limits: tuple[Limit, ...]
    band: RangeLimit | None

    @property
    def multimodal(self) -> Bools:
        """Mark the steps that have many local optima."""
        return np.array([objective.multimodal for objective in self.objectives])

    def allowed(self, controls: Floats) -> Floats:
        """Return controls within their bounds and moves, reached by raising setpoints."""
        controls = np.clip(controls, self.lower, self.upper)
        if np.isfinite(self.max_move).any():
            setpoints = controls[:, self.layout.setpoints]
            for ordered in (setpoints, setpoints[::-1]):
                for before, after in pairwise(ordered):
                    np.maximum(after, before - self.max_move, out=after)
        return controls

    def reach(self, controls: Floats, step: int, share: float = 1.0) -> tuple[Floats, Floats]:
        """Return a step's bounds if it takes this share of the moves that its neighbours leave."""
        lower, upper = self.lower[step].copy(), self.upper[step].copy()
        if np.isfinite(self.max_move).any():
            pcvs = self.layout.setpoints
            own, nearby = controls[step, pcvs], controls[max(step - 1, 0) : step + 2, pcvs]
            down = np.minimum(nearby.max(axis=0) - self.max_move - own, 0)
            up = np.maximum(nearby.min(axis=0) + self.max_move - own, 0)
            lower[pcvs] = np.maximum(lower[pcvs], own + share * down)
            upper[pcvs] = np.minimum(upper[pcvs], own + share * up)
        return lower, upper
