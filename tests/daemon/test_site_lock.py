import subprocess
import sys
from contextlib import closing

import pytest
from structlog.testing import capture_logs

from mpcd.daemon.site_lock import site_lock
from mpcd.errors import InputError
from mpcd.runlog.address import parse_address
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.writer import SqlRunLog, probe
from tests.support.postgres import Postgres, eventually
from tests.support.samples import sample_run, site_at

pytestmark = pytest.mark.usefixtures("state_directory")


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


@pytest.fixture
def pair():
    """A primary and its replica, and a URL that names the replica first."""
    with Postgres() as primary, Postgres(replica_of=primary) as replica:
        yield primary, replica, primary.url.replace("@", f"@127.0.0.1:{replica.port},")


def has_runs(url):
    with closing(SqlRunLog(site_at(url))) as log:
        log.save(sample_run())
    return probe(site_at(url)) == [] and len(LogReader(parse_address(url)).entries(Filter())) > 0


@pytest.mark.parametrize("wanted", ["read-write", "primary", "any"])
def test_target_session_attrs_leaves_one_holder_and_a_readable_log(postgres, on_host, wanted):
    url = f"{postgres.new_database()}?target_session_attrs={wanted}"
    first, second = on_host("a", url), on_host("b", url)
    assert first.acquire() and not second.acquire()
    assert has_runs(url)


def test_a_replica_grants_no_lock_and_the_lock_follows_a_failover(pair, on_host):
    primary, replica, url = pair
    only_replica = primary.url.replace(str(primary.port), str(replica.port))
    with capture_logs() as lines:
        assert not on_host("r", only_replica).acquire()
    assert "is a replica" in lines[0]["cause"]
    assert not on_host("r", f"{only_replica}?target_session_attrs=read-write").acquire()

    first, second = on_host("a", url), on_host("b", f"{url}?target_session_attrs=read-write")
    assert first.acquire() and not second.acquire()
    assert not on_host("c", primary.url).acquire()
    assert has_runs(url)

    primary.stop()
    assert first.held() and not second.acquire()
    assert not on_host("newcomer", url).acquire()
    replica.promote()
    assert second.acquire() and not first.held()
    assert has_runs(url)


def test_the_lock_leaves_an_old_primary_that_is_made_read_only(pair, on_host):
    primary, replica, url = pair
    old = on_host("a", url, require_lock=True)
    assert old.acquire()
    replica.promote()
    primary.execute("ALTER SYSTEM SET default_transaction_read_only = on")
    primary.execute("SELECT pg_reload_conf()")
    assert on_host("b", url).acquire()
    assert eventually(lambda: not old.held())


@pytest.mark.parametrize(
    ("refusal", "cause"),
    [
        ("ALTER ROLE {0} NOLOGIN", "not permitted to log in"),
        ("ALTER ROLE {0} CONNECTION LIMIT 0", "too many connections"),
        ("REVOKE ALL ON FUNCTION pg_try_advisory_lock(bigint) FROM PUBLIC", "permission denied"),
    ],
)
def test_a_lock_that_is_refused_is_not_held(postgres, on_host, refusal, cause):
    owner_url = postgres.new_database()
    user = owner_url.rpartition("/")[2]
    postgres.execute(f"CREATE ROLE {user} LOGIN")
    url = owner_url.replace("mpcd@", f"{user}@")
    holder = on_host("a", url)
    assert holder.acquire()
    postgres.execute(refusal.format(user), owner_url)
    sessions = f"pg_stat_activity WHERE usename = '{user}'"
    postgres.execute(f"SELECT pg_terminate_backend(pid, 60000) FROM {sessions}")
    with capture_logs() as lines:
        assert not holder.held() and not holder.acquire()
    assert [cause in line["cause"] for line in lines] == [True]
    assert not on_host("b", url).acquire()


@pytest.mark.parametrize(
    "hosts",
    [
        "db1:5433,[::1]:5434/log",
        "/log?host=db1:5433&host=[::1]:5434",
        "/log?host=db1,::1&port=5433,5434",
    ],
)
def test_several_hosts_are_read_in_each_usual_form_and_shown_without_the_password(hosts):
    address = parse_address(f"postgresql://mpcd:se,cret@{hosts}")
    assert address.name == "postgresql://mpcd@db1:5433,[::1]:5434/log"
    assert [(s.url.host, s.url.port, s.url.password) for s in address.servers] == [
        ("db1", 5433, "se,cret"),
        ("::1", 5434, "se,cret"),
    ]


@pytest.mark.parametrize(
    "rest", ["@db1:x,db2/log", "@x,y@db1,db2/log", "@/log?host=a,b&port=1,2,3"]
)
def test_a_bad_list_of_hosts_is_refused_without_the_password(rest):
    with pytest.raises(InputError, match=r"log\.url") as refusal:
        parse_address(f"postgresql://mpcd:secret{rest}")
    assert "secret" not in str(refusal.value)
