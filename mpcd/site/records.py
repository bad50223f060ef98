"""The sections for the run log, the console and reports."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from mpcd.site.fields import Positive, Section
from mpcd.units import SIZES, find_unit


class Log(Section):
    """The run log."""

    url: str = Field(default="runs.sqlite", min_length=1, repr=False)
    """A SQLite file, or a `postgresql://` URL, whose password is the secret `log-password`."""
    retention_days: Positive | None = None
    """Older runs are deleted; none are if absent."""
    require_lock: bool = False
    """Whether control stops while Postgres is out of reach. Set it wherever there is a standby."""


class Console(Section):
    """The operator's web pages."""

    host: str = Field(default="127.0.0.1", min_length=1)
    """The address to listen on. Any but loopback needs the secret `console-password`."""
    port: Annotated[int, Field(ge=0, le=65535)] = 8350
    """The port to listen on; 0 takes any that is free."""
    user: str = Field(default="operator", pattern="^[^:]+$")
    """The user name that goes with the password."""
    certificate: str | None = None
    """A PEM file with a certificate chain and its key, to serve HTTPS."""
    writable: bool = False
    """Whether it takes overrides and acknowledgements, given `console-write-password`."""


class Display(Section):
    """The units of the console, the terminal and reports. JSON, CSV and metrics keep m and L/s."""

    pressure: Literal["m", "bar", "kPa", "psi"] = "m"
    """The unit of pressure."""
    flow: Literal["L/s", "m3/h", "Ml/d", "gpm"] = "L/s"
    """The unit of flow; `gpm` is US gallons a minute."""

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
