"""Read what an operator has typed, in the same way for the terminal, the console and the API."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.errors import InputError, suggestion
from mpcd.records.operation.actions import Person
from mpcd.reports.formatting import parse_duration, parse_time, time_text
from mpcd.reports.status import Status
from mpcd.reports.units import Unit, Units
from mpcd.units import LITRES_A_SECOND_IN, METRES_IN, find_unit

MOST_CHARACTERS = 500
_HIGHEST_M = 250
"""Above any distribution main's rating, so a higher figure is in the wrong unit."""


def read_end(text: str, status: Status, start: datetime, longest: timedelta) -> datetime:
    if not text.strip():
        raise InputError("it must end by itself. Say when, such as 2h or 18:00.")
    end = read_time(text, status, start)
    if end <= start:
        raise InputError(f"it would end at {time_text(end, status.zone)}, before it has begun.")
    if end - start > longest:
        remedy = "For longer, change the site file."
        raise InputError(f"it may last {longest.days} days at most. {remedy}")
    return end


def read_time(text: str, status: Status, after: datetime) -> datetime:
    """Read a length of time from `after`, the next such time of day, or a date and time."""
    try:
        if (length := parse_duration(text)) is not None:
            return after + length
        if clock := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", text.strip()):
            time = after.astimezone(status.zone)
            time = time.replace(hour=int(clock[1]), minute=int(clock[2]), second=0, microsecond=0)
            # Within its own minute, a time means now and not tomorrow.
            passed = time.timestamp() + 60 <= after.timestamp()
            return (time + timedelta(days=passed)).astimezone(after.tzinfo)
        return parse_time(text, status.zone, after) or after
    except (InputError, OverflowError):
        forms = "Write 18:00, 2026-06-01T07:00, or a length such as 30m, 6h or 2d."
        raise InputError(f"'{text}' is not a time. {forms}") from None


def read_pressure_m(text: str, units: Units) -> float:
    pressure_m = _amount(text, units.pressure_unit, METRES_IN)
    if pressure_m is None:
        usual = units.pressure_unit.name
        raise InputError(f"give a pressure: a number in {usual}, or one such as 2.5bar or 35psi.")
    if pressure_m > _HIGHEST_M:
        raise InputError(
            f"{units.pressure(pressure_m, 0)} is more than a main can take. Check the unit."
        )
    return pressure_m


def read_flow_l_s(text: str, units: Units) -> float:
    if not (flow_l_s := _amount(text, units.flow_unit, LITRES_A_SECOND_IN)):
        usual = units.flow_unit.name
        raise InputError(f"give a flow over 0: a number in {usual}, or one such as 72m3/h.")
    return flow_l_s


def _amount(text: str, usual: Unit, sizes: dict[str, float]) -> float | None:
    """Read a number in the site's unit, or with a unit of its own. `1,200` is too ambiguous."""
    found = re.fullmatch(r"(\d{1,9}(?:\.\d*)?|\d{1,9},\d\d?) ?([A-Za-z].*)?", text.strip())
    if not found or not (unit := find_unit(found[2] or usual.name, sizes)):
        return None
    return round(float(found[1].replace(",", ".")) * sizes[unit], 3)


def read_person(person: Person) -> Person:
    return replace(person, name=read_required(person.name, "your name"))


def read_choice(name: str, known: Collection[str], what: str) -> str:
    if name not in known:
        choices = f"Choose from {', '.join(known)}." if len(known) <= 12 else "Check the model."
        problem = f"the site has no {what} '{name}'" if name else f"name the {what}"
        raise InputError(f"{problem}. {suggestion(name, known, choices)}")
    return name


def read_required(text: str, what: str) -> str:
    if not (text := read_line(text, what)):
        raise InputError(f"give {what}, for the record.")
    return text


def read_line(text: str, what: str) -> str:
    text = " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{what} may have {MOST_CHARACTERS} characters at most.")
    return text
