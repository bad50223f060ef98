"""Add up each stage's time and iterations from the optimiser's reports of progress."""

import time
from collections.abc import Callable

from mpcd.optimize.context import Progress
from mpcd.records.plan import Stage


class StageTimer:
    """A stage reports iteration 0 as it begins, and then after each iteration."""

    def __init__(self, listener: Callable[[Progress], None] | None) -> None:
        self._listener = listener
        self._stages: dict[str, Stage] = {}
        self._since = time.monotonic()
        self._last = Progress("prepare", 0, 0, 0)

    def report(self, progress: Progress) -> None:
        now, last = time.monotonic(), self._last
        name = progress.stage if progress.iteration else last.stage
        done = last.iteration if last.stage == name else 0
        before = self._stages.get(name, Stage(name, 0, 0, 0, 0))
        self._stages[name] = Stage(
            name,
            round(before.seconds + now - self._since, 4),
            before.iterations + max(progress.iteration - done, 0),
            progress.objective,
            progress.violation,
        )
        self._since, self._last = now, progress
        if self._listener:
            self._listener(progress)

    def stages(self) -> tuple[Stage, ...]:
        return tuple(self._stages.values())
