"""Acknowledge an alarm, add a note to it, or shelve it. None of these changes control."""

from dataclasses import replace
from datetime import timedelta

from mpcd.errors import InputError
from mpcd.records.operation.actions import Person, find_shelf, new_action
from mpcd.records.operation.responses import response_to
from mpcd.reports.operation.alarms import ListedAlarm, find_alarm
from mpcd.reports.operation.typed import read_end, read_line, read_person, read_required
from mpcd.reports.status import status_of
from mpcd.runlog import operator
from mpcd.runlog.operations import shelvings_of
from mpcd.runlog.reader import LogReader

LONGEST_SHELF = timedelta(days=30)
"""A shelf is for a time: an alarm that is a nuisance for longer needs its cause mended."""


def acknowledge(
    reader: LogReader, site: str | None, start_of_id: str, person: Person, note: str
) -> list[ListedAlarm]:
    """Acknowledge an alarm, and those that have followed from it. Return them.

    If somebody else was first, the note is still kept.
    """
    person, note = read_person(person), read_line(note, "the note")
    first, *following = find_alarm(reader, site, start_of_id)
    now = status_of(reader, first.site).time
    done = {
        alarm.id
        for alarm in (first, *following)
        if operator.acknowledge(
            reader.address, alarm.id, now, person.name, note, person.identified_by
        )
    }
    group = find_alarm(reader, site, first.id)
    if done:
        return [alarm for alarm in group if alarm.id in done]
    if not group[0].acknowledged:
        raise InputError("the daemon is still indexing older runs. Try again in a minute.")
    if not note:
        raise InputError(f"{group[0].acknowledged_by} has already acknowledged this alarm.")
    return add_note(reader, site, first.id, person, note)


def add_note(
    reader: LogReader, site: str | None, start_of_id: str, person: Person, note: str
) -> list[ListedAlarm]:
    person, note = read_person(person), read_required(note, "a note")
    alarm = find_alarm(reader, site, start_of_id)[0]
    now = status_of(reader, alarm.site).time
    operator.add_action(reader.address, new_action("note", alarm, now, person, note))
    return find_alarm(reader, site, alarm.id)[:1]


def shelve(
    reader: LogReader, site: str | None, start_of_id: str, person: Person, reason: str, end: str
) -> list[ListedAlarm]:
    """Keep an alarm from the banner, the notifications and the priority tag, until `end`."""
    alarm = find_alarm(reader, site, start_of_id)[0]
    if not response_to(alarm.code).may_shelve:
        raise InputError(
            f"'{alarm.headline}' guards customers' supply, so it cannot be shelved. Acknowledge "
            "it; or, if the logger is wrong, take that out of service."
        )
    person, reason = read_person(person), read_required(reason, "a reason")
    status = status_of(reader, alarm.site)
    until = read_end(end, status, status.time, LONGEST_SHELF)
    _end_shelves(reader, alarm, person, reason="Replaced by a new shelf")
    action = new_action("shelve", alarm, status.time, person, reason)
    operator.add_action(
        reader.address, replace(action, code=alarm.code, place=alarm.place, until=until)
    )
    return find_alarm(reader, site, alarm.id)[:1]


def unshelve(
    reader: LogReader, site: str | None, start_of_id: str, person: Person
) -> list[ListedAlarm]:
    alarm = find_alarm(reader, site, start_of_id)[0]
    if not alarm.shelved_until or alarm.shelved_until <= status_of(reader, alarm.site).time:
        raise InputError(f"'{alarm.headline}' is not shelved.")
    _end_shelves(reader, alarm, read_person(person))
    return find_alarm(reader, site, alarm.id)[:1]


def _end_shelves(reader: LogReader, alarm: ListedAlarm, person: Person, reason: str = "") -> None:
    now = status_of(reader, alarm.site).time
    if shelf := find_shelf(alarm, shelvings_of(reader, {alarm.site: now}), now):
        ending = new_action("unshelve", alarm, now, person, reason)
        operator.add_action(
            reader.address,
            replace(
                ending, subject=shelf.subject, code=shelf.code, place=shelf.place, until=shelf.until
            ),
        )
