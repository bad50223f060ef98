"""The sections that name what is measured in the field, and how mpcd learns from it."""

from typing import Annotated

from pydantic import Field

from mpcd.site.fields import Id, Positive, Section


class Source(Section):
    """A reservoir whose head is read each cycle. Others follow the model."""

    node: Id
    """The reservoir."""


class Tank(Section):
    """A tank whose level is read each cycle. Others carry on from the last plan."""

    node: Id
    """The tank."""


class FollowedPump(Section):
    """A pump that others switch. Its tags or its meter tell mpcd whether it runs."""

    link: Id
    """The pump. One that has a `[[meter]]` is followed even without this table."""


class FollowedValve(Section):
    """A valve that others move. Its tags, or else its meter, tell mpcd where it is."""

    link: Id
    """The valve, or the pipe that stands for it."""


class Logger(Section):
    """A pressure logger."""

    junction: Id
    """The junction that it measures."""


class Meter(Section):
    """A flow meter. Flow is positive from the link's first node to its second."""

    link: Id
    """The link that it measures."""


class Feedback(Section):
    """How loggers and meters correct the model."""

    enabled: bool = True
    """Whether measurements correct the plans."""
    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.999
    """The share of forecast errors that the margins cover; 0.5 leaves only the fixed margins."""
    max_offset_m: Positive = 10
    """The largest offset at a logger. One that is further out than this is set aside."""
    event_minutes: Positive = 10
    """How long a low pressure, a fault that the readings show, or a surprise from a pump or valve
    must last to raise its alarm."""
    burst_l_s: Positive | None = None
    """The least unexplained flow that raises an alarm. A smaller one is learned as demand. If
    absent, mpcd looks for bursts from a size that suits each zone's demand."""
    start_from: str | None = None
    """A file from `mpcd hindcast --learned`, which a site with no run in its log starts from."""
