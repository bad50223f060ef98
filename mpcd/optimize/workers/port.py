"""What the optimiser asks of any set of workers."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from mpcd.errors import MpcdError

Task = TypeVar("Task")
Result = TypeVar("Result")


class OutOfTime(MpcdError):
    """The deadline has passed."""


class WorkersLost(MpcdError):
    """The workers keep dying, or cannot be reached."""


class Workers(Protocol):
    @property
    def count(self) -> int: ...

    @property
    def pids(self) -> list[int]:
        """Those of the workers that are this process's children."""

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], timeout_s: float
    ) -> list[Result]:
        """Return the results in order, or raise `OutOfTime` or `WorkersLost`."""

    def close(self) -> None: ...
