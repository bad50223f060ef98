"""The sections for the run log and the console."""

from typing import Annotated

from pydantic import Field

from mpcd.site.fields import Positive, Section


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
