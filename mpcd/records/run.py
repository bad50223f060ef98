"""What the run log keeps. Old records must always load: add fields with defaults, rename none."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from mpcd.records.conditions import Conditions
from mpcd.records.field import FieldState, GuardAct
from mpcd.records.guard import GuardMemory
from mpcd.records.learned import Learned
from mpcd.records.plan import Plan, WarmStart
from mpcd.records.schedule import Schedule, Series
from mpcd.site.control import Mode

Outcome = Literal["running", "ok", "degraded", "relaxed", "carried", "failed"]
"""`degraded`: planned from fallback inputs. `carried`: no new plan, but the last one goes on.
`failed`: no plan is in force, and control is back with the plant."""
ADOPTED = ("ok", "degraded", "relaxed")
"""The outcomes of a run whose own plan was taken up."""


@dataclass(frozen=True)
class Input:
    """One tag as it was read, and what the cycle used."""

    tag: str
    value: Series | None
    """One number for a scalar; None where nothing finite was read."""
    quality: str
    time: datetime | None
    problem: str | None = None
    used: Literal["tag", "last good", "model", "nothing"] = "tag"
    since: datetime | None = None
    """With a problem: when the tag was last good or, if it never was, first read."""


@dataclass(frozen=True)
class Write:
    """One tag as it was written; `status` is `Good` or the refusal."""

    tag: str
    value: Series
    status: str


@dataclass(frozen=True)
class Handover:
    """How a schedule reached the plant, or why it did not."""

    sequence: int
    acknowledged: bool
    writes: tuple[Write, ...] = ()
    problem: str | None = None


@dataclass(frozen=True)
class Alarm:
    """Something that needs an operator. `code` is stable, and `message` is a sentence."""

    code: str
    message: str
    place: str | None = None
    """The zone, junction, link or tag that it is about."""
    value: float | None = None
    """How bad it is, where that has a size: m for a pressure, L/s for a flow. More is worse."""


@dataclass(frozen=True)
class Run:
    """One cycle. It is saved as `running` when it begins, and again when it ends."""

    id: str
    """Twelve random hex digits, so that a run has its id while the database is down."""
    site: str
    started: datetime
    mode: Mode
    version: str
    fingerprint: str
    trigger: str = "schedule"
    outcome: Outcome = "running"
    summary: str = ""
    """One plain sentence: what was done and, if something went wrong, the cause."""
    inputs: tuple[Input, ...] = ()
    conditions: Conditions | None = None
    warm_start: WarmStart | None = None
    """What the solve started from."""
    plan: Plan | None = None
    handover: Handover | None = None
    in_force: Schedule | None = None
    """What the plant follows after this run, or would follow in `control` mode."""
    alarms: tuple[Alarm, ...] = ()
    seconds: dict[str, float] = field(default_factory=dict)
    """The time that each stage of the cycle took."""
    stage: str = ""
    """While the outcome is `running`: `read`, `plan` or `write`."""
    learned: Learned | None = None
    guard: tuple[GuardAct, ...] = ()
    """What the guard did since the run before."""
    guard_memory: GuardMemory | None = None
    """Kept up to date until the next run begins."""
    resumed: bool | None = None
    """Whether the daemon had loaded what earlier runs saved. None in old logs."""


@dataclass(frozen=True)
class Snapshot:
    """The model and settings behind a fingerprint, without secrets: enough to replay a run."""

    fingerprint: str
    settings: dict[str, Any]
    inp: str


@dataclass(frozen=True)
class DaemonStatus:
    """A daemon's latest sign of life."""

    site: str
    time: datetime
    """By the plant's clock."""
    wall_time: datetime
    speed: float
    mode: Mode
    in_control: bool
    """Whether the plant is receiving heartbeats for a valid plan."""
    next_run: datetime | None
    """None once the daemon has stopped."""
    alarms: tuple[Alarm, ...] = ()
    """Every alarm that is open."""
    field: FieldState | None = None
