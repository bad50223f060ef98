"""The terms that add up to a forecast, and how fast each may change.

Variances are multiples of that of one hour's noise, so the same ones suit any size of zone. They
were fitted to the hourly inflows of five Italian zones in 2021; docs/forecast.md has the method.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache

from mpcd.site.fields import WEEKDAYS

_SATURDAY, _SUNDAY = 5, 6
DAY_TYPES = ("workday", "weekend")


@dataclass(frozen=True)
class Calendar:
    zone: tzinfo
    holidays: frozenset[date] = frozenset()
    """They count as Sundays."""


@dataclass(frozen=True)
class TermKind:
    first_variance: float
    variance_per_hour: float = 0.0
    """How fast it wanders. A term of the calendar does so only in its own hours."""
    fades_in_hours: float = math.inf
    share_of_a_shift: float = 0.0
    """How much of a surprise that has lasted it may take up at once."""


LEVEL, HOURS, DAYS = "level", "hours", "days"
ALWAYS = {
    LEVEL: TermKind(25, 0.002),
    HOURS: TermKind(1.2, fades_in_hours=1.7, share_of_a_shift=0.25),
    DAYS: TermKind(0.13, fades_in_hours=50, share_of_a_shift=0.12),
}
"""The lasting level, and what the latest readings say about the next hours and days."""
_HOUR_OF_DAY = TermKind(50, 0.055)
HOUR_OF_DAY_TYPE = TermKind(15, 0.025)
_HOUR_OF_WEEK = TermKind(1.5, 0.0015)
_QUARTER_OF_DAY = TermKind(2, 0.1)


@lru_cache(maxsize=4096)  # every zone asks for the same steps, cycle after cycle
def calendar_terms(
    calendar: Calendar, seconds: float, hours: float
) -> tuple[tuple[str, TermKind, float], ...]:
    """Return the name, kind and weight of each term in a step that starts at these Unix seconds."""
    weights = defaultdict[tuple[str, TermKind], float](float)
    parts = math.ceil(hours)
    for part in range(parts):
        middle = datetime.fromtimestamp(
            seconds + 3600 * hours * (part + 0.5) / parts, calendar.zone
        )
        # An hour's term holds at its middle, and gives way linearly to its neighbours'.
        early = middle - timedelta(minutes=30)
        later = (early.minute + early.second / 60) / 60
        for time, weight in ((early, 1 - later), (early + timedelta(hours=1), later)):
            day = _SUNDAY if time.date() in calendar.holidays else time.weekday()
            day_type = DAY_TYPES[day >= _SATURDAY]
            weights[f"{time.hour:02}", _HOUR_OF_DAY] += weight / parts
            weights[f"{day_type} {time.hour:02}", HOUR_OF_DAY_TYPE] += weight / parts
            weights[f"{WEEKDAYS[day][:3]} {time.hour:02}", _HOUR_OF_WEEK] += weight / parts
        if hours < 1:
            weights[f"{middle.hour:02}:{middle.minute // 15 * 15:02}", _QUARTER_OF_DAY] = 1
    return tuple((name, kind, weight) for (name, kind), weight in weights.items() if weight)
