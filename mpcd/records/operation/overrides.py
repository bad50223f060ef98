"""What an operator asks of the plans for a time."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

OverrideKind = Literal["raise", "hold", "stop-flushing", "shut"]
"""Raise a zone's minimum pressure, hold a PCV, stop all flushing, or take a link as shut."""
OVERRIDE_KINDS: tuple[OverrideKind, ...] = get_args(OverrideKind)
AnswerKind = Literal["draw", "out-of-service", "not-a-burst", "repaired"]
"""What an operator knows: a planned draw at a junction, a sensor's tag to do without, or what
became of a zone's unexplained flow. These are stored and timed as overrides are."""
ANSWER_KINDS: tuple[AnswerKind, ...] = get_args(AnswerKind)


@dataclass(frozen=True)
class TimedOverride:
    id: str
    site: str
    kind: str
    element: str | None
    """The zone, the PCV or the link."""
    pressure_m: float | None
    """The minimum or the setpoint."""
    start: datetime
    end: datetime
    name: str
    """Who set it."""
    reason: str
    created: datetime
    cancelled: datetime | None = None
    """When an operator ended it early."""
    cancelled_by: str | None = None
    planned: datetime | None = None
    """When a cycle first planned for it. This and `problem` are the daemon's to write."""
    problem: str | None = None
    """Why it could not be met, the last time that it could not."""
    unmet: bool = False
    """Whether that was so in the latest cycle that planned for it."""
    flow_l_s: float | None = None
    """Of a planned draw."""

    @property
    def until(self) -> datetime:
        return min(self.end, self.cancelled or self.end)

    def is_over(self, now: datetime) -> bool:
        # Whatever the clocks of the operator's host and the daemon's say, cancelled is cancelled.
        return self.cancelled is not None or now >= self.end

    def in_force(self, now: datetime) -> bool:
        return self.start <= now and not self.is_over(now)

    def overlaps(self, start: datetime, end: datetime) -> bool:
        return self.start < end and start < self.until


def title_of(override: TimedOverride) -> str:
    element, pressure = override.element, f"{override.pressure_m or 0:.1f} m"
    return {
        "raise": f"Keep zone {element} at {pressure} or more",
        "hold": f"Hold PCV {element} at {pressure}",
        "stop-flushing": "Stop flushing",
        "shut": f"Take link {element} as shut",
        "draw": f"Expect a draw of {override.flow_l_s or 0:.1f} L/s at {element}",
        "out-of-service": f"Take {element} out of service",
        "not-a-burst": f"Take the extra flow in zone {element} as demand",
        "repaired": f"Take the burst in zone {element} as repaired",
    }.get(override.kind, f"{override.kind} {element}")
