"""What a daemon's session needs of the log, beyond what a cycle does."""

from datetime import datetime
from typing import Protocol

from mpcd.control.ports import RunLog
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.operation.readings import Interval

Entered = Episode | Interval | TimedOverride


class OperationsLog(RunLog, Protocol):
    def enter(self, record: Entered) -> None:
        """Store the record, and leave as it is whatever an operator has written in it."""

    def index_older_runs(self) -> bool:
        """Add the alarms of a batch of older runs to the history. Return whether any were left."""

    def unfinished_episodes(self, now: datetime) -> list[Episode]:
        """Return those that are open, or have only just cleared."""
