"""Forecast demand from recorded demand."""

from collections.abc import Iterable, Mapping
from datetime import date, datetime, tzinfo
from typing import Any

from mpcd.api.inputs import SiteLike, Warn, check_count, log_warning, read_site, read_start
from mpcd.errors import InputError
from mpcd.site.fields import time_zone
from mpcd_adapters.files.recorded import DemandForecast as DemandForecast
from mpcd_adapters.files.recorded import forecast_history
from mpcd_adapters.files.sources import DateOrder, TablesLike, hints_of, sources_of

_MOST_HOURS = 24 * 28


def forecast_demand(
    history: TablesLike,
    *,
    start: datetime | str | None = None,
    hours: int = 24,
    timezone: tzinfo | str | None = None,
    holidays: Iterable[date | str] | str = (),
    site: SiteLike | None = None,
    date_order: DateOrder | None = None,
    good_quality: Iterable[object] | str = (),
    rename: Mapping[Any, str] | Iterable[str] = (),
    warn: Warn = log_warning,
) -> DemandForecast:
    """Forecast each column of a history, from `start` or else from its end.

    Only the rows before `start` are used. `holidays` count as Sundays. A `site` gives its time zone
    and holidays. `plan` takes the result as its `forecast`.
    """
    check_count("hours", hours, 1, _MOST_HOURS)
    zone, days = _calendar(site, timezone, holidays)
    begins = None if start is None else read_start(start)
    if start == "now" and begins:
        begins = begins.astimezone(zone)
    hints = hints_of(date_order, good_quality, rename)
    found = forecast_history(sources_of(history), begins, hours, zone, days, hints)
    for warning in found.warnings:
        warn(warning)
    return found


def _calendar(
    given: SiteLike | None, timezone: tzinfo | str | None, holidays: Iterable[date | str] | str
) -> tuple[tzinfo | None, frozenset[date]]:
    site = None if given is None else read_site(given)
    zone: tzinfo | None = site.horizon.tz if site else None
    days = set(site.control.holidays if site else ())
    try:
        if timezone:
            zone = time_zone(timezone) if isinstance(timezone, str) else timezone
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    for day in holidays.replace(",", " ").split() if isinstance(holidays, str) else holidays:
        try:
            days.add(day.date() if isinstance(day, datetime) else date.fromisoformat(str(day)))
        except ValueError:
            raise InputError(f"--holidays {day}: write dates such as 2026-12-25.") from None
    return zone, frozenset(days)
