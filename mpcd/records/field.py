"""The plant as it was last read: its sensors, its valves, and who holds them."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

Holder = Literal["plan", "guard", "operator", "plc"]
SuspectKind = Literal["burst", "closed_link", "valve_droop", "valve_stuck", "logger", "meter"]


@dataclass(frozen=True)
class SensorState:
    """A logger's or a meter's latest good reading, in m or L/s."""

    tag: str
    time: datetime
    """When it was measured."""
    value: float
    predicted: float | None = None
    """What the corrected model expected then, before it had this reading."""
    margin: float | None = None
    """How far under the prediction a plan allowed for a logger to read."""
    minimum: float | None = None
    """A logger's minimum pressure."""


@dataclass(frozen=True)
class ValveState:
    kind: str
    id: str
    in_force: float | None
    """As the plant reports it; None if that tag is bad."""
    planned: float | None
    """What the planner asked for, before any act of the guard."""
    holder: Holder


@dataclass(frozen=True)
class Suspect:
    """The fault that best explains the readings."""

    kind: SuspectKind
    element: str
    """A junction for a burst or a logger, and otherwise a link."""
    size: float
    """In L/s for a burst, m for a valve or a logger, and a ratio for a meter or a link."""
    since: datetime
    zone: str | None = None


@dataclass(frozen=True)
class GuardAct:
    time: datetime
    action: Literal["raise", "hand_back", "release"]
    logger: str
    message: str
    setpoint_m: dict[str, float]
    """By link, the least that the guard then allowed."""


@dataclass(frozen=True)
class FieldState:
    time: datetime
    sensors: tuple[SensorState, ...] = ()
    valves: tuple[ValveState, ...] = ()
    suspects: tuple[Suspect, ...] = ()
    guard: tuple[GuardAct, ...] = ()
    """The guard's acts in the last day, oldest first."""
