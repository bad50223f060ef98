"""Stored formats are promised for ever. A frozen log is never edited: a new format adds another."""

import json
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from mpcd.control.ports import LogError
from mpcd.planning.check import check
from mpcd.runlog import migrations
from mpcd.runlog.address import address_of
from mpcd.runlog.codec import plain
from mpcd.runlog.database import Database
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.snapshot import model_of
from mpcd.runlog.tables import REVISION, VERSION_TABLE, metadata
from mpcd.runlog.writer import SqlRunLog, probe
from tests.support.samples import sample_run, site_at

FROZEN = Path(__file__).parent / "frozen-0001.sql"


def thaw(file):
    """Build the frozen log, whose text has each record as readable JSON. Return those records."""
    records = []

    def pack(text):
        records.append(json.loads(text))
        return zlib.compress(text.encode())

    with closing(sqlite3.connect(file)) as connection:
        connection.create_function("zlib", 1, pack)
        connection.executescript(FROZEN.read_text())
    return records


def cut_to(value, frozen):
    """Leave out the fields that have been added since."""
    if isinstance(frozen, dict):
        return {key: cut_to(value[key], item) for key, item in frozen.items()}
    if isinstance(frozen, list):
        return [cut_to(*pair) for pair in zip(value, frozen, strict=True)]
    return value


def test_a_log_of_the_first_format_opens_whole_and_takes_new_runs(tmp_path):
    frozen = thaw(tmp_path / "runs.sqlite")
    site = site_at(tmp_path / "runs.sqlite")
    with closing(SqlRunLog(site)) as log:
        runs = log.recent(10)[::-1]
        log.save(sample_run(50))
    reader = LogReader(address_of(site))
    snapshot = reader.snapshot(runs[0].fingerprint)
    assert cut_to(plain([reader.beat("village"), *runs, snapshot], exact=True), frozen) == frozen
    assert [(entry.id, entry.started) for entry in reader.entries(Filter())[::-1]] == [
        (run.id, run.started) for run in (*runs, sample_run(50))
    ]
    verdict = check(model_of(snapshot), runs[0].conditions, runs[0].plan.schedule)
    assert verdict.performance.objective == pytest.approx(runs[0].plan.objective, rel=1e-3)


def test_the_migrations_build_exactly_the_tables(site, log):
    log.recent(1)
    with Database(address_of(site), writable=False).transaction() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []
    assert ScriptDirectory(migrations.__path__[0]).get_heads() == [REVISION]


def test_a_failed_migration_leaves_nothing_behind(site, log):
    with closing(Database(address_of(site), writable=True)) as database:
        with database.transaction() as connection:
            connection.exec_driver_sql("CREATE TABLE mpcd_beats (other INTEGER)")
        with pytest.raises(LogError, match="already exists"):
            log.recent(1)
        with database.transaction() as connection:
            assert sa.inspect(connection).get_table_names() == ["mpcd_beats"]


def test_a_log_from_a_newer_mpcd_is_refused_by_everyone(site, log, reader):
    log.recent(1)
    with closing(Database(address_of(site), writable=True)) as db, db.transaction() as connection:
        connection.exec_driver_sql(f"UPDATE {VERSION_TABLE} SET version_num = '9999'")
    for use in (reader.sites, lambda: log.save(sample_run())):
        with pytest.raises(LogError, match=r"a newer mpcd wrote it .* Upgrade mpcd\."):
            use()
    assert "newer mpcd" in probe(site)[0]
