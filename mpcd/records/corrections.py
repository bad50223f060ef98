"""The model's slow errors, as fitted to the last day's readings."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

FindingKind = Literal["level", "head", "setpoint", "meter", "demand", "clock", "unproven"]


@dataclass(frozen=True)
class Corrections:
    """Whatever is absent is as the model has it."""

    time: datetime
    """Of the latest reading in the fit."""
    hours: float = 0.0
    """How long a time those readings span."""
    zone_resistance: dict[str, float] = field(default_factory=dict)
    """The logarithm of a factor on each zone's pipes. That of "" applies to every pipe."""
    pipe_resistance: dict[str, float] = field(default_factory=dict)
    """By pipe, the logarithm of a further factor."""
    source_head_m: dict[str, float] = field(default_factory=dict)
    """By reservoir, how far its head lies over what is read or modelled."""
    droop_m: dict[str, float] = field(default_factory=dict)
    """By PCV, how much less than its setpoint it delivers."""
    unread_setpoint_m: dict[str, float] = field(default_factory=dict)
    """By PCV, the setpoint that explains the readings while its own tag cannot be read."""
    level: dict[str, float] = field(default_factory=dict)
    """By tag, how much too high a sensor steadily reads, in m or L/s. A meter has one only if it
    measures how flow divides between two ways, since any other's error is taken as demand."""
    scale: dict[str, float] = field(default_factory=dict)
    """By tag, the share of the model's flow by which such a meter reads too high."""
    left_out_m: dict[str, float] = field(default_factory=dict)
    """By tag, how far each logger steadily lies from what the other sensors would give."""
    misfit_m: dict[str, float] = field(default_factory=dict)
    """By tag, the standard error that is left at each logger."""


@dataclass(frozen=True)
class ModelFinding:
    """A mismatch that has been there from the first reading, for the modeller to look into."""

    kind: FindingKind
    element: str
    size: float
    """In m, but a factor for a demand or a meter, and minutes for a clock."""
    message: str
