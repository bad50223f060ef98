"""The plant as it was last read: its sensors, its valves, and who holds them."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from mpcd.records.schedule import Schedule

Holder = Literal["plan", "guard", "operator", "plc"]
GuardState = Literal["raised", "at_ceiling", "easing", "released"]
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
    """A junction for a burst or a logger, and otherwise a link. Empty for a flow that is spread
    over its zone."""
    size: float
    """A burst's flow, a drooping valve's shortfall, the pressure that a stuck valve delivers, or
    how much too high a sensor reads; in L/s or m."""
    since: datetime
    zone: str | None = None
    alternatives: tuple[str, ...] = ()
    """Other places that fit the readings nearly as well. A closed link's include any PCV that it
    leaves dry."""
    support: float = 0.0
    """Twice the logarithm of its odds, which is about the evidence in squared standard errors."""
    established: bool = False
    """Whether it is likely enough for plans to allow for it."""
    confirmed: bool = False
    """Whether it has been nearly certain, and has lasted long enough to raise an alarm."""
    doubted_since: datetime | None = None
    """Only old logs have it."""
    setpoint_m: float | None = None
    """A faulty valve's, when its size was last measured."""
    probability: float | None = None
    """None in old logs."""
    evidence: tuple[str, ...] = ()
    """The latest readings that show it, as sentences."""
    places: dict[str, float] = field(default_factory=dict)
    """For a confirmed burst, its likeliest junctions and the probability of each."""

    @property
    def key(self) -> tuple[str, str]:
        return self.kind, self.element


@dataclass(frozen=True)
class PressureEstimate:
    """How the junctions stand by the last readings, and by the faults that explain them."""

    time: datetime
    room_m: dict[str, float]
    """By junction, the pressure over its minimum. Only a fault can make that negative."""


@dataclass(frozen=True)
class GuardAct:
    time: datetime
    action: Literal["raise", "hand_back", "release"]
    logger: str
    message: str
    setpoint_m: dict[str, float]
    """By link, the least that the guard then allowed."""


@dataclass(frozen=True)
class GuardHold:
    """What the guard holds at one group of valves, from a low logger until a day after its end."""

    logger: str
    """The junction of the logger that was lowest at the guard's last act."""
    reading_m: float
    since: datetime
    acted: datetime
    raised: Schedule
    """The setpoints of the valves that it holds. Past its end, an earlier day's stand."""
    lift_m: dict[str, float]
    """By link, how far those lie above the planner's."""
    raised_by_m: float
    """At the last act."""
    raises: int
    """Since the loggers were last all at their minimum."""
    low_at: datetime
    """When a logger last read low."""
    reviewed: datetime
    """When the hold was last tightened or eased."""
    released_m: float = 0.0
    least_room_m: float | None = None
    """The least that any logger has read over its minimum since the last review."""
    handed_back: bool = False
    """Whether the valves were sent to the plant's own profile. Only old logs have it."""
    unresponsive: bool = False
    """Whether the logger failed to rise with the valves."""
    state: GuardState = "easing"
    planned: Schedule | None = None
    """What those valves were to do before the guard held any of them. None in old logs."""

    @property
    def is_short(self) -> bool:
        """Whether its logger was low, when it was last heard from."""
        return self.state in ("raised", "at_ceiling")


@dataclass(frozen=True)
class FieldState:
    time: datetime
    sensors: tuple[SensorState, ...] = ()
    valves: tuple[ValveState, ...] = ()
    suspects: tuple[Suspect, ...] = ()
    guard: tuple[GuardAct, ...] = ()
    """The guard's acts in the last day, oldest first."""
