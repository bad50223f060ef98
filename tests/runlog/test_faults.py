import sqlite3
from contextlib import closing

import pytest

from mpcd.control.ports import LogError
from mpcd.errors import InputError
from mpcd.runlog.address import address_of, parse_address
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.writer import SqlRunLog, probe
from tests.support.postgres import Postgres
from tests.support.samples import SNAPSHOT, sample_run, site_at


def test_the_log_is_built_while_postgres_is_down_and_works_once_it_is_back(postgres):
    site = site_at(postgres.new_database())
    postgres.stop()
    try:
        log = SqlRunLog(site)
        with pytest.raises(LogError, match="Connection refused"):
            log.save(sample_run())
        assert "Connection refused" in probe(site)[0]
    finally:
        postgres.start()
    log.save(sample_run())
    assert log.recent(1) == [sample_run()]


def test_a_reader_does_not_notice_that_postgres_has_restarted(postgres):
    site = site_at(postgres.new_database())
    SqlRunLog(site).save(sample_run())
    reader = LogReader(address_of(site))
    assert reader.sites() == ["village"]
    postgres.restart()
    assert reader.sites() == ["village"]


def test_a_locked_sqlite_file_is_an_error_until_it_is_freed(tmp_path):
    with closing(SqlRunLog(site_at(tmp_path / "runs.sqlite"), timeout_s=0.1)) as log:
        log.save(sample_run(0))
        with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as other:
            other.execute("BEGIN EXCLUSIVE")
            with pytest.raises(LogError, match="locked"):
                log.save(sample_run(1))
        log.save(sample_run(1))
        assert len(log.recent(5)) == 2


def test_a_deleted_sqlite_file_is_made_again_with_the_model(tmp_path):
    site = site_at(tmp_path / "runs.sqlite")
    with closing(SqlRunLog(site)) as log:
        log.save_snapshot(SNAPSHOT)
        for file in tmp_path.iterdir():
            file.unlink()
        log.save(sample_run())
    assert LogReader(address_of(site)).snapshot("f1") == SNAPSHOT


def test_reading_a_stopped_daemons_log_leaves_its_folder_as_it_was(tmp_path):
    site = site_at(tmp_path / "runs.sqlite")
    with closing(SqlRunLog(site)) as log:
        log.save(sample_run())
    assert len(LogReader(address_of(site)).entries(Filter())) == 1
    assert [file.name for file in tmp_path.iterdir()] == ["runs.sqlite"]


def test_a_file_that_is_no_database_is_named_and_left_alone(tmp_path):
    file = tmp_path / "notes.txt"
    file.write_text("These are somebody's notes. " * 20)
    with pytest.raises(LogError, match=r"notes\.txt: file is not a database"):
        SqlRunLog(site_at(file)).save(sample_run())
    assert "not a database" in probe(site_at(file))[0]
    assert "cannot write in" in probe(site_at(file / "runs.sqlite"))[0]
    assert "is a folder" in probe(site_at(tmp_path))[0]
    assert file.read_text() == "These are somebody's notes. " * 20


def test_the_probe_reports_a_user_who_cannot_write(postgres):
    url = postgres.new_database()
    SqlRunLog(site_at(url)).save(sample_run())
    postgres.execute("CREATE ROLE guest LOGIN IN ROLE pg_read_all_data")
    guest = site_at(url.replace("mpcd@", "guest@"))
    assert probe(site_at(url)) == []
    assert "cannot write" in probe(guest)[0]
    assert LogReader(address_of(guest)).sites() == ["village"]


def test_the_password_comes_from_the_environment_or_systemd_and_is_never_shown(
    tmp_path, monkeypatch
):
    with Postgres(password="right p@ss/word") as server:
        site = site_at(server.url)
        assert "password" in probe(site)[0]
        (problem,) = probe(site_at(server.url.replace("mpcd@", "mpcd:hunter2@")))
        assert "authentication failed" in problem
        assert "hunter2" not in problem
        (tmp_path / "log-password").write_text("right p@ss/word\n")
        monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
        assert probe(site) == []
        monkeypatch.delenv("CREDENTIALS_DIRECTORY")
        monkeypatch.setenv("MPCD_LOG_PASSWORD", "right p@ss/word")
        assert probe(site) == []


@pytest.mark.parametrize(
    "text",
    [
        "mysql://u:hunter2@db/x",
        "postgresql:/u:hunter2@db/x",
        "postgresql://u:a@hunter2@db/x",
        "postgresql://u:hunter2/x",
        "host=db password=hunter2",
    ],
)
def test_a_bad_address_is_refused_without_repeating_it(text):
    with pytest.raises(InputError, match=r"log\.url") as refusal:
        parse_address(text)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "text", ["postgres://u:hunter2@db/x", "postgresql://u@db/x?password=hunter2"]
)
def test_an_address_is_shown_without_its_password(text):
    assert parse_address(text).name == "postgresql://u@db/x"
    assert "hunter2" not in repr(parse_address(text)) + repr(site_at(text))
