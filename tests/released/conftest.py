"""Each folder here holds what one release wrote and offered. `README.md` lists the files."""

import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/offered.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    """Work in a copy, because opening a log may migrate it."""
    folder = shutil.copytree(request.param, tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def offered(release):
    return json.loads((release / "offered.json").read_text())


@pytest.fixture
def output_of(release):
    def run(command):
        result = CliRunner().invoke(build(), command.split(), catch_exceptions=False)
        assert result.stdout, result.stderr
        return result.stdout

    return run
