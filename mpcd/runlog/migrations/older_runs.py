"""Runs logged before revision 0002 have their alarms and figures only inside their records.

Unpacking a year of them takes too long for one transaction, so the daemon indexes them in batches,
and readers work out the rest for themselves. Either way, the records stay as they are.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from mpcd.control.ports import LogError
from mpcd.records.operation.episodes import FAULT_REJOINS_WITHIN, Episode, EpisodeTracker
from mpcd.records.run import Alarm, Run
from mpcd.runlog.codec import decode
from mpcd.runlog.rows import codes_of, figures_cell, store_episode
from mpcd.runlog.tables import REVISION, episodes, runs

BATCH = 50

_EXCESS = re.compile(r"Zone (.+) draws ([\d.]+) L/s")
_SHORTFALL = re.compile(r"The logger at (.+) reads (-?[\d.]+) m, under its minimum of ([\d.]+) m")


@dataclass(frozen=True)
class _Event:
    message: str
    active: bool = False


@dataclass(frozen=True)
class _Learned:
    events: dict[str, _Event]


@dataclass(frozen=True)
class _RunAlarms:
    """The part of a run that has its alarms. The field's were then among what had been learned."""

    started: datetime
    outcome: str = "running"
    alarms: tuple[Alarm, ...] = ()
    learned: _Learned | None = None

    @property
    def every_alarm(self) -> tuple[Alarm, ...]:
        events = self.learned.events if self.learned else {}
        in_the_field = (_as_alarm(code, e.message) for code, e in events.items() if e.active)
        return (*self.alarms, *in_the_field)


def _as_alarm(code: str, message: str) -> Alarm:
    if found := _EXCESS.match(message):
        return Alarm(code, f"{message}.", found[1], float(found[2]))
    if found := _SHORTFALL.match(message):
        return Alarm(code, f"{message}.", found[1], round(float(found[3]) - float(found[2]), 3))
    return Alarm(code, f"{message}.")


def waiting(site: str, revision: str = REVISION) -> sa.Select[Any]:
    """Select the runs that have not been indexed, oldest first."""
    query = sa.select(runs.c.number, runs.c.record).filter_by(site=site).order_by(runs.c.number)
    return query.where(runs.c.alarms.is_(None)) if revision >= "0002" else query


def codes_in(record: bytes) -> str:
    try:
        return codes_of(decode(_RunAlarms, record).every_alarm)
    except LogError:
        return ""


def episodes_in(records: Iterable[bytes], site: str, earlier: Sequence[Episode]) -> list[Episode]:
    """Carry the history on through these runs. Return the episodes that they begin or change."""
    tracker = EpisodeTracker(site, earlier)
    changed: dict[str, Episode] = {}
    for record in records:
        with suppress(LogError):
            run = decode(_RunAlarms, record)
            if run.outcome != "running":
                changed |= {e.id: e for e in tracker.update(run.every_alarm, run.started)}
    return list(changed.values())


def unfinished(site: str, now: datetime) -> sa.Select[Any]:
    """Select the episodes that may go on at that time."""
    may_go_on = sa.or_(
        episodes.c.cleared.is_(None), episodes.c.cleared >= now - FAULT_REJOINS_WITHIN
    )
    return episodes.select().where(episodes.c.site == site, may_go_on)


def leading_up_to(site: str, then: datetime) -> sa.Select[Any]:
    """The same for a time long past: the daemon has since begun episodes of its own."""
    return unfinished(site, then).where(episodes.c.raised <= then)


def index_batch(connection: sa.Connection, site: str) -> bool:
    """Index the oldest runs that wait. Return whether there were any."""
    batch = connection.execute(waiting(site).limit(BATCH).with_for_update()).all()
    if not batch:
        return False
    began = connection.scalar(sa.select(runs.c.started).filter_by(number=batch[0].number))
    assert began is not None
    earlier = [Episode(**row._asdict()) for row in connection.execute(leading_up_to(site, began))]
    for episode in episodes_in((row.record for row in batch), site, earlier):
        store_episode(connection, episode)
    for row in batch:
        number, record = row.number, row.record
        figures = None
        with suppress(LogError):
            figures = figures_cell(decode(Run, record))
        cells = {"alarms": codes_in(record), "figures": figures}
        connection.execute(runs.update().filter_by(number=number).values(cells))
    return True
