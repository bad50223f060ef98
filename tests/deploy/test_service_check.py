"""`mpcd check --service`. No systemd runs here, so a stand-in starts the unit that it writes."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mpcd.cli import service_check
from mpcd.cli.app import build
from mpcd.errors import MpcdError
from tests.support.kit import free_port
from tests.support.mounts import needs_mounts
from tests.support.postgres import Postgres
from tests.support.sites import VILLAGE

UNIT = Path(__file__).parents[2] / "systemd" / "mpcd@.service"
SYSTEMCTL = Path(__file__).with_name("systemctl.py")

pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="no systemd-analyze")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """An installed site, whose unit is `unit` and whose drop-in is `drop-in`, in `tmp_path`."""
    for folder in ("bin", "etc", "run/system"):
        (tmp_path / folder).mkdir(parents=True)
    for name, program in (("systemctl", SYSTEMCTL), ("mpcd", "-m mpcd")):
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\nexec {sys.executable} {program} "$@"\n')
        (tmp_path / "bin" / name).chmod(0o755)
    unit = UNIT.read_text().replace("/opt/mpcd/current", str(tmp_path))
    (tmp_path / "unit").write_text(unit.replace("/etc/mpcd", f"{tmp_path}/etc"))
    (tmp_path / "drop-in").touch()
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    monkeypatch.setenv("HOST_ROOT", str(tmp_path))
    monkeypatch.setattr(service_check, "RUNTIME_UNITS", tmp_path / "run/system")
    monkeypatch.setattr(service_check, "SITES", tmp_path / "etc")
    shutil.copy(VILLAGE.with_suffix(".inp"), tmp_path / "etc")
    plant = f'[opcua]\nurl = "opc.tcp://127.0.0.1:{free_port()}"\n'
    (tmp_path / "etc/town.toml").write_text(f"{VILLAGE.read_text()}\n{plant}")
    return tmp_path / "etc/town.toml"


@pytest.fixture
def locked_postgres():
    with Postgres(password="sesame") as server:
        yield server


def check(*arguments):
    result = CliRunner().invoke(
        build(), ["check", "--json", *map(str, arguments)], catch_exceptions=False
    )
    findings = json.loads(result.stdout)["findings"]
    return {found["area"]: f"{found['level']}: {found['message']}" for found in findings}


@needs_mounts
def test_a_log_that_only_root_could_write_is_found(site, tmp_path):
    plain, as_service = check(site), check(site, "--service")
    assert plain["database"].startswith("ok") and "Add --service" in plain["service"]
    assert f"cannot write in {site.parent}" in as_service["database"]
    assert as_service["service"].startswith("ok")
    assert [path.name for path in (tmp_path / "run").rglob("*")] == ["system"]


@needs_mounts
def test_the_drop_ins_credentials_and_settings_are_used(site, tmp_path, locked_postgres):
    (tmp_path / "secret").write_text(locked_postgres.password)
    (tmp_path / "drop-in").write_text(
        f"[Service]\nLoadCredential=log-password:{tmp_path}/secret\nExecStart=\n"
        f"ExecStart={tmp_path}/bin/mpcd run {site} \\\n"
        f"# why\n  --set log.url={locked_postgres.url}\n"
        f"ExecStopPost=/bin/touch {tmp_path}/paged\n"
    )
    found = check(site, "--service", "--set", 'name=a "100%i" $HOME\\')
    assert found["database"].startswith("ok") and "host" not in found
    assert 'a "100%i" $HOME\\' in found["settings"]
    assert not (tmp_path / "paged").exists()


def test_a_state_folder_that_cannot_be_made_is_a_problem(site, postgres, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", f"{site}/state")
    assert "Cannot keep the lock" in check(site, "--set", f"log.url={postgres.url}")["host"]


def test_a_service_that_systemd_cannot_start_is_a_problem(site, tmp_path):
    (tmp_path / "drop-in").write_text(f"[Service]\nLoadCredential=log-password:{tmp_path}/none\n")
    assert check(site, "--service")["service"].startswith("problem: It cannot run (CREDENTIALS).")


def test_another_file_than_the_services_is_refused(site, tmp_path):
    with pytest.raises(MpcdError, match=f"mpcd@town runs {site}"):
        check(shutil.copy(site, tmp_path), "--service")


@pytest.mark.parametrize(("lost", "words"), [("unit", "not installed"), ("run", "not running")])
def test_a_host_without_the_service_is_told_so(site, tmp_path, lost, words):
    (tmp_path / lost).rename(tmp_path / "elsewhere")
    with pytest.raises(MpcdError, match=words):
        check(site, "--service")
