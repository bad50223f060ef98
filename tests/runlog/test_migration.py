"""From revision 0001 to the latest, on both databases, and cut off midway."""

import json
import subprocess
import sys
import zlib
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from mpcd.control.ports import LogError
from mpcd.runlog import migrations, operator
from mpcd.runlog.address import address_of
from mpcd.runlog.database import Database
from mpcd.runlog.migrations import older_runs
from mpcd.runlog.operations import episodes_of, figures_of_runs
from mpcd.runlog.reader import Filter
from mpcd.runlog.rows import row_of
from mpcd.runlog.tables import runs
from tests.support.samples import HOUR, START, sample_run

KILLED_MIDWAY = """
import os, sys
import sqlalchemy as sa
from mpcd.runlog.address import parse_address
from mpcd.runlog.database import Database
from mpcd.runlog.migrations import upgrade

def die(connection, cursor, statement, *rest):
    if "CREATE TABLE mpcd_overrides" in statement:
        os._exit(9)

database = Database(parse_address(sys.argv[1]), writable=True)
sa.event.listen(database.engine, "after_cursor_execute", die)
with database.transaction() as connection:
    upgrade(connection)
"""
EXCESS_L_S = {1: 6.5, 2: 9.5, 3: 8.0}
HISTORY = [
    ("bad_input", START + 5 * HOUR, None, None, None),
    ("unexplained_flow", START + HOUR, START + 4 * HOUR, "east", 9.5),
]


def first_format_row(hour):
    """A run of 0.1.0 had the field's alarms only among what it had learned."""
    row = row_of(sample_run(hour, alarms=()))
    record = json.loads(zlib.decompress(row["record"]))
    if hour in EXCESS_L_S:
        times = dict.fromkeys(("since", "last_seen"), record["started"])
        message = f"Zone east draws {EXCESS_L_S[hour]} L/s more than expected"
        event = {"message": message, "active": True, **times}
        record["learned"] = {"events": {"unexplained_flow": event}}
    if hour == 5:
        record["alarms"] = [{"code": "bad_input", "message": "A forecast is bad."}]
    del row["alarms"], row["figures"]
    return row | {"record": zlib.compress(json.dumps(record).encode())}


@pytest.fixture
def database(site):
    """A log of revision 0001, in which a burst came and went."""
    with closing(Database(address_of(site), writable=True)) as database:
        with database.transaction() as connection:
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(Path(migrations.__file__).parent))
            command.upgrade(config, "0001")
            connection.execute(runs.insert(), [first_format_row(hour) for hour in range(6)])
        yield database


def stored(database):
    columns = [runs.c[name] for name in first_format_row(0)]
    with database.transaction() as connection:
        return connection.execute(sa.select(*columns).order_by(runs.c.number)).all()


def as_read(reader):
    found = episodes_of(reader, Filter())
    assert [(e.code, e.raised, e.cleared, e.place, e.value) for e in found] == HISTORY
    return found, reader.entries(Filter()), figures_of_runs(reader, Filter())


def test_readers_see_the_same_before_during_and_after(database, log, reader, monkeypatch):
    monkeypatch.setattr(older_runs, "BATCH", 2)
    rows, before = stored(database), as_read(reader)
    marked = [entry.alarms for entry in before[1][::-1]]
    assert marked == [(), *[("unexplained_flow",)] * 3, (), ("bad_input",)]
    for _ in range(3):
        assert log.index_older_runs()
        assert as_read(reader) == before
    assert not log.index_older_runs()
    assert stored(database) == rows
    assert [episode.code for episode in log.unfinished_episodes(START + 9 * HOUR)] == ["bad_input"]


def test_a_migration_that_is_killed_changes_nothing_and_is_done_again(site, database, log, reader):
    rows, before = stored(database), as_read(reader)
    killed = subprocess.run([sys.executable, "-c", KILLED_MIDWAY, site.log.url])
    assert killed.returncode == 9
    with database.transaction() as connection:
        assert database.revision(connection) == "0001"
        assert not sa.inspect(connection).has_table("mpcd_alarms")
    assert log.index_older_runs()
    assert (stored(database), as_read(reader)) == (rows, before)


def test_a_batch_that_is_cut_off_is_indexed_once(database, log, reader, monkeypatch):
    def power_cut(run):
        raise OSError("the disk has gone")

    before = as_read(reader)
    with monkeypatch.context() as patch:
        patch.setattr(older_runs, "figures_cell", power_cut)
        with pytest.raises(LogError, match="disk has gone"):
            log.index_older_runs()
    assert log.unfinished_episodes(START) == []
    assert log.index_older_runs()
    assert as_read(reader) == before


def test_an_operator_does_not_migrate_under_an_older_daemon(site, database):
    with pytest.raises(LogError, match="`mpcd run` upgrades it"):
        operator.acknowledge(address_of(site), "any", START, "Night shift", "")
    with database.transaction() as connection:
        assert database.revision(connection) == "0001"
