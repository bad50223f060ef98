"""The alarms that need an operator, the worst first: for one site, or for all of a log's."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.responses import urgency
from mpcd.reports.operation.alarms import ListedAlarm, grouped, listed, with_actions
from mpcd.reports.status import Status
from mpcd.runlog.operations import episodes_of, recent_episodes
from mpcd.runlog.reader import Filter, LogReader

AlarmGroup = list[ListedAlarm]
"""An alarm, and then those that followed from it."""

RECENT = timedelta(days=7)
"""How long a cleared alarm asks to be acknowledged: past any weekend or holiday."""
_MOST_OLDER_RUNS = 200
"""Of revision 0001. A page that refreshes itself cannot wait for more to be unpacked."""


@dataclass(frozen=True)
class AlarmSummary:
    """What every page opens with. Shelved alarms count for nothing in it."""

    worst: ListedAlarm | None = None
    """Of those that are open."""
    unacknowledged: int = 0
    """Open or cleared. A cause and what followed from it count as one."""


def needing_attention(reader: LogReader, status: Status) -> list[AlarmGroup]:
    """Group those that are open, or recent and not acknowledged."""
    wanted = Filter(status.site, since=status.last_heard - RECENT)
    episodes = episodes_of(reader, wanted, most_older=_MOST_OLDER_RUNS)
    return _ranked(reader, episodes, {status.site: status})


def fleet_attention(reader: LogReader, statuses: Mapping[str, Status]) -> list[AlarmGroup]:
    """The same for many sites, in a number of queries that does not grow with them."""
    since = {site: status.last_heard - RECENT for site, status in statuses.items()}
    return _ranked(reader, recent_episodes(reader, since), statuses)


def summarise_alarms(groups: Sequence[AlarmGroup]) -> AlarmSummary:
    live = (one for group in groups for one in group if not (one.cleared or one.shelved_until))
    return AlarmSummary(
        min(live, key=lambda one: (urgency(one.code), not one.is_waiting), default=None),
        sum(any(one.is_waiting for one in group) for group in groups),
    )


def by_site(episodes: Iterable[Episode]) -> defaultdict[str, list[Episode]]:
    found = defaultdict(list)
    for episode in episodes:
        found[episode.site].append(episode)
    return found


def _ranked(
    reader: LogReader, episodes: Iterable[Episode], statuses: Mapping[str, Status]
) -> list[AlarmGroup]:
    of_site = by_site(episodes)
    waiting = [
        alarm
        for site, status in statuses.items()
        for alarm in listed(_as_they_stand(of_site[site], status))
        if not (alarm.cleared and alarm.acknowledged)
    ]
    times = {site: status.time for site, status in statuses.items()}
    alarms = with_actions(reader, waiting, times)
    return sorted(grouped(one for one in alarms if one.is_waiting or not one.cleared), key=_rank)


def _rank(group: AlarmGroup) -> tuple[bool, bool, int, bool, float]:
    """Open before cleared before shelved; then by priority, the unacknowledged and the newest."""
    shown = [one for one in group if not one.shelved_until]
    live = [one for one in shown if not one.cleared]
    return (
        not shown,
        not live,
        min(urgency(one.code) for one in live or group),
        not any(one.is_waiting for one in group),
        -group[0].raised.timestamp(),
    )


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
