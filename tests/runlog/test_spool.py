import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from mpcd.control.ports import PartlyRead
from mpcd.records.run import Run
from mpcd.runlog.spool import Spool
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from tests.support.kit import asynchronous
from tests.support.rig import HOUR, START, until, write_site

# Each starts before the one before, as after a step of the clock.
RUNS = [Run(f"{9 - k:012x}", "village", START - k * HOUR, "control", "1", "f") for k in range(3)]


@pytest.fixture
def database(tmp_path):
    with closing(SqlRunLog(load_site(write_site(tmp_path)), timeout_s=0.1)) as database:
        database.recent(1)
        yield database


@pytest.fixture
def locker(tmp_path, database):
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as connection:
        connection.execute("BEGIN EXCLUSIVE")
        yield connection


def test_waiting_runs_survive_a_restart_and_arrive_in_order(tmp_path, database, locker):
    finished = replace(RUNS[0], outcome="ok")
    with closing(Spool(database, tmp_path / "spool")) as spool:
        for run in (*RUNS, finished):
            spool.save(run)
    with closing(Spool(database, tmp_path / "spool")) as spool:
        with pytest.raises(PartlyRead) as partly:
            spool.recent(5)
        assert partly.value.runs == [RUNS[2], RUNS[1], finished]
    locker.rollback()
    Spool(database, tmp_path / "spool").close()
    assert database.recent(5) == [RUNS[2], RUNS[1], finished]
    assert not any((tmp_path / "spool").iterdir())


@asynchronous
async def test_runs_wait_in_memory_if_the_disk_refuses_them_too(tmp_path, database, locker):
    (tmp_path / "spool").write_text("a file where the folder should be")
    with closing(Spool(database, tmp_path / "spool")) as spool:
        spool.save(RUNS[0])
        await until(lambda: spool.problem)
        locker.rollback()
        await until(lambda: not spool.problem)
    assert database.recent(5) == [RUNS[0]]


def test_a_damaged_or_refused_record_blocks_no_other(tmp_path, database):
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as connection:
        connection.execute(
            f"CREATE TRIGGER picky BEFORE INSERT ON mpcd_runs WHEN new.id = '{RUNS[0].id}'"
            " BEGIN SELECT raise(ABORT, 'never'); END"
        )
    (tmp_path / "spool").mkdir()
    (tmp_path / "spool" / "run-000000000-0.json").write_text('{"id": ')
    with closing(Spool(database, tmp_path / "spool")) as spool:
        spool.save(RUNS[0])
        spool.save(RUNS[1])
    assert database.recent(5) == [RUNS[1]]
    assert sorted(path.suffix for path in (tmp_path / "spool").iterdir()) == [".damaged", ".json"]
