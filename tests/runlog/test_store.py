import math
import multiprocessing
import struct
from contextlib import closing
from dataclasses import replace
from datetime import timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.control.ports import LogError
from mpcd.records.run import Input, Run
from mpcd.runlog.address import address_of
from mpcd.runlog.codec import decode, encode
from mpcd.runlog.database import Database
from mpcd.runlog.reader import Filter, NotFound
from mpcd.runlog.tables import runs
from mpcd.runlog.writer import SqlRunLog, probe
from tests.support.samples import HOUR, SNAPSHOT, START, sample_beat, sample_run, site_at


def test_records_come_back_whole(log, reader):
    run, beat = sample_run(), sample_beat()
    log.save_snapshot(SNAPSHOT)
    log.save(run)
    log.save_beat(sample_beat(in_control=False))
    log.save_beat(beat)
    assert log.recent(5) == [run]
    assert reader.run(run.id) == run
    assert reader.beat("village") == beat
    assert reader.snapshot("f1") == SNAPSHOT
    assert reader.settings("f1") == SNAPSHOT.settings


@given(st.lists(st.floats(allow_nan=False)), st.text())
def test_floats_and_text_survive_exactly(values, text):
    stored = decode(Input, encode(Input(text, tuple(values), "Good", None)))
    assert [struct.pack("d", v) for v in stored.value] == [struct.pack("d", v) for v in values]
    assert stored.tag == text


def test_nan_and_numpy_values_survive():
    plan = replace(sample_run().plan, iterations=np.int64(3), residuals_m=np.array([1, np.nan]))
    stored = decode(Run, encode(sample_run(plan=plan))).plan
    assert stored.iterations == 3
    assert stored.residuals_m[0] == 1
    assert math.isnan(stored.residuals_m[1])


def test_a_summary_with_odd_characters_is_stored(log):
    run = sample_run(summary="The server said \x00\udcff'; DROP TABLE mpcd_runs; --")
    log.save(run)
    assert log.recent(1) == [run]


def test_a_finished_run_replaces_its_running_record(log, reader):
    log.save(sample_run(0, outcome="running", plan=None))
    log.save(sample_run(1))
    log.save(sample_run(0))
    assert log.recent(5) == [sample_run(1), sample_run(0)]
    assert reader.counts(Filter()) == {"ok": 2}


def test_the_latest_run_is_the_last_logged_even_after_the_clock_goes_back(log):
    log.save(sample_run(1000))
    log.save(sample_run(1))
    assert log.recent(1) == [sample_run(1)]


def test_a_damaged_record_is_skipped_and_still_listed(site, log, reader):
    log.save(sample_run(0))
    log.save(sample_run(1))
    with closing(Database(address_of(site), writable=True)) as db, db.transaction() as connection:
        connection.execute(runs.update().filter_by(id=sample_run(1).id).values(record=b"junk"))
    assert log.recent(5) == [sample_run(0)]
    assert reader.runs(reader.entries(Filter())) == [sample_run(0)]
    assert len(reader.entries(Filter())) == 2
    with pytest.raises(LogError, match="damaged"):
        reader.run(sample_run(1).id)


def test_lists_filter_by_site_time_and_outcome(log, reader):
    for hour in range(6):
        log.save(sample_run(hour, outcome="failed" if hour % 2 else "ok"))
    log.save(sample_run(3, site="other"))

    def hours(limit=None, offset=0, **wanted):
        entries = reader.entries(Filter(**wanted), limit, offset)
        return [(entry.started - START) / HOUR for entry in entries]

    since = (START + 2 * HOUR).astimezone(timezone(timedelta(hours=-7)))
    assert reader.sites() == ["other", "village"]
    assert hours(site="other") == [3]
    assert hours(site="village", since=since, until=START + 5 * HOUR) == [4, 3, 2]
    assert hours(outcomes=("failed",)) == [5, 3, 1]
    assert hours(2, 1, site="village") == [4, 3]
    assert [e.id for e in reader.before(sample_run(3), 2)] == [sample_run(h).id for h in (2, 1)]
    assert [e.id for e in reader.after(sample_run(4), 2)] == [sample_run(5).id]
    assert len(log.recent(10)) == 6


def test_a_run_is_found_by_the_start_of_its_id(log, reader):
    log.save(sample_run(0, id="abc111"))
    log.save(sample_run(1, id="abc222"))
    assert reader.run("ABC2").id == "abc222"
    with pytest.raises(NotFound, match="several"):
        reader.run("abc")
    for wrong in ("%", "a_c111", "", "\x00"):
        with pytest.raises(NotFound, match="no run"):
            reader.run(wrong)


def test_pruning_takes_only_this_sites_old_runs_and_their_models(log, reader, monkeypatch):
    monkeypatch.setattr("mpcd.runlog.writer._PRUNE_BATCH", 2)
    log.save_snapshot(replace(SNAPSHOT, fingerprint="old"))
    log.save_snapshot(SNAPSHOT)
    for hour in range(7):
        log.save(sample_run(hour, fingerprint="old" if hour < 3 else "f1"))
    log.save(sample_run(0, site="other"))
    assert log.prune(START + 5 * HOUR) == 5
    assert log.recent(9) == [sample_run(6), sample_run(5)]
    assert reader.counts(Filter(site="other")) == {"ok": 1}
    assert reader.settings("old") == {}
    assert reader.snapshot("f1") == SNAPSHOT


def test_the_model_in_use_outlives_pruning_of_every_run(log, reader):
    log.save_snapshot(SNAPSHOT)
    log.save(sample_run(0))
    log.prune(START + HOUR)
    log.save(sample_run(2))
    assert reader.snapshot("f1") == SNAPSHOT


def test_readers_and_the_probe_create_nothing(site, reader, tmp_path):
    assert probe(site) == []
    assert (reader.sites(), reader.entries(Filter()), reader.beat("village")) == ([], [], None)
    assert list(tmp_path.iterdir()) == []
    if reader.address.file is None:
        database = Database(reader.address, writable=False)
        with database.transaction() as connection:
            assert database.revision(connection) is None


def test_a_readers_connection_cannot_write(site, log):
    log.save(sample_run())
    database = Database(address_of(site), writable=False)
    with pytest.raises(LogError, match=r"read-?only"), database.transaction() as connection:
        connection.execute(runs.delete())


def test_an_open_read_does_not_block_the_daemon(site, log):
    log.save(sample_run(0))
    with Database(address_of(site), writable=False).transaction() as connection:
        assert len(connection.execute(runs.select()).all()) == 1
        log.save(sample_run(1))
        assert log.prune(START + HOUR) == 1


def _save_at_the_signal(url, name, barrier):
    with closing(SqlRunLog(site_at(url, name), timeout_s=60)) as log:
        barrier.wait(60)
        log.save(sample_run(site=name))


@pytest.mark.slow
def test_daemons_that_start_at_once_share_one_migration(site, reader):
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(3)
    processes = [
        context.Process(target=_save_at_the_signal, args=(site.log.url, name, barrier))
        for name in "abc"
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0, 0]
    assert reader.sites() == ["a", "b", "c"]
