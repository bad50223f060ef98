"""What goes into the planner and what comes out. All of it is plain data that survives JSON."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Literal

Series = tuple[float, ...]
Status = Literal["feasible", "relaxed", "failed"]


@dataclass(frozen=True)
class Schedule:
    """Each PCV's setpoints by link, and each AFV's flows by node: one value for each step."""

    start: datetime
    step_s: int
    steps: int
    pressure_m: dict[str, Series]
    flow_l_s: dict[str, Series]

    @property
    def end(self) -> datetime:
        return self.time_of(self.steps)

    def time_of(self, step: int) -> datetime:
        return self.start + timedelta(seconds=step * self.step_s)

    def step_at(self, time: datetime) -> int | None:
        """Return the step that holds at `time`, or None outside the schedule."""
        step = int((time - self.start).total_seconds() // self.step_s)
        return step if 0 <= step < self.steps else None

    def rest(self, step: int) -> "Schedule":
        """Return what remains from `step` on."""
        return replace(
            self,
            start=self.time_of(step),
            steps=self.steps - step,
            pressure_m={link: values[step:] for link, values in self.pressure_m.items()},
            flow_l_s={node: values[step:] for node, values in self.flow_l_s.items()},
        )


@dataclass(frozen=True)
class Observation:
    """One past step: what the valves did, what was measured, and the demand that this implies."""

    time: datetime
    """The step's start."""
    remote: bool
    """Whether the valves were following mpcd."""
    setpoint_m: dict[str, float]
    zone_demand_l_s: dict[str, float]
    flush_l_s: dict[str, float] = field(default_factory=dict)
    source_head_m: dict[str, float] = field(default_factory=dict)
    tank_level_m: dict[str, float] = field(default_factory=dict)
    link_open: dict[str, bool] = field(default_factory=dict)
    pressure_m: dict[str, float] = field(default_factory=dict)
    """By junction, from the loggers that were trusted."""
    flow_l_s: dict[str, float] = field(default_factory=dict)
    """By link, from the meters that were trusted."""


@dataclass(frozen=True)
class Conditions:
    """The state of the world that a plan is made for. Whatever is absent follows the model."""

    start: datetime
    zone_demand_l_s: dict[str, Series] = field(default_factory=dict)
    source_head_m: dict[str, Series] = field(default_factory=dict)
    tank_level_m: dict[str, float] = field(default_factory=dict)
    link_open: dict[str, bool] = field(default_factory=dict)
    """The state at the start of links that the model's controls switch."""
    setpoint_in_force_m: dict[str, float] = field(default_factory=dict)
    """What each PCV's first move is measured from."""
    disabled_pcvs: tuple[str, ...] = ()
    """These stay at their setpoint in force, which must be given."""
    disabled_afvs: tuple[str, ...] = ()
    """These are scheduled shut, and taken to stay at their flow in force, if one is given."""
    flow_in_force_l_s: dict[str, float] = field(default_factory=dict)
    no_flushing: bool = False
    demand_correction_l_s: dict[str, Series] = field(default_factory=dict)
    """What the meters say must be added to each zone's forecast."""
    demand_error_l_s: dict[str, Series] = field(default_factory=dict)
    """The standard deviation of the corrected forecast's error."""
    past: tuple[Observation, ...] = ()
    """The last 24 hours, oldest first."""


@dataclass(frozen=True)
class Violation:
    """One element's worst breach of one limit; `limit` is its key in `[limits]`."""

    limit: str
    element: str
    time: datetime
    amount: float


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


@dataclass(frozen=True)
class SetpointReason:
    """Why a setpoint is no lower in one step.

    `limit` is `min_pressure_m`, `max_range_m`, `max_velocity_m_s` (with the junction or pipe as
    `element`), `min_setpoint_m`, `max_move_m`, `shut`, `disabled`, `tank` (with its name),
    `check`, `cleaning` or `optimum`.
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


@dataclass(frozen=True)
class Plan:
    """The outcome of a solve. A `failed` plan has a `message`, and must not be written."""

    status: Status
    method: str
    message: str = ""
    schedule: Schedule | None = None
    verdict: Verdict | None = None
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

    @property
    def objective(self) -> float | None:
        return self.verdict.performance.objective if self.verdict else None

    @property
    def violations(self) -> tuple[Violation, ...]:
        return self.verdict.violations if self.verdict else ()
