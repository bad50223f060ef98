"""The daemon's side of the run log."""

import os
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path

import sqlalchemy as sa

from mpcd.control.ports import LogError
from mpcd.errors import MpcdError
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.readings import Interval
from mpcd.records.run import DaemonStatus, Run, Snapshot
from mpcd.runlog.address import address_of
from mpcd.runlog.codec import decode, encode, plain
from mpcd.runlog.database import TIMEOUT_S, Borrow, Database
from mpcd.runlog.migrations import older_runs, upgrade
from mpcd.runlog.ports import Entered
from mpcd.runlog.rows import columns_of, row_of, store_episode, upsert
from mpcd.runlog.tables import (
    REVISION,
    actions,
    beats,
    episodes,
    intervals,
    metadata,
    notices,
    overrides,
    runs,
    snapshots,
)
from mpcd.site.schema import Site

_MIGRATION_LOCK = int.from_bytes(b"mpcd")
_PRUNE_BATCH = 500
# Alembic keeps the migration under way in module globals.
_migrating = threading.Lock()


class SqlRunLog:
    """An `OperationsLog` for any thread, which connects, creates and migrates when it is used."""

    def __init__(
        self, site: Site, *, timeout_s: float = TIMEOUT_S, borrow: Borrow | None = None
    ) -> None:
        self._site = site.name
        self._database = Database(
            address_of(site), writable=True, timeout_s=timeout_s, borrow=borrow
        )
        self._snapshot: Snapshot | None = None

    def save(self, run: Run) -> None:
        with self._transaction() as connection:
            upsert(connection, runs, row_of(run), key="id")
            # The log may have been moved away, or restored from a backup, since it was saved.
            if self._snapshot and self._snapshot.fingerprint == run.fingerprint:
                stored = sa.exists().where(snapshots.c.fingerprint == run.fingerprint)
                if not connection.scalar(sa.select(stored)):
                    _store_snapshot(connection, self._snapshot)

    def save_snapshot(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        with self._transaction() as connection:
            _store_snapshot(connection, snapshot)

    def save_beat(self, beat: DaemonStatus) -> None:
        with self._transaction() as connection:
            upsert(connection, beats, {"site": beat.site, "record": encode(beat)})

    def enter(self, record: Entered) -> None:
        with self._transaction() as connection:
            if isinstance(record, Episode):
                store_episode(connection, record)
            elif isinstance(record, Interval):
                row = {"site": record.site, "start": record.start, "record": encode(record)}
                upsert(connection, intervals, row)
            else:
                daemons_part = ("planned", "problem", "unmet")
                upsert(connection, overrides, columns_of(record), changing=daemons_part)

    def index_older_runs(self) -> bool:
        with self._transaction() as connection:
            return older_runs.index_batch(connection, self._site)

    def unfinished_episodes(self, now: datetime) -> list[Episode]:
        with self._transaction() as connection:
            rows = connection.execute(older_runs.unfinished(self._site, now))
            return [Episode(**row._asdict()) for row in rows]

    def recent(self, count: int) -> list[Run]:
        latest = sa.select(runs.c.record).filter_by(site=self._site).order_by(runs.c.number.desc())
        with self._transaction() as connection:
            records = connection.scalars(latest.limit(count)).all()
        found = []
        for record in records:
            with suppress(LogError):
                found.append(decode(Run, record))
        return found

    def prune(self, before: datetime) -> int:
        old = sa.select(runs.c.number).where(runs.c.site == self._site, runs.c.started < before)
        # In batches, so that other sites' daemons never wait long.
        batch = runs.delete().where(runs.c.number.in_(old.limit(_PRUNE_BATCH)))
        with self._transaction() as connection:
            _prune_operation(connection, self._site, before)
        deleted = 0
        while True:
            with self._transaction() as connection:
                gone = connection.scalars(batch.returning(runs.c.fingerprint)).all()
                for fingerprint in set(gone):
                    in_use = sa.exists().where(runs.c.fingerprint == fingerprint)
                    connection.execute(
                        snapshots.delete().where(snapshots.c.fingerprint == fingerprint, ~in_use)
                    )
            deleted += len(gone)
            if len(gone) < _PRUNE_BATCH:
                return deleted

    def close(self) -> None:
        self._database.close()

    @contextmanager
    def _transaction(self) -> Iterator[sa.Connection]:
        file = self._database.address.file
        if file is not None and not os.access(file, os.F_OK):
            self._database.close()  # or we would go on writing to a file that has been deleted
        with self._database.transaction() as connection:
            if self._database.revision(connection) != REVISION:
                self._migrate(connection)
            yield connection

    def _migrate(self, connection: sa.Connection) -> None:
        # Of two processes that start at once, one waits here. On SQLite it waited at BEGIN.
        if connection.dialect.name == "postgresql":
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        with _migrating:
            upgrade(connection)


def probe(site: Site) -> list[str]:
    """List what would keep the daemon from logging, and create nothing."""
    try:
        database = Database(address_of(site), writable=False)
        file = database.address.file
        if file is not None and (problem := _file_problem(file)):
            raise database.error(problem)
        if file is None or file.exists():
            with closing(database), database.transaction() as connection:
                revision = database.revision(connection)
                if file is None and not _may_write(connection, revision):
                    raise database.error("this user cannot write to it. Make it the owner.")
    except MpcdError as error:
        return [str(error)]
    return []


def _file_problem(file: Path) -> str | None:
    folder = next(parent for parent in file.parents if os.access(parent, os.F_OK))
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        return f"cannot write in {folder}. Change its owner, or log.url."
    if file.is_dir():
        return "this is a folder. Add a file name, such as runs.sqlite."
    if file.exists() and not os.access(file, os.R_OK | os.W_OK):
        return "cannot write to the file. Change its owner, or log.url."
    return None


def _may_write(connection: sa.Connection, revision: str | None) -> bool:
    needed = [sa.func.has_schema_privilege(sa.func.current_schema(), "CREATE")]
    if revision == REVISION:
        needed = [
            sa.func.has_table_privilege(table.name, privilege)
            for table in metadata.sorted_tables
            for privilege in ("INSERT", "UPDATE", "DELETE")
        ]
    elif revision is not None:
        # The migration adds tables, and alters one, which only its owner may do.
        owner = f"(SELECT relowner FROM pg_class WHERE oid = '{runs.name}'::regclass)"
        needed.append(sa.func.pg_has_role(sa.literal_column(owner), "USAGE"))
    return all(connection.execute(sa.select(~sa.func.pg_is_in_recovery(), *needed)).one())


def _prune_operation(connection: sa.Connection, site: str, before: datetime) -> None:
    def delete(table: sa.Table, *conditions: sa.ColumnElement[bool]) -> None:
        connection.execute(table.delete().where(table.c.site == site, *conditions))

    delete(episodes, episodes.c.cleared < before)
    delete(overrides, overrides.c.end < before)
    delete(intervals, intervals.c.start < before)
    # What was done about an alarm or an override stays for as long as that does.
    kept = sa.union(
        *(sa.select(table.c.id).filter_by(site=site) for table in (episodes, overrides))
    )
    ended = sa.func.coalesce(actions.c.until, actions.c.time)
    delete(actions, actions.c.time < before, ended < before, actions.c.subject.not_in(kept))
    delete(
        notices, notices.c.time < before, notices.c.subject != "", notices.c.subject.not_in(kept)
    )


def _store_snapshot(connection: sa.Connection, snapshot: Snapshot) -> None:
    # An upsert: settings that only matter for display can change under one fingerprint.
    row = {"fingerprint": snapshot.fingerprint, "settings": plain(snapshot.settings)}
    upsert(connection, snapshots, {**row, "record": encode(snapshot)})
