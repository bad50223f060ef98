"""What an operator may do, checked in the same way for the terminal and the console."""

import math
import re
import secrets
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.errors import InputError, suggestion
from mpcd.records.actuators import KINDS, PCV
from mpcd.records.operation.overrides import OVERRIDE_KINDS, TimedOverride, title_of
from mpcd.reports.formatting import parse_duration, parse_time, time_text
from mpcd.reports.operation.alarms import ListedAlarm, find_alarm
from mpcd.reports.overrides import ListedOverride, as_listed
from mpcd.reports.status import Status, status_of
from mpcd.reports.units import Units, pressure_units
from mpcd.runlog import operator
from mpcd.runlog.operations import overrides_of
from mpcd.runlog.reader import Filter, LogReader, NotFound
from mpcd.runlog.snapshot import model_of, site_of
from mpcd.site.schema import Site

LONGEST = timedelta(days=92)
"""Whatever is needed for more than a season belongs in the site file."""
MOST_CHARACTERS = 500
_HIGHEST_M = 250
"""Above any distribution main's rating, so a higher figure is in the wrong unit."""


@dataclass(frozen=True)
class OverrideRequest:
    """As an operator typed it."""

    kind: str
    element: str = ""
    pressure: str = ""
    start: str = ""
    end: str = ""
    """A time, or how long it lasts."""
    name: str = ""
    reason: str = ""


def set_override(reader: LogReader, status: Status, asked: OverrideRequest) -> ListedOverride:
    if asked.kind not in OVERRIDE_KINDS:
        raise InputError(f"choose what to do: {', '.join(OVERRIDE_KINDS)}.")
    if status.last_run is None:
        raise InputError(f"{status.site} has no runs yet. Start `mpcd run`, and try again.")
    start, end = _span(status, asked)
    element, pressure_m = _target(reader, status, status.last_run.fingerprint, asked)
    name, reason = _required(asked.name, "your name"), _required(asked.reason, "a reason")
    new = TimedOverride(
        *(secrets.token_hex(6), status.site, asked.kind, element, pressure_m),
        *(start, end, name, reason, status.time),
    )
    for other in status.overrides:
        if (other.kind, other.element) == ("hold", element) == (new.kind, new.element) and (
            other.overlaps(start, end)
        ):
            until = time_text(other.end, status.zone)
            raise InputError(f"override {other.id} holds {element} until {until}. End it first.")
    operator.add_override(reader.address, new)
    return as_listed(new, status.time)


def end_override(
    reader: LogReader, site: str | None, start_of_id: str, name: str
) -> ListedOverride:
    wanted = start_of_id.lower()
    found = [one for one in overrides_of(reader, Filter(site)) if one.id.startswith(wanted)]
    if len(found) != 1 or not wanted:
        many = "several overrides have ids that begin" if found else "no override has the id"
        raise NotFound(f"{many} '{start_of_id}'. `mpcd override list` gives the ids.")
    name, (override,) = _required(name, "your name"), found
    status = status_of(reader, override.site)
    now = status.time
    if override.is_over(now) or not operator.cancel_override(
        reader.address, override.id, now, name
    ):
        raise InputError(f"'{status.units.sentence(title_of(override))}' has already ended.")
    return as_listed(replace(override, cancelled=now, cancelled_by=name), now)


def acknowledge(
    reader: LogReader, site: str | None, start_of_id: str, name: str, note: str
) -> list[ListedAlarm]:
    """Acknowledge an alarm, and those that have followed from it. Return them."""
    name, note = _required(name, "your name"), _one_line(note, "the note")
    first, *following = find_alarm(reader, site, start_of_id)
    now = status_of(reader, first.site).time
    done = [
        replace(alarm, acknowledged=now, acknowledged_by=name, note=note or None)
        for alarm in (first, *following)
        if operator.acknowledge(reader.address, alarm.id, now, name, note)
    ]
    if not done:
        first = find_alarm(reader, site, first.id)[0]
        if first.acknowledged:
            raise InputError(f"{first.acknowledged_by} has already acknowledged this alarm.")
        raise InputError("the daemon is still indexing older runs. Try again in a minute.")
    return done


def _span(status: Status, asked: OverrideRequest) -> tuple[datetime, datetime]:
    now = status.time
    start = now if asked.start.strip().lower() in ("", "now") else _later(asked.start, status, now)
    start = max(start, now)
    if not asked.end.strip():
        raise InputError("every override ends by itself. Say when, such as 2h or 18:00.")
    end = _later(asked.end, status, start)
    if end <= start:
        raise InputError(f"it would end at {time_text(end, status.zone)}, before it has begun.")
    if end - start > LONGEST:
        remedy = "For longer, change the site file."
        raise InputError(f"an override lasts {LONGEST.days} days at most. {remedy}")
    return start, end


def _later(text: str, status: Status, after: datetime) -> datetime:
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


def _target(
    reader: LogReader, status: Status, fingerprint: str, asked: OverrideRequest
) -> tuple[str | None, float | None]:
    site, element = site_of(reader.settings(fingerprint)), asked.element.strip(" \t")
    if asked.kind == "raise":
        zones = [zone.name for zone in site.zones]
        zone = _known(element or (zones[0] if len(zones) == 1 else ""), zones, "zone")
        return zone, _raised_minimum(site, asked.pressure, status.units)
    if asked.kind == "hold":
        link = _known(element, [valve.link for valve in site.pcv], "PCV")
        return link, _held_setpoint(site, link, asked.pressure, status)
    if asked.kind == "shut":
        link = _known(element, model_of(reader.snapshot(fingerprint)).links, "link")
        if any(valve.link == link for valve in site.pcv):
            raise InputError(f"{link} is a PCV. Hold it, or clear its enable tag.")
        return link, None
    if not any(getattr(site, kind.name) for kind in KINDS if kind.quantity == "flow"):
        raise InputError(f"{site.name} has no flushing valves.")
    return None, None


def _raised_minimum(site: Site, text: str, units: Units) -> float:
    minimum_m = _pressure_m(text, units)
    if minimum_m <= site.limits.min_pressure_m:
        usual = units.pressure(site.limits.min_pressure_m, 1)
        raise InputError(f"an override can only raise the minimum. Give more than {usual}.")
    return minimum_m


def _held_setpoint(site: Site, link: str, text: str, status: Status) -> float:
    valve, units = next(valve for valve in site.pcv if valve.link == link), status.units
    present = next((v for v in status.valves if (v.kind, v.id) == (PCV.name, link)), None)
    if present and not text.strip():
        setpoint_m = present.now if present.in_force is None else present.in_force
    else:
        setpoint_m = _pressure_m(text, units)
    setpoint_m = round(round(setpoint_m / valve.resolution_m) * valve.resolution_m, 6)
    if setpoint_m < valve.min_setpoint_m:
        raise InputError(f"{link} cannot go under {units.pressure(valve.min_setpoint_m, 1)}.")
    if setpoint_m > (valve.max_setpoint_m or math.inf):
        raise InputError(f"{link} cannot go over {units.pressure(valve.max_setpoint_m or 0, 1)}.")
    return setpoint_m


def _pressure_m(text: str, units: Units) -> float:
    """Read a number in the site's unit, or with a unit of its own."""
    found = re.fullmatch(r"(\d+(?:\.\d*)?|\d+,\d\d?) ?([a-z]*)", text.strip().lower())
    unit = found and (pressure_units().get(found[2]) if found[2] else units.pressure_unit)
    if not found or not unit:
        usual = units.pressure_unit.name
        raise InputError(f"give a pressure: a number in {usual}, or one such as 2.5bar or 35psi.")
    pressure_m = float(found[1].replace(",", ".")) / unit.factor
    if pressure_m > _HIGHEST_M:
        raise InputError(f"{found[1]} {unit.name} is more than a main can take. Check the unit.")
    return round(pressure_m, 3)


def _known(name: str, known: Collection[str], what: str) -> str:
    if name not in known:
        choices = f"Choose from {', '.join(known)}." if len(known) <= 12 else "Check the model."
        problem = f"the site has no {what} '{name}'" if name else f"name the {what}"
        raise InputError(f"{problem}. {suggestion(name, known, choices)}")
    return name


def _required(text: str, what: str) -> str:
    if not (text := _one_line(text, what)):
        raise InputError(f"give {what}, for the record.")
    return text


def _one_line(text: str, what: str) -> str:
    text = " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).split())
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{what} may have {MOST_CHARACTERS} characters at most.")
    return text
