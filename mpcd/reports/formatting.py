"""Times, amounts and reasons as an operator reads them, in the terminal and in the browser."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, get_args
from zoneinfo import ZoneInfo

from mpcd.errors import InputError, suggestion
from mpcd.records.limits import LIMITS, breach_clause
from mpcd.records.operation.readings import sensor_name as sensor_name
from mpcd.records.plan import SetpointReason, Violation
from mpcd.records.run import Handover, Input, Outcome
from mpcd.records.schedule import Series
from mpcd.reports.units import Units

OUTCOMES: tuple[str, ...] = get_args(Outcome)

_HOLDS = {
    **{key: limit.hold for key, limit in LIMITS.items()},
    "min_setpoint_m": "at its lowest setpoint",
    "max_setpoint_m": "at its highest setpoint",
    "max_move_m": "held by its largest move per step",
    "shut": "shut, as another source holds the pressure up",
    "disabled": "disabled by an operator",
    "tank": "held by the level of tank {element}",
    "check": "raised until the plan passed its check in EPANET",
    "no_control": "as in the model, since no better setpoint was found",
    "cleaning": "set for self-cleaning",
    "optimum": "no limit binds, and lower would gain nothing",
}
_STAND_INS = {"last good": "; the last good value stood in", "model": "; the model stood in"}
_WORTH_SAYING_M = 0.05
"""Less would be shown as 0.0 m."""
_SECONDS = {"m": 60, "h": 3600, "d": 86400, "w": 604800}


def hold_text(hold: SetpointReason) -> str:
    in_pipe = hold.limit in LIMITS and LIMITS[hold.limit].element == "pipe"
    place = f" {'in pipe' if in_pipe else 'at junction'} {hold.element}" if hold.element else ""
    template = _HOLDS.get(hold.limit, "held by {limit}{place}")
    return template.format(limit=hold.limit, element=hold.element or "", place=place).strip()


def pressure_cost_texts(by_margins_m: float, by_past_m: float, units: Units) -> list[str]:
    """Say what keeps a plan's pressure higher than its limits alone would."""
    texts = []
    if by_margins_m >= _WORTH_SAYING_M:
        texts.append(
            "Margins for errors in the forecast and the model hold the average pressure up by "
            f"about {units.pressure(by_margins_m, 1)}. They shrink as readings come in."
        )
    if by_past_m >= _WORTH_SAYING_M:
        texts.append(
            "The last 24 hours count towards the pressure range, which holds the average pressure "
            f"up by about {units.pressure(by_past_m, 1)}."
        )
    return texts


def violation_text(violation: Violation) -> str:
    amount = f"{violation.amount:.2f}" if violation.amount >= 0.01 else f"{violation.amount:.1g}"
    text = breach_clause(violation.limit, violation.element, amount)
    return text[0].upper() + text[1:] if violation.limit in LIMITS else text


def handover_text(handover: Handover | None, mode: str) -> str:
    if handover is None:
        return f"Nothing was written{' (shadow mode)' if mode == 'shadow' else ''}."
    if handover.problem:
        return f"The handover failed: {handover.problem.rstrip('.')}."
    if mode == "advisory":
        return "The plan was written to the advisory tags."
    verb = "acknowledged" if handover.acknowledged else "did not acknowledge"
    return f"The plant {verb} sequence {handover.sequence}."


def quality_text(read: Input) -> str:
    if read.problem is None:
        return read.quality
    return f"{read.problem.removeprefix('has quality ')}{_STAND_INS.get(read.used, '')}"


def value_text(tag: str, value: Series | None, units: Units) -> str:
    """Give a tag's value with its unit, and an array as its span."""
    if not value:
        return "none"
    if tag.endswith(".enabled"):
        return "yes" if value[0] else "no"
    unit, least, most = units.of_tag(tag), min(value), max(value)
    if least < most:
        return (
            f"{unit.number(least)} to {unit.text(most)}" if unit else f"{least:.2f} to {most:.2f}"
        )
    return unit.text(least) if unit else f"{least:.12g}"


def duration_text(seconds: float) -> str:
    for unit, size, upto in (("s", 1, 90), ("min", 60, 120), ("h", 3600, 48)):
        if abs(seconds) < size * upto:
            return f"{abs(seconds) / size:.0f} {unit}"
    return f"{abs(seconds) / 86400:.0f} days"


def relative_text(time: datetime, now: datetime) -> str:
    seconds = (time - now).total_seconds()
    return f"in {duration_text(seconds)}" if seconds > 0 else f"{duration_text(seconds)} ago"


def time_text(time: datetime, zone: tzinfo) -> str:
    return f"{time.astimezone(zone):%Y-%m-%d %H:%M %Z}"


def clock_text(time: datetime, zone: tzinfo, today: datetime | None = None) -> str:
    """Give the time of day, with the weekday unless it is `today`'s."""
    local = time.astimezone(zone)
    same_day = today is not None and today.astimezone(zone).date() == local.date()
    return f"{local:%H:%M %Z}" if same_day else f"{local:%a %H:%M %Z}"


def zone_of(settings: dict[str, Any]) -> ZoneInfo:
    return ZoneInfo(settings.get("horizon", {}).get("timezone", "UTC"))


def parse_duration(text: str) -> timedelta | None:
    """Read a length of time such as `6h` or `90 min`. Return None for anything else."""
    found = re.fullmatch(
        r"(\d+(?:\.\d+)?) ?(m|min|minutes?|h|hours?|d|days?|w|weeks?)", text.strip()
    )
    return timedelta(seconds=float(found[1]) * _SECONDS[found[2][0]]) if found else None


def parse_time(text: str | None, zone: tzinfo, now: datetime) -> datetime | None:
    """Read an ISO 8601 date or time, in `zone` unless it has an offset, or an age such as `6h`."""
    if not (text := (text or "").strip()):
        return None
    try:
        if (age := parse_duration(text)) is not None:
            return now - age
        time = datetime.fromisoformat(text)
        return (time if time.tzinfo else time.replace(tzinfo=zone)).astimezone(UTC)
    except (ValueError, OverflowError):
        forms = "Write 2026-06-01, 2026-06-01T07:00, or an age such as 30m, 6h or 7d."
        raise InputError(f"'{text}' is not a time. {forms}") from None


def parse_outcomes(texts: list[str]) -> tuple[str, ...]:
    outcomes = tuple(part.strip() for text in texts for part in text.split(",") if part.strip())
    for outcome in outcomes:
        if outcome not in OUTCOMES:
            remedy = suggestion(outcome, OUTCOMES, f"The outcomes are {', '.join(OUTCOMES)}.")
            raise InputError(f"no outcome is called '{outcome}'. {remedy}")
    return outcomes
