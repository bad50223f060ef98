"""Read the alarm history, the overrides, the readings and the runs' figures."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from mpcd.control.ports import LogError
from mpcd.records.operation.actions import OperatorAction, find_shelf
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.figures import Figures
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.operation.readings import Interval
from mpcd.records.run import Run
from mpcd.runlog.codec import decode
from mpcd.runlog.migrations import older_runs
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.rows import figures_cell
from mpcd.runlog.tables import actions, episodes, intervals, overrides, runs

_MOST_LISTED_IDS = 1000  # well under either database's limit on a query's parameters


def episodes_of(
    reader: LogReader, wanted: Filter, *, id_start: str = "", most_older: int | None = None
) -> list[Episode]:
    """List the alarms that were open at any time in the span, newest first.

    Runs that have not been indexed are slow to unpack: if over `most_older`, they are left out.
    """
    query = episodes.select().where(*_within(wanted, episodes.c.raised, episodes.c.cleared))
    if id_start:
        query = query.where(episodes.c.id.startswith(id_start if id_start.isalnum() else "-"))
    # The runs are read first: if the daemon indexes some meanwhile, they are then seen twice.
    sites = reader.sites() if wanted.site is None else [wanted.site]
    unindexed = [e for site in sites for e in _unindexed_episodes(reader, site, most_older)]
    found = {row[0]: Episode(*row) for row in reader.rows(query, since="0002")}
    found |= {episode.id: episode for episode in unindexed}
    return sorted(
        (
            episode
            for episode in found.values()
            if episode.id.startswith(id_start)
            and not (wanted.until and episode.raised >= wanted.until)
            and not (wanted.since and episode.cleared and episode.cleared < wanted.since)
        ),
        key=lambda episode: (episode.raised, episode.id),
        reverse=True,
    )


def overrides_of(reader: LogReader, wanted: Filter) -> list[TimedOverride]:
    """List those that were set for any time in the span, the latest start first."""

    def query(revision: str) -> sa.Executable:
        columns = [one for one in overrides.c if revision >= "0003" or one.name != "flow_l_s"]
        found = sa.select(*columns).where(*_within(wanted, overrides.c.start, overrides.c.end))
        return found.order_by(overrides.c.start.desc(), overrides.c.created.desc())

    return [TimedOverride(*row) for row in reader.rows(query, since="0002")]


def actions_of(reader: LogReader, wanted: Filter) -> list[OperatorAction]:
    """List what operators did in the span, oldest first."""
    return _actions(reader, *_within(wanted, actions.c.time, actions.c.time))


def notes_of(reader: LogReader, alarm_ids: Collection[str]) -> list[OperatorAction]:
    """List the notes on these alarms, besides the one in each acknowledgement."""
    few = [actions.c.subject.in_(alarm_ids)] if len(alarm_ids) <= _MOST_LISTED_IDS else []
    notes = _actions(reader, actions.c.kind == "note", *few) if alarm_ids else []
    return [note for note in notes if note.subject in alarm_ids]


def shelvings_of(reader: LogReader, times: Mapping[str, datetime]) -> list[OperatorAction]:
    """List what was done to shelves that last past each site's time, oldest first."""
    return _actions(reader, _since_each(times, actions.c.site, lambda t: actions.c.until > t))


def recent_episodes(reader: LogReader, since: Mapping[str, datetime]) -> list[Episode]:
    """List many sites' alarms that are open, or cleared after each site's time. One query."""
    site, cleared = episodes.c.site, episodes.c.cleared
    query = sa.union_all(
        episodes.select().where(site.in_(since), cleared.is_(None)),
        episodes.select().where(_since_each(since, site, lambda time: cleared >= time)),
    )
    found = (Episode(*row) for row in reader.rows(query, since="0002"))
    return [one for one in found if one.cleared is None or one.cleared >= since[one.site]]


def answered_codes(reader: LogReader, site: str, now: datetime) -> frozenset[str]:
    """Give the codes whose open alarms are all acknowledged or shelved."""
    found = [one for one in recent_episodes(reader, {site: now}) if not one.cleared]
    shelvings = shelvings_of(reader, {site: now}) if found else []
    waiting = (one for one in found if not (one.acknowledged or find_shelf(one, shelvings, now)))
    return frozenset(one.code for one in found) - {one.code for one in waiting}


def intervals_of(reader: LogReader, wanted: Filter) -> list[Interval]:
    """List those that began in the span, oldest first, without any that is damaged."""
    query = sa.select(intervals.c.record).order_by(intervals.c.start)
    query = query.where(*_within(wanted, intervals.c.start, intervals.c.start))
    found = []
    for (record,) in reader.rows(query, since="0002"):
        with suppress(LogError):
            found.append(decode(Interval, record))
    return found


def figures_of_runs(
    reader: LogReader, wanted: Filter
) -> list[tuple[datetime, str, str, Figures | None]]:
    """Give each run's start, mode and outcome, and the figures of a plan that was taken up."""

    def query(revision: str) -> sa.Executable:
        cells: tuple[Any, Any] = (sa.null(), runs.c.record)
        if revision >= "0002":
            cells = (runs.c.figures, sa.case((runs.c.alarms.is_(None), runs.c.record)))
        columns = sa.select(runs.c.started, runs.c.mode, runs.c.outcome, *cells)
        return columns.where(*wanted.clauses()).order_by(runs.c.started)

    found = []
    for started, mode, outcome, cell, record in reader.rows(query):
        figures = None
        with suppress(LogError):
            cell = figures_cell(decode(Run, record)) if record else cell
            figures = decode(Figures, cell) if cell else None
        found.append((started, mode, outcome, figures))
    return found


def _unindexed_episodes(reader: LogReader, site: str, most: int | None) -> list[Episode]:
    def beyond_the_most(revision: str) -> sa.Executable:
        numbers = older_runs.waiting(site, revision).with_only_columns(runs.c.number)
        return numbers.offset(most).limit(1)

    if most is not None and reader.rows(beyond_the_most):
        return []
    rows = reader.rows(
        lambda revision: older_runs.waiting(site, revision).add_columns(runs.c.started)
    )
    if not rows:
        return []
    earlier = reader.rows(older_runs.leading_up_to(site, rows[0][2]), since="0002")
    return older_runs.episodes_in((row[1] for row in rows), site, [Episode(*e) for e in earlier])


def _actions(reader: LogReader, *conditions: sa.ColumnElement[bool]) -> list[OperatorAction]:
    query = actions.select().where(*conditions).order_by(actions.c.wall_time)
    return [OperatorAction(*row) for row in reader.rows(query, since="0003")]


def _since_each(
    times: Mapping[str, datetime],
    site: sa.ColumnElement[str],
    since: Callable[[datetime], sa.ColumnElement[bool]],
) -> sa.ColumnElement[bool]:
    """Select from the start of the hour of each site's time, so that sites share a clause."""
    sites = defaultdict(list)
    for name, time in times.items():
        sites[time.astimezone(UTC).replace(minute=0, second=0, microsecond=0)].append(name)
    return sa.or_(sa.false(), *(site.in_(names) & since(hour) for hour, names in sites.items()))


def _within(
    wanted: Filter, start: sa.ColumnElement[Any], end: sa.ColumnElement[Any]
) -> list[sa.ColumnElement[bool]]:
    return [
        *([start.table.c.site == wanted.site] if wanted.site is not None else []),
        *([sa.or_(end.is_(None), end >= wanted.since)] if wanted.since else []),
        *([start < wanted.until] if wanted.until else []),
    ]
