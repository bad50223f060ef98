from contextlib import closing

import pytest

from mpcd.runlog.address import address_of
from mpcd.runlog.reader import LogReader
from mpcd.runlog.writer import SqlRunLog
from tests.support.postgres import Postgres
from tests.support.samples import site_at


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def state_directory(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path_factory.mktemp("state")))


@pytest.fixture(params=["sqlite", "postgres"])
def site(request, tmp_path, state_directory):
    if request.param == "sqlite":
        return site_at(tmp_path / "odd ?#% folder" / "runs.sqlite")
    return site_at(request.getfixturevalue("postgres").new_database())


@pytest.fixture
def log(site):
    with closing(SqlRunLog(site)) as log:
        yield log


@pytest.fixture
def reader(site):
    return LogReader(address_of(site))
