"""The section that describes the simulated plant."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mpcd.site.fields import Id, NonNegative, Positive, Section
from mpcd.site.habits import Habits

Share = Annotated[float, Field(ge=0, le=0.5)]
TroubleKind = Literal[
    "burst",
    "closed_link",
    "valve_droop",
    "valve_stuck",
    "logger_offset",
    "meter_scale",
    "tag_bad",
    "tag_frozen",
    "tag_silent",
    "pump_trip",
    "valve_moved",
]

REALISTIC = {
    "demand_error": 0.1,
    "roughness_error": 0.1,
    "leakage": 0.1,
    "pressure_noise_m": 0.05,
    "flow_noise": 0.01,
    "smooth_demand": True,
    "solve_minutes": 5,
    "report_minutes": 5,
    "report_delay_minutes": 1,
}
"""What a realistic plant has where the site file is silent."""
_SIZES = {
    "burst": "the flow that escapes, in L/s",
    "valve_droop": "how much less than its setpoint the valve delivers, in m",
    "valve_moved": "the valve's new setting",
    "logger_offset": "how much too high the logger reads, in m",
    "meter_scale": "the meter's reading over the true flow",
}


class Burst(Section):
    """A burst main in the simulated plant."""

    junction: Id
    """Where the water escapes."""
    flow_l_s: Positive
    """How much escapes."""
    after_hours: NonNegative = 0
    """The time from the start of the simulation to the burst."""
    hours: Positive | None = None
    """The time from the burst to its repair; never repaired if absent."""


class Trouble(Section):
    """Something that goes wrong in the simulated plant for a time."""

    kind: TroubleKind
    """A stuck valve stays where it is, and still reports its setpoint. A bad tag has bad quality, a
    frozen one repeats its value with new timestamps, and a silent one keeps its old timestamp.
    Junctions that a closed link cuts off read 0 m."""
    element: Id
    """The junction of a burst or a logger, the pipe or `[[valve]]` that is shut, the valve, the
    pump, the link of a meter, or the tags, such as `logger.*`."""
    size: float | None = None
    """L/s for a burst, m for a droop or an offset, reading over true flow for a meter, and the new
    setting of a valve that is moved. A logger with a positive offset reads too high."""
    after_hours: NonNegative = 0
    """The time from the start of the simulation to the trouble."""
    hours: Positive | None = None
    """How long it lasts; for ever if absent."""

    @model_validator(mode="after")
    def _size_fits_the_kind(self) -> Self:
        if self.kind in _SIZES and self.size is None:
            raise ValueError(f"give a size: {_SIZES[self.kind]}")
        if self.kind not in _SIZES and self.size:
            raise ValueError(f"{self.kind} has no size; leave it out")
        if self.kind == "burst" and (self.size or 0) < 0:
            raise ValueError("a burst loses water; give a positive size")
        return self


class Simulation(Section):
    """How the simulated plant differs from the model."""

    realistic: bool | None = None
    """Whether keys that are left out take values from the field in place of the defaults below:
    smooth demand, solves and reports every 5 minutes, reports 1 minute late, errors of 10% in
    demand and roughness, 10% leakage, and noise of 0.05 m and 1%. If absent, it is true for
    `mpcd plant`, the demo and backtests."""
    speed: Positive = 1
    """How many times as fast as real time the clock of `mpcd plant` runs."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Plants with one seed have the same errors, however they are controlled."""
    demand_error: Share = 0
    """The standard deviation of each zone's demand about its forecast, such as 0.1 for 10%."""
    demand_error_hours: Annotated[float, Field(gt=0, le=168)] = 6
    """The correlation time of that error."""
    roughness_error: Share = 0
    """The standard deviation of each pipe's roughness coefficient, as a share of the model's."""
    roughness_bias: Annotated[float, Field(ge=-0.5, le=0.5)] = 0
    """The share by which all pipes are rougher than modelled."""
    leakage: Annotated[float, Field(ge=0, le=1)] = 0
    """Unmodelled leakage with no control, as a share of mean demand. It grows with pressure."""
    pressure_noise_m: NonNegative = 0
    """The standard deviation of a logger's error."""
    flow_noise: Share = 0
    """The standard deviation of a meter's error, as a share of the flow."""
    burst: Burst | None = None
    smooth_demand: bool = False
    """Whether demand moves smoothly, keeping the mean of each period of the model's patterns."""
    solve_minutes: Annotated[int, Field(ge=1, le=1440)] | None = None
    """The longest time between solves of the network; if absent, one step."""
    report_minutes: Annotated[float, Field(ge=0, le=1440)] = 0
    """How often loggers and meters measure; with 0, whenever they are read."""
    report_delay_minutes: Annotated[float, Field(ge=0, le=1440)] = 0
    """How long a measurement takes to arrive. It keeps the timestamp of when it was taken."""
    trouble: tuple[Trouble, ...] = ()
    habits: Habits = Field(default_factory=Habits)

    @model_validator(mode="before")
    @classmethod
    def _fill_in_the_field(cls, given: Any) -> Any:
        is_realistic = isinstance(given, dict) and given.get("realistic") is True
        return REALISTIC | given if is_realistic else given
