"""What comes out of the planner. All of it is plain data that survives JSON."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Literal

from mpcd.errors import MpcdError
from mpcd.frames import frame_over_time
from mpcd.records.actuators import scheduled
from mpcd.records.schedule import Schedule, Series

if TYPE_CHECKING:
    from mpcd.frames import DataFrame

Status = Literal["feasible", "relaxed", "failed"]


@dataclass(frozen=True)
class Violation:
    """One element's worst breach of one limit; `limit` is its key in `LIMITS`."""

    limit: str
    element: str
    time: datetime
    amount: float
    """By how much, in m or m/s."""


@dataclass(frozen=True)
class TankCourse:
    """A tank's level over a horizon."""

    start_m: float
    least_m: float
    end_m: float


@dataclass(frozen=True)
class Performance:
    """How a schedule does in EPANET."""

    objective: float
    mean_azp_m: float | None
    """Over the ordinary steps."""
    mean_scc_percent: float | None
    """Over the cleaning steps."""
    pressure_margin_m: float
    widest_range_m: float
    fastest_m_s: float
    flushed_m3: float
    next_azp_m: float | None = None
    """The mean over the steps until the next cycle is due."""
    cleaned_m: dict[str, float] = field(default_factory=dict)
    """The lengths of the pipes that reach the cleaning velocity in a cleaning step before then."""
    tanks: dict[str, TankCourse] = field(default_factory=dict)


@dataclass(frozen=True)
class Verdict:
    """EPANET's judgement of a schedule."""

    faults: tuple[str, ...]
    """Why it must never be written: a valve's bound or move is broken, a tank drains, or a
    junction under the minimum pressure is lower than with no control."""
    violations: tuple[Violation, ...]
    """Highest-ranking limit first, then worst first."""
    performance: Performance
    no_control: Performance
    cut_off: tuple[str, ...] = ()
    """The junctions that shut links leave with no supply in some step. They count as at 0 m."""


@dataclass(frozen=True)
class SetpointReason:
    """Why a setpoint is no lower in one step.

    `limit` is `min_pressure_m`, `max_range_m`, `max_velocity_m_s` (with the junction or pipe as
    `element`), `min_setpoint_m`, `max_move_m`, `shut`, `disabled`, `tank` (with its name),
    `check`, `no_control`, `cleaning` or `optimum`.
    """

    limit: str
    element: str | None = None


@dataclass(frozen=True)
class Stage:
    """What one stage of the solve took, and where it left the plan."""

    name: str
    seconds: float
    iterations: int
    objective: float
    violation: float


@dataclass(frozen=True)
class WarmStart:
    """A solve's controls and nonzero duals (junction, step, value), for the next to start from."""

    schedule: Schedule
    duals: tuple[tuple[str, int, float], ...] = ()
    penalty: float | None = None
    """Where ADMM's penalty ended, if the start stage was off."""


@dataclass(frozen=True)
class Plan:
    """The outcome of a solve. A `failed` plan has a `message`, and must not be written."""

    status: Status
    """`feasible`, `relaxed` or `failed`."""
    method: str
    message: str = ""
    schedule: Schedule | None = None
    verdict: Verdict | None = None
    """EPANET's `performance` and `no_control`, and the plan's `violations` and `faults`."""
    iterations: int = 0
    started_warm: bool = False
    timed_out: bool = False
    stages: tuple[Stage, ...] = ()
    residuals_m: Series = ()
    """ADMM's root-mean-square residual after each iteration."""
    holds: dict[str, tuple[SetpointReason, ...]] = field(default_factory=dict)
    """For each PCV, one for each step."""
    tank_level_m: dict[str, Series] = field(default_factory=dict)
    link_open: dict[str, tuple[bool, ...]] = field(default_factory=dict)
    warm_start: WarmStart | None = None
    held_by_margins_m: float = 0.0
    """About how much lower the mean AZP would be with no margins for forecast and model errors."""
    held_by_past_m: float = 0.0
    """How much lower again, if the last 24 hours' pressures did not count towards the range."""

    @property
    def objective(self) -> float | None:
        """AZP summed over ordinary steps, less SCC over cleaning steps, plus any price of water."""
        return self.verdict.performance.objective if self.verdict else None

    @property
    def violations(self) -> tuple[Violation, ...]:
        return self.verdict.violations if self.verdict else ()

    def to_frame(self) -> "DataFrame":
        """Give a row for each step, in UTC, and a column for each valve, named as its tag is."""
        if self.status == "failed" or self.schedule is None:
            raise MpcdError(f"the plan failed, so it has no schedule to use: {self.message}")
        columns = {
            kind.tag(name, kind.schedule_field): values
            for kind, name, values in scheduled(self.schedule)
        }
        return frame_over_time(map(self.schedule.time_of, range(self.schedule.steps)), columns)
