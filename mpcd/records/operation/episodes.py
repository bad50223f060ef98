"""The alarm history: each alarm from when it was raised until it cleared."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from mpcd.records.alarms import CLOSED_LINK, SENSOR_FAULT, UNEXPLAINED_FLOW, VALVE_FAULT
from mpcd.records.run import Alarm

REJOIN_WITHIN = timedelta(minutes=15)
"""An alarm that is back this soon has the same cause, so its episode goes on."""

FAULT_REJOINS_WITHIN = timedelta(hours=3)  # a fault in the field shows more at some flows
_ZONE_SETTLES_WITHIN = timedelta(hours=1)
_FAULTS = (UNEXPLAINED_FLOW, CLOSED_LINK, VALVE_FAULT, SENSOR_FAULT)


def rejoins_within(code: str) -> timedelta:
    """An alarm that returns within this time is the same alarm."""
    return FAULT_REJOINS_WITHIN if code in _FAULTS else REJOIN_WITHIN


@dataclass(frozen=True)
class Episode:
    """`place`, `value` and `message` are from its worst moment."""

    id: str
    site: str
    code: str
    raised: datetime
    cleared: datetime | None
    place: str | None
    value: float | None
    message: str
    acknowledged: datetime | None = None
    """With `acknowledged_by` and `note`, an operator's to write and never the daemon's."""
    acknowledged_by: str | None = None
    note: str | None = None


class EpisodeTracker:
    """Turns the alarms that are open at each moment into episodes."""

    def __init__(self, site: str, earlier: Iterable[Episode] = ()) -> None:
        self._site = site
        self._episodes = {episode.id: episode for episode in earlier}

    def adopt(self, earlier: Iterable[Episode]) -> list[Episode]:
        """Take on what another daemon left open. Return those that a later episode replaces."""
        replaced = []
        for old in earlier:
            if old.id in self._episodes:
                continue
            if later := [new.raised for new in self._episodes.values() if _same(new, old)]:
                replaced.append(replace(old, cleared=old.cleared or max(min(later), old.raised)))
            else:
                self._episodes[old.id] = old
        return replaced

    def update(self, alarms: Sequence[Alarm], now: datetime) -> list[Episode]:
        """Return the episodes that have begun, ended or grown worse."""
        before = self._episodes
        pairs = self._matched(alarms, now)
        after = {
            key: replace(old, cleared=old.cleared or max(now, old.raised))
            for key, old in before.items()
            if old.cleared is None or abs(now - old.cleared) <= rejoins_within(old.code)
        }
        for alarm, old in pairs:
            new = _continued(old, alarm) if old else self._begun(alarm, now)
            after[new.id] = new
        self._episodes = after
        return [episode for key, episode in after.items() if episode != before.get(key)]

    def _matched(
        self, alarms: Sequence[Alarm], now: datetime
    ) -> list[tuple[Alarm, Episode | None]]:
        free = [
            episode
            for episode in self._episodes.values()
            if episode.cleared is None or abs(now - episode.cleared) <= rejoins_within(episode.code)
        ]

        def take(found: Iterable[Episode]) -> Episode | None:
            if episode := next(iter(found), None):
                free.remove(episode)
            return episode

        distinct = {(alarm.code, alarm.place): alarm for alarm in reversed(alarms)}.values()
        exact = [(alarm, take(e for e in free if _same(e, alarm))) for alarm in distinct]
        # The worst logger or the likeliest zone may change while the cause stays.
        return [
            (alarm, old or take(e for e in free if e.code == alarm.code and _may_move(e, now)))
            for alarm, old in exact
        ]

    def _begun(self, alarm: Alarm, now: datetime) -> Episode:
        # Not random, so that a reader and a migration give an old alarm the same id.
        identity = repr((self._site, alarm.code, alarm.place, now.astimezone(UTC).isoformat()))
        key = hashlib.sha256(identity.encode()).hexdigest()[:12]
        return Episode(
            key, self._site, alarm.code, now, None, alarm.place, alarm.value, alarm.message
        )


def _may_move(episode: Episode, now: datetime) -> bool:
    """A flow in another zone is another burst, unless the first was only just found."""
    is_settled = episode.code == UNEXPLAINED_FLOW and now - episode.raised > _ZONE_SETTLES_WITHIN
    return not episode.cleared and not is_settled


def _same(episode: Episode, other: Episode | Alarm) -> bool:
    return (episode.code, episode.place) == (other.code, other.place)


def _continued(episode: Episode, alarm: Alarm) -> Episode:
    if alarm.value is not None and (episode.value is None or alarm.value > episode.value):
        episode = replace(episode, place=alarm.place, value=alarm.value, message=alarm.message)
    return replace(episode, cleared=None)
