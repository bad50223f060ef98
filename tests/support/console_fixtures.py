import shutil
from types import SimpleNamespace

import httpx
import pytest

from mpcd.site.load import load_site
from tests.support.scenes import control, give_beat, hostile_site, serving


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """Real cycles on the village: ok, degraded, carried, and ok again."""
    site = hostile_site(tmp_path_factory.mktemp("village"))
    runs, beat = control(site, [None, "forecast", "down", None])
    assert [run.outcome for run in runs] == ["ok", "degraded", "carried", "ok"]
    return site, runs, beat


@pytest.fixture
def scene(recorded, tmp_path):
    """A copy of that log, with a daemon that has just been heard from."""
    original, runs, beat = recorded
    shutil.copytree(original.path.parent, tmp_path / "village")
    site = load_site(tmp_path / "village" / "site.toml")
    return SimpleNamespace(site=site, runs=runs, beat=give_beat(site, beat))


@pytest.fixture
def url(scene):
    with serving(scene.site) as url:
        yield url


@pytest.fixture
def client(url):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        yield client
