"""What has been learned. Each run logs it, so it survives a restart."""

from dataclasses import dataclass, field
from datetime import datetime

from mpcd.forecast.forecaster import ForecastState
from mpcd.records.schedule import Series


@dataclass(frozen=True)
class Sample:
    """A zone's demand in one step, in L/s."""

    time: datetime
    modelled: float
    forecast: float
    typical: float
    """The forecast's mean."""
    measured: float
    error: float


@dataclass(frozen=True)
class DemandFilter:
    """A Kalman filter of one zone's forecast error; see `feedback/demand_filter.py`."""

    time: datetime
    mean: Series
    covariance: tuple[Series, ...]
    step_variance: float = 1.0
    """How large the errors from one step to the next have been, against the filter's own belief."""
    lasting_variance: float = 1.0
    """The same for errors hours ahead."""
    hours_seen: float = 0.0


@dataclass(frozen=True)
class UnchangedReading:
    """A sensor's unchanged reading, and the span of what the model expected of it meanwhile."""

    value: float
    since: datetime
    lowest: float
    highest: float


@dataclass(frozen=True)
class Event:
    """Something that the plan does not explain. It is `active` once it has lasted."""

    message: str
    since: datetime
    last_seen: datetime
    active: bool = False
    threshold_l_s: float = 0.0
    excess_l_s: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Learned:
    filters: dict[str, DemandFilter] = field(default_factory=dict)
    profiles: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict)
    """By zone and by type of day and hour: demand over the model's, and the days seen.
    Only old logs have it."""
    forecasts: dict[str, ForecastState] = field(default_factory=dict)
    """By zone, for mpcd's own forecast."""
    pending: dict[str, Sample] = field(default_factory=dict)
    """The latest step's samples, which a later reading in that step may still replace."""
    still: dict[str, UnchangedReading] = field(default_factory=dict)
    set_aside: dict[str, str] = field(default_factory=dict)
    """By tag, why the sensor is not trusted."""
    events: dict[str, Event] = field(default_factory=dict)
    """By alarm code."""


def active_events(learned: Learned) -> set[str]:
    return {code for code, event in learned.events.items() if event.active}
