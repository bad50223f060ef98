"""What the guard remembers. Each run logs it, so it survives a restart."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

from mpcd.records.field import GuardHold

NOISE_M = 0.1
"""A logger that is no further under its minimum than this is not low."""
CLEARLY_LOW_BY_M = 0.5
"""One reading that is this far under its minimum is low at once."""
_SLIGHTLY_LOW_FOR = timedelta(minutes=2)  # two readings of the fastest logger


@dataclass(frozen=True)
class WatchedLogger:
    """A logger's latest good reading, as of the guard's latest look."""

    pressure_m: float
    minimum_m: float
    confirmed: datetime
    """The latest time at which the pressure is known to have been this."""
    time: datetime
    """When it was measured, or last changed."""
    looked: datetime
    is_live: bool = True
    """Whether its tag is still good."""
    under_since: datetime | None = None
    """Since when it has been under its minimum by more than noise, without a break."""
    low_since: datetime | None = None
    """Since when it has been clearly low, with no long recovery between."""
    last_low: datetime | None = None
    worst_m: float = 0.0
    """The most that it has been under its minimum since `low_since`."""

    @property
    def room_m(self) -> float:
        return self.pressure_m - self.minimum_m

    @property
    def is_low(self) -> bool:
        under_for = self.looked - (self.under_since or self.looked)
        return self.is_live and (self.room_m < -CLEARLY_LOW_BY_M or under_for >= _SLIGHTLY_LOW_FOR)

    def has_lasted(self, duration: timedelta) -> bool:
        return bool(self.low_since and self.last_low and self.last_low - self.low_since >= duration)


@dataclass(frozen=True)
class SeenFallback:
    """The lowest that a PCV stood in one hour of the day, when the PLC last had control then."""

    link: str
    hour: int
    setpoint_m: float
    time: datetime


@dataclass(frozen=True)
class GuardMemory:
    holds: tuple[GuardHold, ...] = ()
    """At most one for each group of valves."""
    loggers: dict[str, WatchedLogger] = field(default_factory=dict)
    """Those that are low, or lately were."""
    fallback: tuple[SeenFallback, ...] = ()
