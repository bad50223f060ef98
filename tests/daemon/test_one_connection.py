"""The run log works on the lock's connection to Postgres, directly and through PgBouncer."""

import asyncio
import threading
import time
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import psycopg
import pytest
from structlog.testing import capture_logs

from mpcd.control.ports import LogError
from mpcd.records.operation.overrides import TimedOverride
from mpcd.runlog import override_watch
from mpcd.runlog.address import address_of, parse_address
from mpcd.runlog.override_watch import OverrideWatch
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.rows import columns_of
from mpcd.runlog.tables import overrides
from mpcd.runlog.writer import SqlRunLog
from tests.support.kit import asynchronous
from tests.support.postgres import eventually, pgbouncer
from tests.support.rig import rig
from tests.support.samples import START, sample_run, site_at

pytestmark = pytest.mark.usefixtures("state_directory")


def backends(postgres, url):
    name = url.rpartition("/")[2]
    query = f"SELECT pid FROM pg_stat_activity WHERE datname = '{name}' AND usename = 'mpcd'"
    return postgres.execute(query)


@asynchronous
async def test_a_daemon_opens_one_connection_and_keeps_it(postgres, tmp_path, quick_servers):
    url = postgres.new_database()
    opened = f"SELECT sessions FROM pg_stat_database WHERE datname = '{url.rpartition('/')[2]}'"
    async with rig(tmp_path, f"log.url={url}") as site:
        first = backends(postgres, url)
        await site.next_hour()
        await asyncio.sleep(2)
        assert len(first) == 1 and backends(postgres, url) == first
        assert postgres.execute(opened) <= [(1,)]


def test_a_blocked_or_failed_write_neither_delays_nor_loses_the_lock(postgres, on_host):
    url = postgres.new_database()
    lock, standby = on_host("a", url, require_lock=True, timeout_s=4), on_host("b", url)
    assert lock.acquire()
    log, failures = SqlRunLog(site_at(url), borrow=lock.lend), []
    log.save(sample_run())

    def save():
        with pytest.raises(LogError, match="statement timeout") as failure:
            log.save(sample_run())
        failures.append(failure)

    with psycopg.connect(url) as other:
        other.execute("LOCK TABLE mpcd_runs")
        (writing := threading.Thread(target=save)).start()
        assert eventually(lambda: postgres.execute("SELECT 1 FROM pg_locks WHERE NOT granted"))
        assert lock.held() and writing.is_alive()
        writing.join()
    assert failures and not standby.acquire() and lock.held()


def test_a_write_that_finds_the_connection_dead_leaves_no_false_lock(postgres, on_host):
    url = postgres.new_database()
    lock, standby = on_host("a", url), on_host("b", url)
    assert lock.acquire()
    log = SqlRunLog(site_at(url), borrow=lock.lend)
    postgres.execute(f"SELECT pg_terminate_backend({backends(postgres, url)[0][0]}, 60000)")
    with pytest.raises(LogError):
        log.save(sample_run())
    log.save(sample_run())
    assert standby.acquire() and not lock.held()


def test_session_pooling_keeps_the_lock_and_the_log(postgres, on_host):
    with pgbouncer(postgres, postgres.new_database(), "session", 5) as url:
        lock, standby = on_host("a", url, timeout_s=1), on_host("b", url)
        assert lock.acquire() and not standby.acquire()
        SqlRunLog(site_at(url), borrow=lock.lend).save(sample_run())
        postgres.stop()
        try:
            assert eventually(lambda: not lock.held())  # PgBouncer answers, and says no.
        finally:
            postgres.start()
        assert eventually(lambda: time.sleep(0.01) or lock.acquire())
        lock.release()
        assert eventually(standby.acquire)


def test_transaction_pooling_serves_readers_and_never_gives_two_holders(postgres, on_host):
    with pgbouncer(postgres, postgres.new_database(), "transaction", 2) as url:
        with closing(SqlRunLog(site_at(url))) as log:
            log.save(sample_run())
        with closing(LogReader(parse_address(url))) as reader:
            assert [len(reader.entries(Filter())) for _ in range(10)] == [1] * 10
        first, second = on_host("a", url), on_host("b", url)
        assert first.acquire() and not second.acquire()
        with psycopg.connect(url) as other, capture_logs() as lines:
            other.execute("SELECT 1")  # It takes the session that holds the lock.
            assert not first.held() and not second.acquire()
        assert "pool_mode = session" in lines[0]["event"]


def test_overrides_are_read_again_only_when_the_log_changes(site, log, monkeypatch):
    monkeypatch.setattr(override_watch, "_SETTLING_S", 0)
    read, reads = override_watch.overrides_of, []
    monkeypatch.setattr(override_watch, "overrides_of", lambda *a: reads.append(a) or read(*a))
    watch, end = OverrideWatch(LogReader(address_of(site)), site.name), START + timedelta(hours=1)
    assert watch.read(START) == []
    one = TimedOverride("a", site.name, "stop-flushing", None, None, START, end, "A", "dry", START)
    log.enter(one)
    assert [watch.read(START) for _ in range(5)] == [[one]] * 5
    assert len(reads) == 2
    cancelled = replace(one, cancelled=START)
    with log._transaction() as connection:
        connection.execute(overrides.update().values(columns_of(cancelled)))
    assert eventually(lambda: watch.read(START) == [cancelled])
    assert watch.read(end + timedelta(seconds=1)) == []
