"""The section that governs the control cycle."""

from typing import Annotated, Literal

from pydantic import Field

from mpcd.site.fields import Positive, Section

Mode = Literal["shadow", "advisory", "control"]


class Control(Section):
    """What the daemon does, and how often."""

    mode: Mode = "shadow"
    """`shadow` writes nothing, `advisory` writes advisory tags only, and `control` moves valves."""
    interval_minutes: Annotated[int, Field(ge=1, le=1440)] = 60
    """The time between cycles."""
    handover: Literal["schedule", "scalar"] = "schedule"
    """Whether the plant takes whole schedules, or one setpoint at each step boundary."""
    forecast: Literal["scada", "own"] = "scada"
    """Whether zone forecasts come from tags, or from mpcd's own record of the meters."""
    heartbeat_s: Positive = 30
    """The time between heartbeats. Set the PLC's timeout to at least three times this."""
    acknowledge_s: Positive = 10
    """How long the plant may take to acknowledge a schedule."""
