"""Everyone else's side of the run log: it never writes, migrates or creates."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from mpcd.control.ports import LogError
from mpcd.errors import InputError, suggestion
from mpcd.records.run import DaemonStatus, Run, Snapshot
from mpcd.runlog.address import Address
from mpcd.runlog.codec import decode
from mpcd.runlog.database import Borrow, Database
from mpcd.runlog.migrations.older_runs import codes_in
from mpcd.runlog.tables import beats, runs, snapshots


class NotFound(InputError):
    """The log has no such run or site."""


@dataclass(frozen=True)
class Filter:
    """Which runs are meant. `since` is inclusive, and `until` is not."""

    site: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    outcomes: tuple[str, ...] = ()

    def clauses(self) -> list[sa.ColumnElement[bool]]:
        return [
            *([runs.c.site == self.site] if self.site is not None else []),
            *([runs.c.started >= self.since] if self.since else []),
            *([runs.c.started < self.until] if self.until else []),
            *([runs.c.outcome.in_(self.outcomes)] if self.outcomes else []),
        ]


@dataclass(frozen=True)
class Entry:
    """A run's line in a list."""

    id: str
    site: str
    started: datetime
    mode: str
    trigger: str
    outcome: str
    summary: str
    fingerprint: str
    objective: float | None
    alarms: tuple[str, ...] = ()
    """The codes of the alarms that were open when it ran."""


Query = sa.Executable | Callable[[str], sa.Executable]
"""What to ask of the log; or, given its revision, what to ask of that."""

_ENTRIES = sa.select(*(runs.c[field.name] for field in fields(Entry)[:-1]))


class LogReader:
    """Each query is one short transaction. A log that does not exist yet reads as empty."""

    def __init__(self, address: Address, borrow: Borrow | None = None) -> None:
        self.address = address
        self._database = Database(address, writable=False, borrow=borrow)

    @property
    def database(self) -> Database:
        return self._database

    def sites(self) -> list[str]:
        query = sa.union(_sites_with_runs(), sa.select(beats.c.site))
        return sorted(site for (site,) in self.rows(query))

    def latest_settings(self) -> dict[str, dict[str, Any]]:
        """Give the settings of each site's latest run, in one query."""
        sites = _sites_with_runs().subquery()
        latest = sa.select(runs.c.fingerprint).where(runs.c.site == sites.c.site)
        fingerprint = latest.order_by(runs.c.number.desc()).limit(1).scalar_subquery()
        settings = sa.select(snapshots.c.settings)
        settings = settings.where(snapshots.c.fingerprint == fingerprint.correlate(sites))
        query = sa.select(sites.c.site, settings.scalar_subquery())
        return {site: found or {} for site, found in self.rows(query)}

    def beats(self) -> dict[str, DaemonStatus]:
        """Give every site's sign of life, without any that is damaged."""
        found = {}
        for site, record in self.rows(beats.select()):
            with suppress(LogError):
                found[site] = decode(DaemonStatus, record)
        return found

    def entries(self, wanted: Filter, limit: int | None = None, offset: int = 0) -> list[Entry]:
        """List runs by their start, newest first."""
        query = _ENTRIES.where(*wanted.clauses())
        query = query.order_by(runs.c.started.desc(), runs.c.number.desc())
        return self._entries(query.limit(limit).offset(offset))

    def latest(self, wanted: Filter, count: int = 1) -> list[Entry]:
        """List the runs that were logged last, whatever the clock said."""
        query = _ENTRIES.where(*wanted.clauses()).order_by(runs.c.number.desc()).limit(count)
        return self._entries(query)

    def first_start(self, wanted: Filter) -> datetime | None:
        query = sa.select(runs.c.started).where(*wanted.clauses()).order_by(runs.c.started)
        return next((started for (started,) in self.rows(query.limit(1))), None)

    def counts(self, wanted: Filter) -> dict[str, int]:
        """Count runs by outcome."""
        query = sa.select(runs.c.outcome, sa.func.count()).where(*wanted.clauses())
        return {row[0]: row[1] for row in self.rows(query.group_by(runs.c.outcome))}

    def run(self, start_of_id: str) -> Run:
        """Find a run by its id, or by as much of it as is unique."""
        records = sa.select(runs.c.record)
        found: Sequence[Sequence[Any]] = []
        if start_of_id.isprintable() and start_of_id:
            begins = runs.c.id.startswith(start_of_id.lower(), autoescape=True)
            found = self.rows(records.where(runs.c.id == start_of_id)) or self.rows(
                records.where(begins).limit(2)
            )
        if not found:
            raise NotFound(f"no run has the id '{start_of_id}'. `mpcd runs list` gives the ids.")
        if len(found) > 1:
            raise NotFound(f"several runs have ids that begin '{start_of_id}'. Give more of it.")
        return decode(Run, found[0][0])

    def runs(self, entries: Sequence[Entry]) -> list[Run]:
        """Fetch whole records in the same order, without any that is damaged or has been pruned."""
        query = sa.select(runs.c.id, runs.c.record).where(runs.c.id.in_([e.id for e in entries]))
        records = {row[0]: row[1] for row in self.rows(query)}
        found = []
        for entry in entries:
            try:
                found.append(decode(Run, records[entry.id]))
            except (KeyError, LogError):
                continue
        return found

    def before(self, run: Run, count: int, outcomes: tuple[str, ...] = ()) -> list[Entry]:
        """List the site's runs that were logged before this one, nearest first."""
        query = _ENTRIES.where(*Filter(run.site, outcomes=outcomes).clauses())
        query = query.where(runs.c.number < _number_of(run)).order_by(runs.c.number.desc())
        return self._entries(query.limit(count))

    def after(self, run: Run, count: int) -> list[Entry]:
        query = _ENTRIES.where(runs.c.site == run.site, runs.c.number > _number_of(run))
        return self._entries(query.order_by(runs.c.number).limit(count))

    def check_site(self, site: str) -> None:
        known = self.sites()
        if site not in known:
            otherwise = f"It has {', '.join(known)}." if known else "It is empty."
            remedy = suggestion(site, known, otherwise)
            raise NotFound(f"the run log has no site called '{site}'. {remedy}")

    def beat(self, site: str) -> DaemonStatus | None:
        found = self.rows(sa.select(beats.c.record).filter_by(site=site))
        return decode(DaemonStatus, found[0][0]) if found else None

    def settings(self, fingerprint: str) -> dict[str, Any]:
        """Return a snapshot's settings, or nothing if the log lacks it."""
        found = self.rows(sa.select(snapshots.c.settings).filter_by(fingerprint=fingerprint))
        return dict(found[0][0]) if found else {}

    def snapshot(self, fingerprint: str) -> Snapshot:
        found = self.rows(sa.select(snapshots.c.record).filter_by(fingerprint=fingerprint))
        if not found:
            raise self._database.error("it does not hold the model that this run used.")
        return decode(Snapshot, found[0][0])

    def close(self) -> None:
        self._database.close()

    def rows(self, query: Query, since: str = "0001") -> Sequence[Sequence[Any]]:
        """A log that is older than the revision `since` has no such rows."""
        with self._database.explained():
            if self.address.file is not None and not self.address.file.exists():
                return []
        if self._database.has_idle_connection():
            with suppress(LogError):  # It may have died while it was idle; the next is new.
                return self._ask(query, since)
        return self._ask(query, since)

    def _entries(self, query: sa.Select[Any]) -> list[Entry]:
        def with_alarms(revision: str) -> sa.Executable:
            if revision < "0002":
                return query.add_columns(sa.null(), runs.c.record)
            if_not_indexed = sa.case((runs.c.alarms.is_(None), runs.c.record))
            return query.add_columns(runs.c.alarms, if_not_indexed)

        entries = []
        for *columns, codes, record in self.rows(with_alarms):
            columns.append(tuple((codes_in(record) if codes is None else codes).split()))
            entries.append(Entry(*columns))
        return entries

    def _ask(self, query: Query, since: str) -> Sequence[Sequence[Any]]:
        with self._database.transaction() as connection:
            revision = self._database.revision(connection)
            if revision is None or revision < since:
                return []
            return connection.execute(query(revision) if callable(query) else query).all()


def _sites_with_runs() -> sa.Select[Any]:
    """Step through the index from one name to the next. DISTINCT would read every run."""
    names = sa.select(sa.func.min(runs.c.site).label("site")).cte("names", recursive=True)
    following = sa.select(sa.func.min(runs.c.site)).where(runs.c.site > names.c.site)
    names = names.union_all(sa.select(following.scalar_subquery()).where(names.c.site.is_not(None)))
    return sa.select(names.c.site).where(names.c.site.is_not(None))


def _number_of(run: Run) -> sa.ScalarSelect[int]:
    return sa.select(runs.c.number).filter_by(id=run.id).correlate(None).scalar_subquery()
