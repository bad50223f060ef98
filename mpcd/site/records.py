"""The sections for the run log and the console."""

from mpcd.site.fields import Positive, Section


class Log(Section):
    """The run log."""

    url: str = "runs.sqlite"
    """A SQLite file, or a `postgresql://` URL."""
    retention_days: Positive | None = None
    """Older runs are deleted; none are if absent."""


class Console(Section):
    """The operator's web pages."""
