import shutil
import sys
from types import SimpleNamespace

import httpx
import pytest

from mpcd.cli.app import run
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


@pytest.fixture
def mpcd(scene, monkeypatch, capsys):
    """Run a command in the site's folder, and return what it printed."""
    monkeypatch.chdir(scene.site.path.parent)
    for name in ("MPCD_SITE", "MPCD_LOG"):
        monkeypatch.delenv(name, raising=False)

    def mpcd(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["mpcd", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            run()
        printed = capsys.readouterr()
        assert ended.value.code == code, printed
        return printed.err if code == 2 else printed.out

    return mpcd
