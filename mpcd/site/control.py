"""The section that governs the control cycle."""

from datetime import date
from typing import Annotated, Literal, get_args

from pydantic import Field

from mpcd.site.fields import NonNegative, Positive, Section

Mode = Literal["shadow", "advisory", "control"]
LimitName = Literal["min_pressure_m", "tank_level_m", "max_velocity_m_s", "max_range_m"]


class Control(Section):
    """What the daemon does, and how often."""

    mode: Mode = "shadow"
    """`shadow` writes nothing, `advisory` writes advisory tags only, and `control` moves valves."""
    interval_minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    """The time between cycles. They start on step boundaries, and one runs at start-up."""
    handover: Literal["schedule", "scalar"] = "schedule"
    """Whether the plant takes whole schedules, or one setpoint at each step boundary."""
    forecast: Literal["scada", "own"] = "scada"
    """Whether zone forecasts come from tags, or from mpcd's own record of the meters."""
    holidays: tuple[date, ...] = ()
    """Days that mpcd's own forecast takes for Sundays, such as `[2026-12-25, 2027-01-01]`."""
    takeover: Literal["gradual", "immediate"] = "gradual"
    """Whether the range limit counts the hours before mpcd took control, or only those since. A
    backtest is `immediate` unless this is set, since a gradual takeover can outlast it."""
    heartbeat_s: Positive = 30
    """The time between heartbeats. Set the PLC's timeout to at least three times this."""
    acknowledge_s: Positive = 10
    """How long the plant may take to acknowledge a schedule."""
    last_good_hours: NonNegative = 6
    """How long a bad forecast or source head is replaced by its last good value."""
    fallback_hours: NonNegative = 12
    """How long after an input was last good new plans are still made without it."""
    may_relax: tuple[LimitName, ...] = get_args(LimitName)
    """The limits that a `relaxed` plan may break and still be written; `[]` for none."""
    retry_minutes: Positive = 5
    """How soon a cycle that made no new plan is tried again."""
    spread_minutes: NonNegative | None = None
    """How long before its cycle a plan may be solved. By default 5 on Postgres, and otherwise 0.
    The site's name decides how early, so the time is the same each hour. An early plan uses the
    forecast that was there before the step."""
