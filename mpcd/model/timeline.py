"""Time is UTC. Local time serves only for demand patterns and cleaning windows."""

from datetime import UTC, datetime, time, timedelta

import numpy as np

from mpcd.arrays import Bools
from mpcd.model.site_model import SiteModel
from mpcd.site.fields import WEEKDAYS
from mpcd.site.schema import Site

# A model has no date, so its time zero falls in this week, which begins on a Monday.
_REFERENCE_WEEK = datetime(2001, 1, 1, tzinfo=UTC)


def time_zero(model: SiteModel) -> datetime:
    """Return the instant that stands for the model's time zero."""
    return _local_zero(model).astimezone(UTC)


def model_seconds(model: SiteModel, instant: datetime) -> int:
    """Return the model's time, which follows the local clock, jumps included."""
    # Python subtracts two times of the same zone by their clock faces.
    return int((instant.astimezone(model.site.horizon.tz) - _local_zero(model)).total_seconds())


def _local_zero(model: SiteModel) -> datetime:
    site = model.site
    into_week = timedelta(WEEKDAYS.index(site.network.starts_on), model.patterns.clock_s)
    return (_REFERENCE_WEEK + into_week).replace(tzinfo=site.horizon.tz)


def step_start(site: Site, instant: datetime) -> datetime:
    """Return the last step boundary. Boundaries follow local standard time, all year."""
    local = instant.astimezone(site.horizon.tz)
    offset = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
    into_step = (instant + offset - _REFERENCE_WEEK) % timedelta(seconds=site.horizon.step_s)
    return instant.astimezone(UTC) - into_step


def step_index(site: Site, start: datetime, instant: datetime) -> int:
    """Return the step that holds the instant, counted from the one that begins at `start`."""
    return int((instant - start).total_seconds() // site.horizon.step_s)


def step_times(site: Site, start: datetime, steps: int) -> list[datetime]:
    return [
        start.astimezone(UTC) + timedelta(seconds=k * site.horizon.step_s) for k in range(steps)
    ]


def cleaning_steps(site: Site, start: datetime, steps: int) -> Bools:
    """Mark the steps that begin inside a cleaning window."""
    local = [instant.astimezone(site.horizon.tz) for instant in step_times(site, start, steps)]
    minute = np.array([1440 * instant.weekday() + _minute(instant.time()) for instant in local])
    inside = np.zeros(steps, dtype=bool)
    for window in site.cleaning.windows if site.cleaning else ():
        opens, closes = map(_minute, window.window)
        for day in window.days or WEEKDAYS:
            since_opening = (minute - 1440 * WEEKDAYS.index(day) - opens) % (7 * 1440)
            inside |= since_opening < (closes - opens) % 1440
    return inside


def _minute(clock: time) -> int:
    return 60 * clock.hour + clock.minute
