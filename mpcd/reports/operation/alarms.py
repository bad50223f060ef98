"""The alarm history as an operator reads it: each cause, with what followed from it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.errors import InputError, suggestion
from mpcd.records import alarms as alarm_codes
from mpcd.records.operation.actions import find_shelf
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.responses import (
    IN_THE_FIELD,
    PRIORITIES,
    headline_of,
    response_to,
    urgency,
)
from mpcd.reports.status import brief_statuses
from mpcd.reports.units import Units
from mpcd.runlog.operations import episodes_of, notes_of, shelvings_of
from mpcd.runlog.reader import Filter, LogReader, NotFound

COLUMNS = (
    *("id", "site", "code", "priority", "place", "raised", "cleared", "value", "unit", "message"),
    *("action", "cause", "acknowledged", "acknowledged_by", "note"),
    *("headline", "shelved_until", "shelved_by"),
)
_NAMED_WITHIN = timedelta(minutes=45)
"""How long after its first effect a cause may be raised: three readings of a slow logger."""
_CODES = [code for name, code in vars(alarm_codes).items() if name.isupper() and type(code) is str]


@dataclass(frozen=True)
class AlarmNote:
    time: datetime
    name: str
    text: str


@dataclass(frozen=True)
class ListedAlarm(Episode):
    priority: str = ""
    unit: str | None = None
    action: str = ""
    cause: str | None = None
    """The id of the alarm that it follows from."""
    headline: str = ""
    shelved_until: datetime | None = None
    shelved_by: str | None = None
    notes: tuple[AlarmNote, ...] = ()
    """Oldest first, with the acknowledgement's."""

    @property
    def is_waiting(self) -> bool:
        """Whether it still asks for an operator."""
        return not (self.acknowledged or self.shelved_until)

    def worst(self, units: Units) -> str:
        if self.value is None or self.unit is None:
            return ""
        return units.in_place_of(self.unit).text(self.value, 1)

    def seconds(self, now: datetime) -> float:
        return max(((self.cleared or now) - self.raised).total_seconds(), 0)


def alarms_of(reader: LogReader, wanted: Filter) -> list[ListedAlarm]:
    """List the alarms that were open at any time in the span, newest first."""
    found = listed(episodes_of(reader, wanted))
    sites = {alarm.site for alarm in found}
    times = {site: one.time for site, one in brief_statuses(reader).items() if site in sites}
    return with_actions(reader, found, times)


def with_actions(
    reader: LogReader, alarms: Sequence[ListedAlarm], times: Mapping[str, datetime]
) -> list[ListedAlarm]:
    """Add each alarm's notes, and its shelf at its site's present time."""
    notes, shelvings = defaultdict(list), defaultdict(list)
    for note in notes_of(reader, {alarm.id for alarm in alarms}):
        notes[note.subject].append(AlarmNote(note.time, note.name, note.text))
    since = dict(times)
    for alarm in alarms:
        since[alarm.site] = min(since[alarm.site], alarm.cleared or since[alarm.site])
    for action in shelvings_of(reader, since) if alarms else ():
        shelvings[action.site].append(action)

    def completed(alarm: ListedAlarm) -> ListedAlarm:
        own = notes.get(alarm.id, [])
        if alarm.note and alarm.acknowledged:
            own = [AlarmNote(alarm.acknowledged, alarm.acknowledged_by or "", alarm.note), *own]
        if own:
            alarm = replace(alarm, notes=tuple(sorted(own, key=lambda note: note.time)))
        shelved = shelvings.get(alarm.site)
        if shelved and (shelf := find_shelf(alarm, shelved, times[alarm.site])):
            return replace(alarm, shelved_until=shelf.until, shelved_by=shelf.name)
        return alarm

    return [completed(alarm) for alarm in alarms]


def listed(episodes: Sequence[Episode]) -> list[ListedAlarm]:
    found, recent = [], list[Episode]()
    in_order = sorted(episodes, key=lambda episode: episode.raised)
    begun = 0
    for episode in in_order:
        while begun < len(in_order) and in_order[begun].raised <= episode.raised + _NAMED_WITHIN:
            recent.append(in_order[begun])
            begun += 1
        recent = [one for one in recent if one.cleared is None or one.cleared >= episode.raised]
        response = response_to(episode.code)
        causes = (
            other.id
            for code in response.causes
            for other in recent
            if (other.code, other.site) == (code, episode.site)
            and (other.cleared is None or other.cleared > episode.raised)
            and (code in IN_THE_FIELD or episode.cleared is None or other.raised < episode.cleared)
        )
        found.append(
            ListedAlarm(
                **vars(episode),
                priority=response.priority,
                unit=response.unit,
                action=response.action,
                cause=next(causes, None),
                headline=headline_of(episode.code, episode.place),
            )
        )
    return _with_first_causes(found)[::-1]


def _with_first_causes(alarms: list[ListedAlarm]) -> list[ListedAlarm]:
    cause_of = {alarm.id: alarm.cause for alarm in alarms}

    def first(cause: str | None) -> str | None:
        return first(cause_of[cause]) or cause if cause else None

    return [replace(one, cause=first(one.cause)) if one.cause else one for one in alarms]


def grouped(alarms: Iterable[ListedAlarm]) -> list[list[ListedAlarm]]:
    """Put each alarm after its cause, if that is among them. The groups keep their order."""
    alarms = list(alarms)
    ids = {alarm.id for alarm in alarms if alarm.id}
    groups = {alarm.id or alarm: [alarm] for alarm in alarms if alarm.cause not in ids}
    for alarm in sorted(alarms, key=lambda alarm: (urgency(alarm.code), alarm.raised)):
        if alarm.cause and alarm.cause in groups:
            groups[alarm.cause].append(alarm)
    return list(groups.values())


def narrowed(
    alarms: Iterable[ListedAlarm],
    codes: Sequence[str] = (),
    priorities: Sequence[str] = (),
    *,
    only_open: bool = False,
    only_unacknowledged: bool = False,
) -> list[ListedAlarm]:
    codes = _choices(codes, _CODES, "alarm")
    priorities = _choices(priorities, PRIORITIES, "priority")
    return [
        alarm
        for alarm in alarms
        if (not codes or alarm.code in codes)
        and (not priorities or alarm.priority in priorities)
        and not (only_open and alarm.cleared)
        and not (only_unacknowledged and alarm.acknowledged)
    ]


def _choices(texts: Sequence[str], known: Sequence[str], what: str) -> list[str]:
    chosen = [part.strip() for text in texts for part in text.split(",") if part.strip()]
    for name in chosen:
        if name not in known:
            remedy = suggestion(name, known, f"Choose from {', '.join(known)}.")
            raise InputError(f"no {what} is called '{name}'. {remedy}")
    return chosen


def find_alarm(reader: LogReader, site: str | None, start_of_id: str) -> list[ListedAlarm]:
    """Return the alarm, and then those that follow from it."""
    wanted = start_of_id.lower()
    found = [e for e in episodes_of(reader, Filter(site), id_start=wanted) if wanted]
    if not found:
        raise NotFound(f"no alarm has the id '{start_of_id}'. `mpcd alarms` gives the ids.")
    if len(found) > 1:
        raise NotFound(f"several alarms have ids that begin '{start_of_id}'. Give more of it.")
    (one,) = found
    until = one.cleared and one.cleared + _NAMED_WITHIN
    around = alarms_of(reader, Filter(one.site, one.raised - _NAMED_WITHIN, until))
    alarm = next(other for other in around if other.id == one.id)
    return [alarm, *(other for other in around[::-1] if other.cause == one.id)]
