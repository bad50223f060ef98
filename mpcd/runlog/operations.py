"""Read the alarm history, the overrides, the readings and the runs' figures."""

from contextlib import suppress
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from mpcd.control.ports import LogError
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.figures import Figures
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.operation.readings import Interval
from mpcd.records.run import Run
from mpcd.runlog import older_runs
from mpcd.runlog.codec import decode
from mpcd.runlog.reader import Filter, LogReader, Query
from mpcd.runlog.rows import figures_cell
from mpcd.runlog.tables import episodes, intervals, overrides, runs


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
    found = {row[0]: Episode(*row) for row in reader.rows(_if_upgraded(query))}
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
    query = overrides.select().where(*_within(wanted, overrides.c.start, overrides.c.end))
    query = query.order_by(overrides.c.start.desc(), overrides.c.created.desc())
    return [TimedOverride(*row) for row in reader.rows(_if_upgraded(query))]


def intervals_of(reader: LogReader, wanted: Filter) -> list[Interval]:
    """List those that began in the span, oldest first, without any that is damaged."""
    query = sa.select(intervals.c.record).order_by(intervals.c.start)
    query = query.where(*_within(wanted, intervals.c.start, intervals.c.start))
    found = []
    for (record,) in reader.rows(_if_upgraded(query)):
        with suppress(LogError):
            found.append(decode(Interval, record))
    return found


def figures_of_runs(
    reader: LogReader, wanted: Filter
) -> list[tuple[datetime, str, str, Figures | None]]:
    """Give each run's start, mode and outcome, and the figures of a plan that was taken up."""

    def query(upgraded: bool) -> sa.Executable:
        cells: tuple[Any, Any] = (sa.null(), runs.c.record)
        if upgraded:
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
    def beyond_the_most(upgraded: bool) -> sa.Executable:
        numbers = older_runs.waiting(site, upgraded=upgraded).with_only_columns(runs.c.number)
        return numbers.offset(most).limit(1)

    if most is not None and reader.rows(beyond_the_most):
        return []
    rows = reader.rows(
        lambda upgraded: older_runs.waiting(site, upgraded=upgraded).add_columns(runs.c.started)
    )
    if not rows:
        return []
    earlier = reader.rows(_if_upgraded(older_runs.leading_up_to(site, rows[0][2])))
    return older_runs.episodes_in((row[1] for row in rows), site, [Episode(*e) for e in earlier])


def _if_upgraded(query: sa.Executable) -> Query:
    return lambda upgraded: query if upgraded else None


def _within(
    wanted: Filter, start: sa.ColumnElement[Any], end: sa.ColumnElement[Any]
) -> list[sa.ColumnElement[bool]]:
    return [
        *([start.table.c.site == wanted.site] if wanted.site is not None else []),
        *([sa.or_(end.is_(None), end >= wanted.since)] if wanted.since else []),
        *([start < wanted.until] if wanted.until else []),
    ]
