import subprocess
import sys

import pytest
from structlog.testing import capture_logs

from mpcd.daemon.site_lock import site_lock
from mpcd.site.records import Log
from tests.support.samples import site_at

pytestmark = pytest.mark.usefixtures("state_directory")


@pytest.fixture
def on_host(tmp_path, monkeypatch):
    """Make locks as daemons on different hosts would, each with a folder of its own."""
    locks = []

    def make(host, url, require_lock=False, **options):
        monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / host))
        site = site_at(url).model_copy(update={"log": Log(url=url, require_lock=require_lock)})
        locks.append(site_lock(site, **options))
        return locks[-1]

    yield make
    for lock in locks:
        lock.release()


def eventually(condition):
    """Postgres frees a lock a moment after its holder has hung up."""
    return any(condition() for _ in range(2000))


def test_one_daemon_holds_a_site_until_it_lets_go(site):
    first, second = site_lock(site), site_lock(site)
    other = site_lock(site.model_copy(update={"name": "../other"}))
    assert not first.held()
    assert first.acquire() and first.acquire() and first.held()
    assert not second.acquire() and not second.held()
    assert other.acquire()
    first.release()
    assert not first.held()
    assert eventually(second.acquire)
    second.release()
    other.release()


def test_a_killed_daemon_frees_the_site(site):
    script = (
        "import sys; from mpcd.daemon.site_lock import site_lock;"
        "from tests.support.samples import *;"
        "lock = site_lock(site_at(sys.argv[1])); print(lock.acquire(), flush=True); input()"
    )
    lock = site_lock(site)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, site.log.url], **pipes) as daemon:
        assert daemon.stdout.readline() == "True\n"
        assert not lock.acquire()
        daemon.kill()
    assert eventually(lock.acquire)
    lock.release()


def test_a_deleted_lock_file_never_leaves_two_holders(tmp_path):
    first, second = (site_lock(site_at(tmp_path / "runs.sqlite")) for _ in range(2))
    assert first.acquire()
    next(tmp_path.glob(".*.lock")).unlink()
    assert first.held() and not second.acquire()
    next(tmp_path.glob(".*.lock")).unlink()
    assert second.acquire() and not first.held()
    second.release()


def test_through_an_outage_the_holder_goes_on_and_the_standby_waits(postgres, on_host):
    url = postgres.new_database()
    primary, standby = on_host("a", url), on_host("b", url)
    assert primary.acquire() and not standby.acquire()
    postgres.stop()
    try:
        with capture_logs() as lines:
            assert primary.held() and primary.held()
        assert ["Connection refused" in line["cause"] for line in lines] == [True]
        assert not standby.acquire()
        assert not on_host("c", url, require_lock=True).acquire()
    finally:
        postgres.start()
    assert primary.held() and not standby.acquire()


def test_a_holder_learns_that_the_standby_has_taken_over(postgres, on_host):
    url = postgres.new_database()
    primary, standby = on_host("a", url), on_host("b", url)
    assert primary.acquire()
    postgres.restart()
    assert standby.acquire()
    assert not primary.held()


def test_a_required_lock_is_given_up_when_postgres_freezes(postgres, on_host):
    lock = on_host("a", postgres.new_database(), require_lock=True, timeout_s=1)
    assert lock.acquire()
    with postgres.frozen():
        assert not lock.held()
    assert eventually(lock.acquire)
