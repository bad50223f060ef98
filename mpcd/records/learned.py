"""What has been learned. Each run logs it, so it survives a restart."""

from dataclasses import dataclass, field
from datetime import datetime

from mpcd.forecast.forecaster import ForecastState
from mpcd.records.corrections import Corrections, ModelFinding
from mpcd.records.field import GuardHold, Suspect
from mpcd.records.schedule import Series


@dataclass(frozen=True)
class ErrorSize:
    """How large a series of errors has lately been, as variances."""

    total: float
    passing: float
    """Half the mean square of the change from one reading to the next."""
    hours_seen: float = 0.0
    last: float | None = None
    """The latest error."""


@dataclass(frozen=True)
class DemandDrift:
    """How far a zone's demand lay from its forecast at the last reading."""

    time: datetime
    typical_l_s: float
    """The forecast's mean over about a day."""
    error: ErrorSize
    """As a share of the demand."""
    terms: Series = ()
    """In standard deviations; see `feedback/demand/drift.py`."""
    measured: datetime | None = None
    """When the sensors last showed this zone's demand."""
    excess_l_s: float = 0.0
    """Demand less forecast, then."""
    balanced_among: int = 0
    """The fewest zones that a balance of meters has covered together with it; 0 if none has."""
    settled: Series = (0.0, 0.0)
    """The bias and the leak among `terms`, as far as they have stood for days."""
    dropped: Series = ()
    """The same two, just before demand last jumped back to an earlier level."""
    dropped_at: datetime | None = None


@dataclass(frozen=True)
class StepMean:
    """A zone's measured demand in one step, without any burst."""

    time: datetime
    flow_l_s: float
    weight: float = 1.0
    """Of the readings so far."""


@dataclass(frozen=True)
class Sample:
    """A zone's demand in one step, in L/s. Only old logs have these."""

    time: datetime
    modelled: float
    forecast: float
    typical: float
    """The forecast's mean."""
    measured: float
    error: float
    ramp: float = 0.0
    """How far a smooth demand lies over the forecast's mean for the step, at the reading's time."""
    doubtful: bool = False
    """Whether a burst may be part of it, so that it serves plans but teaches nothing."""


@dataclass(frozen=True)
class DemandFilter:
    """One zone's forecast error: a bias, a leak and a drift. Only old logs have these."""

    time: datetime
    mean: Series
    covariance: tuple[Series, ...]
    step_variance: float = 1.0
    """How large the errors from one step to the next have been, against the filter's own belief."""
    lasting_variance: float = 1.0
    """The same for errors hours ahead."""
    hours_seen: float = 0.0
    variance_by_time: Series = ()
    """`step_variance` for each part of the local day, once there is evidence."""
    far_off: bool = False
    """Whether the first readings were far from the forecast, so that it is still being learned."""


@dataclass(frozen=True)
class UnchangedReading:
    """A sensor's unchanged reading, and the span of what the model expected of it meanwhile."""

    value: float
    since: datetime
    lowest: float
    highest: float


@dataclass(frozen=True)
class Event:
    """A low pressure or an unexplained flow. Only old logs have these."""

    message: str
    since: datetime
    last_seen: datetime
    active: bool = False
    threshold_l_s: float = 0.0
    excess_l_s: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Learned:
    """Only old logs have `filters`, `profiles`, `pending`, `events` and `misfits`."""

    filters: dict[str, DemandFilter] = field(default_factory=dict)
    profiles: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
    """By zone and by type of day and hour: demand over the model's, and the days seen."""
    forecasts: dict[str, ForecastState] = field(default_factory=dict)
    """By zone, for mpcd's own forecast."""
    pending: dict[str, Sample] = field(default_factory=dict)
    """The latest step's samples, which a later reading in that step may still replace."""
    still: dict[str, UnchangedReading] = field(default_factory=dict)
    set_aside: dict[str, str] = field(default_factory=dict)
    """By tag, why the sensor is not trusted."""
    events: dict[str, Event] = field(default_factory=dict)
    """By alarm code."""
    suspects: tuple[Suspect, ...] = ()
    misfits: dict[str, float] = field(default_factory=dict)
    """By tag, the standard error that a sensor's ordinary misfit adds, in m or L/s."""
    last_used: dict[str, datetime] = field(default_factory=dict)
    """By tag, when each sensor last gave a reading that was trusted."""
    guard: GuardHold | None = None
    drifts: dict[str, DemandDrift] = field(default_factory=dict)
    """By zone."""
    unlearned: dict[str, tuple[StepMean, ...]] = field(default_factory=dict)
    """By zone, the last hours' demand, which mpcd's own forecast has yet to learn."""
    sensor_errors: dict[str, ErrorSize] = field(default_factory=dict)
    """By tag, against the corrected model, in m or L/s."""
    corrections: Corrections | None = None
    margin_factor: float = 1.0
    """What the record of misses says that the margins must be multiplied by."""
    findings: tuple[ModelFinding, ...] = ()
