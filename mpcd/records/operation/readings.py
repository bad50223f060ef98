"""The plant's readings, a quarter of an hour at a time: small enough to keep for years."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

QUARTER = timedelta(minutes=15)
STALE_AFTER = timedelta(hours=1)
"""An older reading says nothing about the present."""


class SensorSummary(NamedTuple):
    """One logger or meter, in m or L/s. It is stored as a list, so new fields go last."""

    measured: float | None = None
    """Like `predicted` and `margin`, the mean of the readings that arrived; None if none did."""
    predicted: float | None = None
    margin: float | None = None
    compared: int = 0
    """How many of them had a prediction."""
    bias: float = 0.0
    mean_error: float = 0.0
    with_margin: int = 0
    covered: int = 0
    lowest: float | None = None
    minimum: float | None = None
    watched_s: float = 0.0
    """How long it had a reading that was not stale."""
    under_s: float = 0.0
    """How long that reading was under the minimum."""


@dataclass(frozen=True)
class Interval:
    """A quarter of an hour, or the part of one in which a daemon was running."""

    site: str
    start: datetime
    seconds: float
    in_control_s: float = 0.0
    guard_s: float = 0.0
    """How long the guard held a valve."""
    flushed_m3: float = 0.0
    """From the flows that the plant reported."""
    sensors: dict[str, SensorSummary] = field(default_factory=dict)
    """By tag."""


def is_logger(tag: str) -> bool:
    return tag.startswith("logger.")


def sensor_id(tag: str) -> str:
    """Give the junction or link, whose ID may itself hold dots."""
    return tag.partition(".")[2].rpartition(".")[0]


def sensor_name(tag: str) -> str:
    return f"{tag.partition('.')[0].capitalize()} {sensor_id(tag)}"


def is_covered(tag: str, error: float, margin: float) -> bool:
    """`error` is measured less predicted. More pressure than predicted harms no customer."""
    return (-error if is_logger(tag) else abs(error)) <= margin
