"""The section that gives the simulated plant's server and PLC the habits of real ones."""

from typing import Annotated, Literal

from pydantic import Field

from mpcd.site.fields import NonNegative, Section

Count = Annotated[int, Field(ge=1)]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
State = Literal["Running", "Failed", "NoConfiguration", "Suspended", "Test", "CommunicationFault"]


class Habits(Section):
    """Habits of real servers and PLCs, to rehearse with `mpcd plant`. By default it has none."""

    stamps: Literal["measured", "read", "changed", "none"] = "measured"
    """What a source timestamp tells: when a value was measured, read or changed, or nothing."""
    forecast_stops_after_hours: NonNegative | None = None
    """The time from the start of the simulation to the last update of the forecast arrays."""
    ignores_setpoints: bool = False
    """Whether the PLC stores setpoints and plans, but leaves its valves on their own profile."""
    in_force_noise: NonNegative = 0
    """The standard deviation of a disabled valve's `in_force`, in m or L/s."""
    clock_ahead_s: float = 0
    """How far the clock of the PLC and its server is ahead; negative for behind."""
    dead: tuple[str, ...] = ()
    """The tags whose devices do not answer. `*` is a wildcard."""
    dead_wait_s: NonNegative = 3
    """How long the server waits for each of those devices."""
    has_cache: bool = True
    """Whether a read that allows an old value is spared that wait."""
    overridden: tuple[str, ...] = ()
    """The tags whose quality is GoodLocalOverride."""
    at_limit: tuple[str, ...] = ()
    """The tags that are flagged as at their high limit."""
    hidden_array_length: Count | None = None
    """The fixed length of each array that mpcd writes, while its ArrayDimensions is `[0]`."""
    hidden_node_limit: Count | None = None
    """The most nodes in a request, which the server does not advertise."""
    service_level: Annotated[int, Field(ge=0, le=255)] = 255
    """The server's ServiceLevel. From 200 it is healthy, and under 2 it has no data."""
    state: State = "Running"
    """The server's state."""
    policies: Annotated[tuple[Policy, ...], Field(min_length=1)] = ("Basic256Sha256",)
    """The security policies that the server offers, for a site with security."""
    answer_lag_s: NonNegative = 0
    """The real time by which `plan.refusal` and `plan.active` lag `plan.acknowledged`."""
    message_delay_s: NonNegative = 0
    """The real time that each answer takes to arrive."""
    unsubscribed: Literal["polled", "bad", "frozen"] = "polled"
    """What a read gives for a tag that no client subscribes to."""
    max_monitored_items: Annotated[int, Field(ge=0)] | None = None
    """The most tags that clients may subscribe to. With 0 the server has no subscriptions."""
    secure_discovery: bool = False
    """Whether a server with security refuses even to list its endpoints without it."""
