"""Set and end overrides and answers, checked in the same way wherever they come from."""

import math
import secrets
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.errors import InputError
from mpcd.records import tags
from mpcd.records.actuators import KINDS, PCV
from mpcd.records.operation.actions import Person
from mpcd.records.operation.overrides import ANSWER_KINDS, OVERRIDE_KINDS, TimedOverride, title_of
from mpcd.records.operation.readings import sensor_id
from mpcd.reports.formatting import time_text
from mpcd.reports.operation.typed import (
    read_choice,
    read_end,
    read_flow_l_s,
    read_person,
    read_pressure_m,
    read_required,
    read_time,
)
from mpcd.reports.overrides import ListedOverride, as_listed
from mpcd.reports.status import Status, status_of
from mpcd.reports.units import Units
from mpcd.runlog import operator
from mpcd.runlog.operations import overrides_of
from mpcd.runlog.reader import Filter, LogReader, NotFound
from mpcd.runlog.snapshot import model_of, site_of
from mpcd.site.schema import Site

LONGEST = timedelta(days=92)
"""Whatever is needed for more than a season belongs in the site file."""
EVERY_KIND: tuple[str, ...] = (*OVERRIDE_KINDS, *ANSWER_KINDS)


class NeedsConfirmation(InputError):
    """The value is far beyond what the network can give, so it is likely to be a slip."""


@dataclass(frozen=True)
class OverrideRequest:
    """As an operator typed it."""

    kind: str
    element: str = ""
    pressure: str = ""
    start: str = ""
    end: str = ""
    """A time, or how long it lasts."""
    reason: str = ""
    flow: str = ""


def draft_override(reader: LogReader, status: Status, asked: OverrideRequest) -> TimedOverride:
    """Check all but the name and the reason, and store nothing."""
    if asked.kind not in EVERY_KIND:
        raise InputError(f"choose what to do: {', '.join(EVERY_KIND)}.")
    if status.last_run is None:
        raise InputError(f"{status.site} has no runs yet. Start `mpcd run`, and try again.")
    start = _start(status, asked.start)
    end = read_end(asked.end, status, start, LONGEST)
    element, pressure_m = _target(reader, status, status.last_run.fingerprint, asked)
    for other in status.overrides:
        if (other.kind, other.element) == ("hold", element) == (asked.kind, element) and (
            other.overlaps(start, end)
        ):
            until = time_text(other.end, status.zone)
            raise InputError(f"override {other.id} holds {element} until {until}. End it first.")
    return TimedOverride(
        *(secrets.token_hex(6), status.site, asked.kind, element, pressure_m),
        *(start, end, "", asked.reason, status.time),
        flow_l_s=read_flow_l_s(asked.flow, status.units) if asked.kind == "draw" else None,
    )


def set_override(
    reader: LogReader,
    status: Status,
    draft: TimedOverride,
    person: Person,
    *,
    confirmed: bool = False,
) -> ListedOverride:
    from mpcd.reports.operation.preview import find_excess  # It loads the hydraulics.

    person = read_person(person)
    new = replace(draft, name=person.name, reason=read_required(draft.reason, "a reason"))
    if not confirmed and (excess := find_excess(reader, status, new)):
        raise NeedsConfirmation(f"{status.units.sentence(excess)} Check the number.")
    operator.add_override(reader.address, new, person.identified_by)
    return as_listed(new, status.time)


def end_override(
    reader: LogReader, site: str | None, start_of_id: str, person: Person
) -> ListedOverride:
    wanted = start_of_id.lower()
    found = [one for one in overrides_of(reader, Filter(site)) if one.id.startswith(wanted)]
    if len(found) != 1 or not wanted:
        many = "several overrides have ids that begin" if found else "no override has the id"
        raise NotFound(f"{many} '{start_of_id}'. `mpcd override list` gives the ids.")
    person, (override,) = read_person(person), found
    status = status_of(reader, override.site)
    now = status.time
    if override.is_over(now) or not operator.cancel_override(
        reader.address, override.id, now, person.name, person.identified_by
    ):
        raise InputError(f"'{status.units.sentence(title_of(override))}' has already ended.")
    return as_listed(replace(override, cancelled=now, cancelled_by=person.name), now)


def sensor_tags(site: Site) -> list[str]:
    return [
        *(tags.logger_pressure(logger.junction) for logger in site.logger),
        *(tags.meter_flow(meter.link) for meter in site.meter),
    ]


def _start(status: Status, text: str) -> datetime:
    now = status.time
    return now if text.strip().lower() in ("", "now") else max(read_time(text, status, now), now)


def _target(
    reader: LogReader, status: Status, fingerprint: str, asked: OverrideRequest
) -> tuple[str | None, float | None]:
    site, element = site_of(reader.settings(fingerprint)), asked.element.strip(" \t")
    if asked.kind in ("raise", "not-a-burst", "repaired"):
        zones = [zone.name for zone in site.zones]
        zone = read_choice(element or (zones[0] if len(zones) == 1 else ""), zones, "zone")
        is_raised = asked.kind == "raise"
        return zone, _raised_minimum(site, asked.pressure, status.units) if is_raised else None
    if asked.kind == "out-of-service":
        return _sensor_tag(site, element), None
    if asked.kind == "draw":
        junctions = model_of(reader.snapshot(fingerprint)).junction_index
        return read_choice(element, junctions, "junction"), None
    if asked.kind == "hold":
        link = read_choice(element, [valve.link for valve in site.pcv], "PCV")
        return link, _held_setpoint(site, link, asked.pressure, status)
    if asked.kind == "shut":
        link = read_choice(element, model_of(reader.snapshot(fingerprint)).links, "link")
        if any(valve.link == link for valve in site.pcv):
            raise InputError(f"{link} is a PCV. Hold it, or clear its enable tag.")
        return link, None
    if not any(getattr(site, kind.name) for kind in KINDS if kind.quantity == "flow"):
        raise InputError(f"{site.name} has no flushing valves.")
    return None, None


def _sensor_tag(site: Site, text: str) -> str:
    """Take a tag, or a logger's junction or a meter's link if only one sensor has that ID."""
    known = sensor_tags(site)
    if not known:
        raise InputError(f"{site.name} has no loggers or meters.")
    known += [tag.name for tag in tags.equipment_tags(site) if tag.name == text]
    named = [tag for tag in known if text in (tag, sensor_id(tag))]
    if len(named) > 1:
        raise InputError(f"two sensors are at '{text}'. Give {' or '.join(named)}.")
    return named[0] if named else read_choice(text, [sensor_id(tag) for tag in known], "sensor")


def _raised_minimum(site: Site, text: str, units: Units) -> float:
    minimum_m = read_pressure_m(text, units)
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
        setpoint_m = read_pressure_m(text, units)
    setpoint_m = round(round(setpoint_m / valve.resolution_m) * valve.resolution_m, 6)
    if setpoint_m < valve.min_setpoint_m:
        raise InputError(f"{link} cannot go under {units.pressure(valve.min_setpoint_m, 1)}.")
    if setpoint_m > (valve.max_setpoint_m or math.inf):
        raise InputError(f"{link} cannot go over {units.pressure(valve.max_setpoint_m or 0, 1)}.")
    return setpoint_m
