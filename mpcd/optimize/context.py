"""What a solve needs from outside, so that the optimiser itself has no clock and no processes."""

from collections.abc import Callable
from dataclasses import dataclass

from mpcd.optimize.iterate import Candidate
from mpcd.optimize.workers.port import OutOfTime, Workers


@dataclass(frozen=True)
class Progress:
    """Where a solve has got to."""

    stage: str
    iteration: int
    objective: float
    violation: float


@dataclass(frozen=True)
class SolveContext:
    workers: Workers
    time_left_s: Callable[[], float]
    report: Callable[[Progress], None]

    def announce(self, stage: str, iteration: int, plan: Candidate) -> None:
        self.report(Progress(stage, iteration, plan.objective, plan.violation))

    def check_time(self) -> None:
        if self.time_left_s() <= 0:
            raise OutOfTime("the deadline passed")
