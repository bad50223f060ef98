"""The span of time that a report or a chart covers."""

import re
from datetime import UTC, date, datetime, time, timedelta

from dateutil.relativedelta import relativedelta

from mpcd.errors import InputError
from mpcd.reports.formatting import parse_time
from mpcd.reports.status import Status

LENGTHS = {
    "day": relativedelta(days=1),
    "week": relativedelta(weeks=1),
    "month": relativedelta(months=1),
}


def span_of(
    status: Status, period: str | None, since: str | None = None, until: str | None = None
) -> tuple[datetime, datetime]:
    """A length runs on from `since`, or else up to `until` or the daemon's last sign of life."""
    start, end = (parse_time(text, status.zone, status.time) for text in (since, until))
    period = (period or "").strip().lower()
    if period and ((start and end) or ((start or end) and period not in LENGTHS)):
        raise InputError("the period and the times say too much. Drop one of them.")
    try:
        if period and period not in LENGTHS:
            day, period = _first_day(period)
            start = datetime.combine(day, time(), status.zone)
        if start and period:
            end = start.astimezone(status.zone) + LENGTHS[period]
        end = end or status.last_heard
        start = start or end.astimezone(status.zone) - LENGTHS[period or "month"]
        start, end = start.astimezone(UTC), end.astimezone(UTC)
    except (ValueError, OverflowError):
        forms = "Write day, week or month, or one such as 2026-06-01, 2026-W23 or 2026-06."
        raise InputError(f"'{period or since or until}' is not a period. {forms}") from None
    if until and end - start <= timedelta(0):
        raise InputError("the period ends before it begins. Check its times.")
    return start, max(start, end)


def _first_day(period: str) -> tuple[date, str]:
    if week := re.fullmatch(r"(\d{4})-?w(\d\d?)", period):
        return date.fromisocalendar(int(week[1]), int(week[2]), 1), "week"
    if month := re.fullmatch(r"(\d{4})-(\d\d?)", period):
        return date(int(month[1]), int(month[2]), 1), "month"
    return date.fromisoformat(period), "day"
