"""The alarm history as an operator reads it: each cause, with what followed from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.errors import InputError, suggestion
from mpcd.records import alarms as alarm_codes
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.responses import IN_THE_FIELD, PRIORITIES, response_to, urgency
from mpcd.reports.status import Status
from mpcd.reports.units import Units
from mpcd.runlog.operations import episodes_of
from mpcd.runlog.reader import Filter, LogReader, NotFound

COLUMNS = (
    *("id", "site", "code", "priority", "place", "raised", "cleared", "value", "unit", "message"),
    *("action", "cause", "acknowledged", "acknowledged_by", "note"),
)
RECENT = timedelta(days=7)
"""How long a cleared alarm asks to be acknowledged: past any weekend or holiday."""
_NAMED_WITHIN = timedelta(minutes=45)
"""How long after its first effect a cause may be raised: three readings of a slow logger."""
_MOST_OLDER_RUNS = 200
"""Of revision 0001. A page that refreshes itself cannot wait for more to be unpacked."""
_CODES = [code for name, code in vars(alarm_codes).items() if name.isupper() and type(code) is str]


@dataclass(frozen=True)
class ListedAlarm(Episode):
    priority: str = ""
    unit: str | None = None
    action: str = ""
    cause: str | None = None
    """The id of the alarm that it follows from."""

    def worst(self, units: Units) -> str:
        if self.value is None or self.unit is None:
            return ""
        return units.in_place_of(self.unit).text(self.value, 1)

    def seconds(self, now: datetime) -> float:
        return max(((self.cleared or now) - self.raised).total_seconds(), 0)


def alarms_of(reader: LogReader, wanted: Filter) -> list[ListedAlarm]:
    """List the alarms that were open at any time in the span, newest first."""
    return listed(episodes_of(reader, wanted))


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


def needing_attention(reader: LogReader, status: Status) -> list[list[ListedAlarm]]:
    """Group those that are open, or recent and not acknowledged: open first, then by priority."""

    def rank(group: list[ListedAlarm]) -> tuple[bool, int]:
        return all(one.cleared for one in group), min(urgency(one.code) for one in group)

    wanted = Filter(status.site, since=status.last_heard - RECENT)
    episodes = _as_they_stand(episodes_of(reader, wanted, most_older=_MOST_OLDER_RUNS), status)
    waiting = (one for one in listed(episodes) if not (one.cleared and one.acknowledged))
    return sorted(grouped(waiting), key=rank)


def _as_they_stand(episodes: Sequence[Episode], status: Status) -> list[Episode]:
    """Give open episodes their present words. One that the history lacks so far has no id."""
    found, unmatched = [], list(status.alarms)
    for episode in episodes:
        same = (a for a in unmatched if a.code == episode.code and not episode.cleared)
        if alarm := min(same, key=lambda alarm: alarm.place != episode.place, default=None):
            unmatched.remove(alarm)
        found.append(replace(episode, message=alarm.message) if alarm else episode)
    return found + [
        Episode("", status.site, a.code, status.last_heard, None, a.place, a.value, a.message)
        for a in unmatched
    ]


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
