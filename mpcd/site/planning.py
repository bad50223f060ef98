"""The sections that define the control problem and how it is solved."""

from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from mpcd.site.fields import (
    Id,
    Limit,
    NonNegative,
    Positive,
    Section,
    TimeOfDay,
    Weekday,
    time_zone,
)

MAX_STEPS = 2016
DEFAULT_THRESHOLD_M_S = 0.2

Method = Literal["two-level", "standard", "centralized"]


class NetworkSettings(Section):
    """The hydraulic model."""

    inp: str
    """The EPANET INP file."""
    closed: tuple[Id, ...] = ()
    """Links that are shut in the field although the file has them open."""
    starts_on: Weekday = "monday"
    """The day of the week at the model's time zero, which lines weekly patterns up."""


class Horizon(Section):
    """The steps that a plan covers."""

    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 24
    """The number of steps."""
    step_minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    """The length of a step."""
    timezone: str = "UTC"
    """The zone of demand patterns, cleaning windows and displays, such as `Europe/London`."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        return time_zone(name).key

    @property
    def tz(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def step_s(self) -> int:
        return 60 * self.step_minutes


class Override(Section):
    """Another minimum pressure for some junctions. Later entries win."""

    junctions: tuple[Id, ...] = ()
    """The junctions; `*` and `?` are wildcards."""
    zone: Id | None = None
    """A `[[zone]]`, all of whose junctions are meant."""
    min_pressure_m: NonNegative | None = None
    """Their minimum pressure."""
    exempt: bool = False
    """Whether they have no minimum at all, not even 0 m. mpcd warns if one draws water, since a
    plan may leave it dry."""
    no_worse: bool = False
    """Whether they need only what they would have with no control, in the steps where that is
    under their minimum."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.junctions and self.zone is None:
            raise ValueError("name the junctions or the zone that it applies to")
        if self.exempt == (self.min_pressure_m is not None or self.no_worse):
            raise ValueError("give either min_pressure_m or exempt = true, or no_worse = true")
        return self


class Reserve(Section):
    """A level that plans keep in some tanks at all times, as far as no control would."""

    tanks: Annotated[tuple[Id, ...], Field(min_length=1)]
    """The tanks; `*` and `?` are wildcards."""
    level_m: NonNegative
    """The level, above the tank's floor."""


class Limits(Section):
    """What a plan must keep."""

    min_pressure_m: NonNegative
    """The least pressure at junctions that draw water. The others need 0 m."""
    max_range_m: Limit = None
    """The widest range of pressure at any junction over 24 hours."""
    max_velocity_m_s: Limit = None
    """The highest velocity in any pipe."""
    pressure_margin_m: NonNegative = 0
    """How far above the minimum pressure plans aim, where that is above 0 m."""
    range_margin_m: NonNegative = 0
    """How far inside the range limit plans aim."""
    override: tuple[Override, ...] = ()
    reserve: tuple[Reserve, ...] = ()

    @model_validator(mode="after")
    def _margin_fits(self) -> Self:
        if self.max_range_m is not None and self.range_margin_m >= self.max_range_m:
            raise ValueError("make range_margin_m smaller than max_range_m")
        return self


class Window(Section):
    """A further cleaning window."""

    window: tuple[TimeOfDay, TimeOfDay]
    """Its local start and end."""
    days: tuple[Weekday, ...] = ()
    """The days on which it starts; every day if empty."""


class Cleaning(Section):
    """When and where plans aim for self-cleaning velocities instead of low pressure."""

    window: tuple[TimeOfDay, TimeOfDay]
    """The local start and end, such as `["6:00", "8:00"]`. It may cross midnight."""
    days: tuple[Weekday, ...] = ()
    """The days on which the window starts; every day if empty."""
    threshold_m_s: Positive = DEFAULT_THRESHOLD_M_S
    """The velocity above which a pipe cleans itself."""
    pipes: tuple[Id, ...] = ()
    """The pipes that count, with `*` and `?` as wildcards; all if empty."""
    min_diameter_mm: NonNegative = 0
    """Narrower pipes do not count."""
    max_diameter_mm: Limit = None
    """Wider pipes do not count."""
    budget_m3: NonNegative | None = None
    """The most water flushed in any 24 hours. That counts all AFVs, and the hours before the
    horizon."""
    water_price: NonNegative = 0
    """What flushing 1 m³ must gain, in percentage points of SCC held for an hour. At 0.5, a cubic
    metre is flushed only if it raises SCC by 0.5 points for an hour."""
    every_days: Annotated[int, Field(ge=1, le=366)] = 1
    """The days from one flush to the next. One that is missed is made up in the next window. Until
    then windows are ordinary steps. Those within 12 hours count as one flush."""
    also: tuple[Window, ...] = ()

    @property
    def windows(self) -> tuple[Window, ...]:
        return (Window(window=self.window, days=self.days), *self.also)


class Pcv(Section):
    """A pressure control valve."""

    link: Id
    """The pipe or valve that it sits on."""
    outlet: Id
    """The junction at the downstream end of that link, whose pressure is the setpoint."""
    min_setpoint_m: NonNegative = 0
    """The lowest setpoint."""
    max_setpoint_m: Limit = None
    """The highest setpoint."""
    max_move_m: Limit = None
    """The largest change from one step to the next, and from the setpoint in force."""
    resolution_m: Positive = 0.001
    """Setpoints are multiples of this. For an integer register, set it to the register's step, so
    that the plan that is checked is the one sent."""
    fallback_m: tuple[NonNegative, ...] = ()
    """The setpoint of the PLC's own profile: one number, or 24 for the local hours from midnight.
    If absent, mpcd takes it from the `fallback` tag, or from what it has seen the PLC do."""

    @field_validator("fallback_m", mode="before")
    @classmethod
    def _one_or_hourly(cls, given: object) -> object:
        values = given if isinstance(given, list | tuple) else (given,)
        if len(values) not in (0, 1, 24):
            raise ValueError(f"give one setpoint, or 24 for the hours, not {len(values)}")
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_setpoint_m is not None and (
            self.max_setpoint_m < self.min_setpoint_m + self.resolution_m
        ):
            raise ValueError("make max_setpoint_m at least one resolution_m above min_setpoint_m")
        if self.max_move_m is not None and self.max_move_m < 2 * self.resolution_m:
            raise ValueError("make max_move_m at least twice resolution_m")
        return self


class Afv(Section):
    """An automatic flushing valve."""

    node: Id
    """The junction that it drains."""
    max_flow_l_s: Positive
    """Its largest flow."""


class Zone(Section):
    """Junctions whose demand is forecast together. With no zones there is one, called `all`."""

    name: Id
    """The name in tags and forecast files."""
    junctions: tuple[Id, ...] = ()
    """Its junctions, with `*` and `?` as wildcards. With neither these nor `around`, it has
    those of no other zone."""
    around: tuple[Id, ...] = ()
    """One junction of each metered area that it covers. An area is all that water can reach from
    there without passing a `[[meter]]`, a closed link, a reservoir or a tank."""


class Solver(Section):
    """How plans are found. The defaults suit every network that mpcd is tested on."""

    method: Method = "two-level"
    """`two-level` or `standard` ADMM, or `centralized`."""
    start: bool = True
    """Whether the sequential LP prepares the start. Off, it also leaves out the `cleaning`
    stage."""
    finish: bool = True
    """Whether the sequential LP removes what the method leaves over the limits."""
    penalty: Positive | None = None
    """ADMM's first penalty; scaled from the problem if absent."""
    tolerance_m: Positive = 0.01
    """The root-mean-square residual at which ADMM stops."""
    max_iterations: Annotated[int, Field(ge=1)] = 1000
    """The most iterations that the method takes."""
    cleaning_starts: Annotated[int, Field(ge=0, le=1024)] = 8
    """The number of starting points, shared among the cleaning steps; each gets at least one."""
    workers: Annotated[int, Field(ge=1, le=256)] | None = None
    """The number of worker processes; one for each core, up to 8, if absent."""
    deadline_s: Positive = 600
    """The time after which the best plan so far is taken. That plan must still pass its check. The
    daemon allows at most half of `control.interval_minutes`."""
    scheduler: str | None = None
    """The address of a Dask scheduler, to use in place of local workers."""
