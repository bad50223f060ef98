"""Each folder here holds what one release wrote and offered. `README.md` lists the files."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from tests.released.compare import field_paths


def pytest_configure(config):
    config.addinivalue_line("markers", "having(file): runs for the releases that have this file")


def pytest_generate_tests(metafunc):
    """Run each test for every release, or for those that have the file that `having` names."""
    if "release" in metafunc.fixturenames:
        mark = metafunc.definition.get_closest_marker("having")
        files = Path(__file__).parent.glob(f"*/{mark.args[0] if mark else 'offered.json'}")
        folders = sorted(path.parent for path in files)
        assert folders, "no release has that file"
        metafunc.parametrize("release", folders, indirect=True, ids=lambda folder: folder.name)


@pytest.fixture
def release(request, tmp_path, monkeypatch):
    """Work in a copy, because opening a log may migrate it."""
    folder = shutil.copytree(request.param, tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def offered(release):
    """`offered.json`, with the lists that later releases keep in files of their own."""
    offered = json.loads((release / "offered.json").read_text())
    if (path := release / "commands.json").exists():
        samples = json.loads(path.read_text())
        offered["json"] |= {command: field_paths(sample) for command, sample in samples.items()}
    if (path := release / "alarm_codes.txt").exists():
        offered["alarms"] = path.read_text().split()
    if (path := release / "site_keys.toml").exists():
        paths = field_paths(tomllib.loads(path.read_text()))
        keys = {key[1:].replace("[]", "").replace("tags.heartbeat", "tags") for key in paths}
        offered["site_keys"] = {k for k in keys if not any(o.startswith(f"{k}.") for o in keys)}
    return offered


@pytest.fixture
def output_of(release):
    def run(command):
        result = CliRunner().invoke(build(), command.split(), catch_exceptions=False)
        assert result.stdout, result.stderr
        return result.stdout

    return run
