"""The control problem, as arrays.

A step's controls are the PCVs' setpoints and then the AFVs' flows. Its outputs are everything that
a limit can apply to: the junctions' heads, the pipes' speeds, and each PCV's flow and throttling.

The objective is taken at each step's start. The limits also hold at its events: later steady
states under the same controls. The starts and then the events are the problem's instants.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.graph import HydraulicGraph
from mpcd.network.hydraulics.skeleton import Skeleton
from mpcd.optimize.budget import FlushBudget
from mpcd.optimize.objectives import Objective
from mpcd.optimize.range_limit import RangeLimit
from mpcd.optimize.tanks import Tanks

TOLERANCE = 1e-3
"""By how much a limit may be missed and still count as kept, in its own unit."""


class LimitKind(Enum):
    """What a limit is for, which sets its rank."""

    CAUTION = auto()
    """A margin against rare errors."""
    RANGE = auto()
    VELOCITY = auto()
    TANK = auto()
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
    LimitKind.TANK: 3e5,
    LimitKind.PRESSURE: 1e6,
    LimitKind.WORSENING: 1e8,
}


@dataclass(frozen=True, eq=False)
class Layout:
    """What all steps share."""

    graph: HydraulicGraph
    skeleton: Skeleton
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
class Extremes:
    """The outputs over all of each step's instants, as [step, output]."""

    lowest: Floats
    highest: Floats

    def excess(self, limit: Limit) -> Floats:
        return limit.excess(self.lowest if limit.sign > 0 else self.highest)

    def range_excess(self, band: RangeLimit) -> Floats:
        """By junction."""
        heads = slice(band.top.shape[1])
        over_top, over_bottom = (
            self.highest[:, heads] - band.top,
            self.lowest[:, heads] - band.bottom,
        )
        excess: Floats = over_top.max(axis=0) - over_bottom.min(axis=0)
        return excess


@dataclass(frozen=True, eq=False)
class StepEvent:
    """A steady state within a step, such as its peak of demand or a pump's start."""

    step: int
    hydraulics: Step
    share: float = 0.0
    """How much of the step has passed."""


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
    events: tuple[StepEvent, ...] = ()
    budget: FlushBudget | None = None
    tanks: Tanks | None = None

    @cached_property
    def step_of(self) -> Ints:
        """The step of each instant."""
        return np.array([*range(len(self.steps)), *(event.step for event in self.events)])

    @cached_property
    def share_of(self) -> Floats:
        """How much of its step has passed at each instant."""
        return np.append(np.zeros(len(self.steps)), [event.share for event in self.events])

    def find_extremes(self, outputs: Floats) -> Extremes:
        """Sum up outputs that are by instant. Without events, the result shares their memory."""
        starts = outputs[: len(self.steps)]
        if not self.events:
            return Extremes(starts, starts)
        lowest, highest = starts.copy(), starts.copy()
        for event, values in zip(self.events, outputs[len(starts) :], strict=True):
            np.minimum(lowest[event.step], values, out=lowest[event.step])
            np.maximum(highest[event.step], values, out=highest[event.step])
        return Extremes(lowest, highest)

    def without_events(self, falls: Floats, rises: Floats) -> "Problem":
        """Put tighter limits in place of the events, by how far the outputs move in each step."""
        limits = tuple(
            replace(one, bound=one.bound + falls[:, one.outputs])
            if one.sign > 0
            else replace(one, bound=one.bound - rises[:, one.outputs])
            for one in self.limits
        )
        if band := self.band:
            bottom = band.bottom + falls[:, self.layout.heads]
            band = RangeLimit(bottom, np.maximum(band.top - rises[:, self.layout.heads], bottom))
        return replace(self, limits=limits, band=band, events=())

    @property
    def has_local_optima(self) -> Bools:
        """Mark the steps that have many local optima."""
        return np.array([objective.has_local_optima for objective in self.objectives])

    def allowed(self, controls: Floats) -> Floats:
        """Return controls within their bounds, moves and budget, by higher setpoints, less flow."""
        controls = np.clip(controls, self.lower, self.upper)
        if self.budget:
            flushes = self.layout.flushes
            controls[:, flushes] = self.budget.scale_down(controls[:, flushes])
        if np.isfinite(self.max_move).any():
            setpoints = controls[:, self.layout.setpoints]
            for ordered in (setpoints, setpoints[::-1]):
                for before, after in pairwise(ordered):
                    np.maximum(after, before - self.max_move, out=after)
        return controls

    def upper_within_budget(self, controls: Floats, step: int) -> Floats:
        """Return a step's upper bounds if all flushes share evenly what the budget has left."""
        upper: Floats = self.upper[step].copy()
        if budget := self.budget:
            flushes = self.layout.flushes
            below_most = (controls[:, flushes] < self.upper[:, flushes]).sum(axis=1, dtype=float)
            more = budget.share(step, budget.left(controls[:, flushes]), below_most)
            upper[flushes] = np.minimum(upper[flushes], controls[step, flushes] + more)
        return upper

    def reach(self, controls: Floats, step: int, share: float = 1.0) -> tuple[Floats, Floats]:
        """Return a step's bounds if it takes this share of the moves that its neighbours leave."""
        lower, upper = self.lower[step].copy(), self.upper_within_budget(controls, step)
        if np.isfinite(self.max_move).any():
            pcvs = self.layout.setpoints
            own, nearby = controls[step, pcvs], controls[max(step - 1, 0) : step + 2, pcvs]
            down = np.minimum(nearby.max(axis=0) - self.max_move - own, 0)
            up = np.maximum(nearby.min(axis=0) + self.max_move - own, 0)
            lower[pcvs] = np.maximum(lower[pcvs], own + share * down)
            upper[pcvs] = np.minimum(upper[pcvs], own + share * up)
        return lower, upper
