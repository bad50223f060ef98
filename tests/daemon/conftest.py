import pytest

from mpcd.daemon.site_lock import site_lock
from mpcd.site.records import Log
from tests.support.samples import site_at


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
