"""Every limit that a plan is judged by: its key, its rank and its words."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class LimitDescription:
    key: str
    """Its name in the site file, in violations and in the reasons for setpoints."""
    element: Literal["junction", "pipe", "tank"]
    unit: str
    breach: str
    """What follows the amount and the unit, in a sentence about a violation."""
    hold: str
    """The reason for a setpoint that it holds up; `{place}` stands for the element."""
    tolerance: float = 0.02
    """By how much it may be missed and still count as kept, in its unit."""


MIN_PRESSURE = LimitDescription(
    "min_pressure_m",
    "junction",
    "m",
    "under the minimum pressure",
    "held by the minimum pressure{place}",
)
TANK_LEVEL = LimitDescription(
    "tank_level_m",
    "tank",
    "m",
    "under the level that it must keep",
    "held by the level of tank {element}",
)
MAX_VELOCITY = LimitDescription(
    "max_velocity_m_s",
    "pipe",
    "m/s",
    "over the velocity limit",
    "held by the velocity limit{place}",
    tolerance=0.01,
)
MAX_RANGE = LimitDescription(
    "max_range_m", "junction", "m", "over the range limit", "held by the pressure range{place}"
)

LIMITS = {limit.key: limit for limit in (MIN_PRESSURE, TANK_LEVEL, MAX_VELOCITY, MAX_RANGE)}
"""By key, the highest rank first."""


def breach_clause(key: str, element: str, amount: str) -> str:
    """Describe a violation, even of a limit that only a later release knows."""
    if limit := LIMITS.get(key):
        return f"{limit.element} {element} is {amount} {limit.unit} {limit.breach}"
    return f"{element} is {amount} past {key}"
