"""What the cycle needs from the outside world."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from mpcd.errors import MpcdError
from mpcd.records.run import DaemonStatus, Run, Snapshot

Value = bool | int | float | tuple[float, ...]


class PlantError(MpcdError):
    """The plant cannot be reached, or did not answer in time."""


class LogError(MpcdError):
    """The run log cannot be read or written."""


class PartlyRead(LogError):
    """Only the newest runs can be read, since the others are in a database that is down."""

    def __init__(self, cause: str, runs: list[Run]) -> None:
        super().__init__(cause)
        self.runs = runs


@dataclass(frozen=True)
class Reading:
    """A tag's value in mpcd's units, as the plant gave it: nothing has been checked yet."""

    value: Value | None
    quality: str = "Good"
    """An OPC UA status. Every usable one begins with `Good`."""
    time: datetime | None = None
    """When the value was measured, or last changed."""
    confirmed: datetime | None = None
    """When the server last knew it to be right."""
    start: datetime | None = None
    """When an array's first value holds, where the plant says so apart from the timestamp."""

    @property
    def good(self) -> bool:
        return self.quality.startswith("Good")


class Plant(Protocol):
    """Tags by the names in `records/tags.py`. Calls reconnect as needed, and raise `PlantError`."""

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        """Read every tag; one that is missing comes back with a bad quality."""

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        """Write in no particular order, and return each tag's status: `Good` or the refusal."""

    async def close(self) -> None: ...


class RunLog(Protocol):
    """One site's runs. Calls block for a bounded time, and raise `LogError`."""

    def save(self, run: Run) -> None:
        """Store the run, in place of any earlier record with its id."""

    def save_snapshot(self, snapshot: Snapshot) -> None:
        """Store a model and its settings, once for each fingerprint."""

    def save_beat(self, beat: DaemonStatus) -> None:
        """Replace the site's sign of life."""

    def recent(self, count: int) -> list[Run]:
        """Return the latest runs, newest first, without any that cannot be decoded."""

    def prune(self, before: datetime) -> int:
        """Delete older runs, and return how many."""


class Clock(Protocol):
    """The plant's time, which a simulation runs `speed` times as fast as real time."""

    @property
    def speed(self) -> float: ...

    def now(self) -> datetime: ...
