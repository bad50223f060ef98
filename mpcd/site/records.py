"""The sections for the run log, the console, notifications and reports."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from mpcd.site.fields import NonNegative, Positive, Section
from mpcd.units import SIZES, find_unit


class Log(Section):
    """The run log."""

    url: str = Field(default="runs.sqlite", min_length=1, repr=False)
    """A SQLite file, or a `postgresql://` URL, whose password is the secret `log-password`. A
    SQLite file needs a local disk, not a network share. The URL takes libpq's options, such as
    `?sslmode=verify-full`."""
    retention_days: Positive | None = None
    """After each cycle, the daemon deletes its own site's older runs and readings, the alarms and
    overrides that ended before then, and any snapshot that no run needs. Nothing is deleted if
    absent."""
    require_lock: bool = False
    """Whether control stops while Postgres is out of reach. Set it wherever there is a standby."""


class Console(Section):
    """The operator's web pages."""

    host: str = Field(default="127.0.0.1", min_length=1)
    """The address to listen on. On any but loopback, people must sign in."""
    port: Annotated[int, Field(ge=0, le=65535)] = 8350
    """The port to listen on; 0 takes any that is free."""
    user: str = Field(default="operator", pattern="^[^:]+$")
    """The user name that goes with the password."""
    certificate: str | None = None
    """A PEM file with a certificate chain and its key, to serve HTTPS."""
    writable: bool = False
    """Whether operators may act through it: those in `users`, or with `console-write-password`."""
    users: str | None = None
    """A file of named viewers and operators, which `mpcd users` keeps."""
    proxy_header: str | None = Field(default=None, pattern="^[A-Za-z0-9-]+$")
    """The header in which a proxy that knows `console-proxy-secret` names the user."""
    url: str | None = Field(default=None, pattern=r"^https?://\S+$")
    """Where people open the console, for links in notifications. By default its host and port."""

    @property
    def link(self) -> str:
        host = f"[{self.host.strip('[]')}]" if ":" in self.host else self.host
        own = f"{'https' if self.certificate else 'http'}://{host}:{self.port}"
        return (self.url or own).rstrip("/")


class Notify(Section):
    """A channel that `mpcd notify run` sends alarms to. Its URL is the secret `notify-NAME`."""

    name: str = Field(pattern="^[a-z][a-z0-9-]*$")
    """Lower-case letters, digits and hyphens."""
    priority: Literal["high", "medium", "low"] = "high"
    """The lowest priority that it is sent."""
    escalate_after_minutes: Annotated[NonNegative, Field(le=10_080)] = 15
    """An open alarm that nobody has acknowledged by then is sent once more; 0 for never."""
    only_escalations: bool = False
    """Whether it is sent only such alarms, and their clearing, as for a second on call."""
    all_sites: bool = False
    """Whether it is sent the alarms of every site in the log."""

    @model_validator(mode="after")
    def _is_sent_something(self) -> Self:
        if self.only_escalations and not self.escalate_after_minutes:
            raise ValueError("only_escalations needs escalate_after_minutes over 0")
        return self


class Display(Section):
    """The units of the console, the terminal and reports. JSON, CSV and metrics keep m and L/s."""

    pressure: Literal["m", "bar", "kPa", "psi"] = "m"
    """The unit of pressure. An override's pressure is typed in it. Source heads and tank levels
    stay in metres."""
    flow: Literal["L/s", "m3/h", "Ml/d", "gpm"] = "L/s"
    """The unit of flow; `gpm` is US gallons a minute."""
    crs: str = Field(default="", pattern=r"^((?i:EPSG):\d{4,6})?$")
    """The system of the model's coordinates, such as `EPSG:27700`. A burst's GeoJSON keeps those
    coordinates, and names this system."""

    @field_validator("pressure", "flow", mode="before")
    @classmethod
    def _as_usually_written(cls, unit: object) -> object:
        return find_unit(str(unit), SIZES) or unit


class Leakage(Section):
    """What `mpcd report` needs to estimate the leakage saved."""

    flow_l_s: Positive | None = None
    """The mean leakage on the plant's own profile. Without it, only the share saved is given."""
    exponent: Annotated[float, Field(ge=0.5, le=2.5)] = 1.0
    """N1: leakage goes with pressure to this power. It is 0.5 for rigid pipes, 1.5 for plastic."""
