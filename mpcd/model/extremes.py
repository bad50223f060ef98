"""How far pressures and speeds move within a step, and the events at which they go furthest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.model.site_model import SiteModel
from mpcd.network.network import LinkStates

# An event that adds less than this to every extreme, in m or m/s, is well within the check's
# tolerances, so the optimiser need not see it.
_NEGLIGIBLE = 0.004
_WATCHED_SHARE = 0.5  # of the velocity limit; a slower pipe cannot make an event critical


@dataclass(frozen=True, eq=False)
class HydraulicEvent:
    """An instant that EPANET solved, with what tanks and controls had done by then."""

    seconds: int
    """Since the horizon's start."""
    fixed_heads: Floats
    states: LinkStates | None
    """None if they never change."""


@dataclass(frozen=True, eq=False)
class EventState:
    """The network at an event."""

    event: HydraulicEvent
    pressure_m: Floats
    flow_l_s: Floats
    speed_m_s: Floats
    balanced: bool


@dataclass(frozen=True, eq=False)
class Swing:
    """The furthest that each value goes one way from its step's own, and when."""

    amount: Floats
    seconds: Ints
    """Since the horizon's start."""

    @staticmethod
    def above_first(values: Floats, seconds: Ints) -> "Swing":
        """`values` are one step's, as [event, element]."""
        if len(values) == 1:
            return Swing(np.zeros(values.shape[1]), np.full(values.shape[1], seconds[0]))
        # The solver's noise must not move the time of an extreme that holds from the start.
        amount = values.max(axis=0) - values[0]
        return Swing(amount, seconds[(values - values[0] >= amount - 1e-4).argmax(axis=0)])

    @staticmethod
    def stacked(steps: Sequence["Swing"]) -> "Swing":
        return Swing(np.array([s.amount for s in steps]), np.array([s.seconds for s in steps]))


@dataclass(frozen=True, eq=False)
class StepExtremes:
    own: EventState
    """At the step's start, with its own demand."""
    fall: Swing
    rise: Swing
    speed_up: Swing
    critical: list[HydraulicEvent]
    balanced: bool


def step_extremes(model: SiteModel, solved: Sequence[EventState]) -> StepExtremes:
    """Sum up one step's states, of which the first is its own."""
    seconds = np.array([state.event.seconds for state in solved])
    pressure = np.array([state.pressure_m for state in solved])
    speed = np.array([state.speed_m_s for state in solved])
    critical = _critical(model, pressure, speed) if len(solved) > 1 else []
    return StepExtremes(
        solved[0],
        fall=Swing.above_first(-pressure, seconds),
        rise=Swing.above_first(pressure, seconds),
        speed_up=Swing.above_first(speed, seconds),
        critical=[solved[k].event for k in critical],
        balanced=all(state.balanced for state in solved),
    )


def _critical(model: SiteModel, pressure: Floats, speed: Floats) -> list[int]:
    """Choose few events that, with the first, hold every extreme that a limit applies to."""
    limits, watched = model.site.limits, [-pressure]
    if limits.max_range_m is not None:
        watched.append(pressure)
    if limits.max_velocity_m_s is not None:
        fast = speed.max(axis=0) > _WATCHED_SHARE * limits.max_velocity_m_s
        watched.append(speed[:, fast & model.network.is_pipe])
    values = np.hstack(watched)
    reached, chosen = values[0], []
    while (beyond := (values - reached).max(axis=1)).max() > _NEGLIGIBLE:
        chosen.append(int(beyond.argmax()))
        reached = np.maximum(reached, values[chosen[-1]])
    return sorted(chosen)
