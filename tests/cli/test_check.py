"""`mpcd check`, `mpcd certificate` and `mpcd plant`, as a user meets them."""

import asyncio
import csv
import json
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.control.clock import SystemClock
from mpcd.errors import InputError
from mpcd.records.tags import all_tags
from mpcd.site.load import load_site
from mpcd_adapters.opcua.certificates import read_identity
from tests.support.kit import VILLAGE, asynchronous, free_port, served

pytestmark = pytest.mark.usefixtures("quick_servers")


@pytest.fixture
def file(tmp_path):
    for source in (VILLAGE, VILLAGE.with_suffix(".inp")):
        (tmp_path / source.name).write_text(source.read_text())
    return tmp_path / VILLAGE.name


def arguments(command, file, *settings, options=()):
    return [command, str(file), *(f"--set={setting}" for setting in settings), *options]


def mpcd(*args, **options):
    return CliRunner().invoke(build(), arguments(*args, **options), catch_exceptions=False)


def check(file, *settings):
    """Return the exit code, and the messages by level."""
    result = mpcd("check", file, *settings, options=["--json"])
    messages = {"ok": [], "skipped": [], "warning": [], "problem": []}
    for finding in json.loads(result.stdout)["findings"]:
        messages[finding["level"]].append(f"{finding['area']}: {finding['message']}")
    return result.exit_code, messages


def assert_mentions(messages, *expected):
    assert len(messages) == len(expected), messages
    for message, part in zip(messages, expected, strict=True):
        assert part in message


@asynchronous
async def test_check_passes_a_sound_site_and_writes_nothing(file):
    async with served(load_site(file), SystemClock()) as (server, _):
        before = dict(server.plant.plc.registers), sorted(file.parent.iterdir())
        settings = (f"opcua.url={server.url}", "control.mode=control")
        result = await asyncio.to_thread(mpcd, "check", file, *settings)
        assert (server.plant.plc.registers, sorted(file.parent.iterdir())) == before
    assert result.exit_code == 0
    assert result.stdout.endswith("No problems.\n")
    assert "warning" not in result.stdout


@asynchronous
async def test_check_reports_every_problem_at_once(file):
    async with served(load_site(file), SystemClock()) as (server, _):
        server.publish("pcv.V1.in_force", quality="BadSensorFailure")
        code, found = await asyncio.to_thread(
            check,
            file,
            *(f"opcua.url={server.url}", "control.mode=control", "horizon.steps=30"),
            *("log.url=village.inp/runs.sqlite", "tags.hartbeat=x", "tags.alarm=Nowhere"),
            *('tags."afv.G.enabled"="pcv.V1.in_force"', 'tags."plan.step_s"="plan.active"'),
            'tags."plan.active"="nsu=urn:mpcd:plants;i=1"',
        )
    assert code == 2
    assert_mentions(
        found["problem"],
        "Did you mean 'heartbeat'?",
        "database: ",
        "zone.all.forecast, pcv.V1.schedule, pcv.S2.schedule, afv.G.schedule: the array holds 24",
        "afv.G.enabled: the node's type is Float. Make it Boolean.",
        "pcv.V1.in_force: the value has quality BadSensorFailure.",
        "plan.step_s: mpcd may not write the node.",
        "Did you mean 'urn:mpcd:plant'?",
        "alarm: no such node at nsu=urn:mpcd:plant;s=Nowhere.",
    )
    assert_mentions(found["warning"], "For advisory mode, pcv.V1.advice")


@asynchronous
async def test_check_warns_of_a_wrong_clock_and_of_tags_that_shadow_mode_does_not_need(file):
    async with served(load_site(file)) as (server, _):
        code, found = await asyncio.to_thread(
            check, file, f"opcua.url={server.url}", "tags.alarm=x"
        )
    assert code == 0
    assert_mentions(found["warning"], "Its clock is", "For control mode, alarm: no such node")


def test_check_goes_on_past_a_bad_model_to_a_server_that_is_down(file):
    url = f"opcua.url=opc.tcp://127.0.0.1:{free_port()}"
    assert check(file, url)[0] == 1
    code, found = check(file, url, "pcv.0.link=v1")
    assert code == 2
    assert_mentions(found["problem"], "Did you mean 'V1'?", "cannot be reached")


def test_check_reports_bad_settings(file):
    code, found = check(file, "limits.max_rang_m=3")
    assert code == 2
    assert_mentions(found["problem"], "Did you mean 'max_range_m'?")


def test_the_tag_list_needs_no_server(file):
    result = mpcd(
        "check", file, 'tags."pcv.V1.schedule"={node="i=5", unit="bar"}', options=["--csv"]
    )
    rows = {row["tag"]: row for row in csv.DictReader(result.stdout.splitlines())}
    assert list(rows) == [tag.name for tag in all_tags(load_site(file))]
    assert list(rows["pcv.V1.schedule"].values())[1:7] == [
        *("nsu=urn:mpcd:plant;i=5", "write", "Float", "24", "bar", "control")
    ]


def test_the_manual_names_every_tag(file):
    manual = (Path(__file__).parents[2] / "docs/commissioning.md").read_text()
    sensors = ('source=[{node="X"}]', 'tank=[{node="X"}]', 'logger=[{junction="X"}]')
    for tag in all_tags(load_site(file, [*sensors, 'meter=[{link="X"}]'])):
        parts = tag.name.split(".")
        assert (f".{parts[2]}`" if len(parts) == 3 else f"`{tag.name}`") in manual


def test_certificate_makes_a_private_pair_and_replaces_it_only_on_request(file):
    assert 'certificate = "pki/mpcd.der"' in mpcd("certificate", file).stdout
    public, private = file.parent / "pki/mpcd.der", file.parent / "pki/mpcd.key"
    first = read_identity(public, private)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    with pytest.raises(InputError, match="--renew"):
        mpcd("certificate", file)
    mpcd("certificate", file, options=["--renew", "--days=4000"])
    renewed = read_identity(public, private).certificate
    assert renewed.not_valid_after_utc > first.certificate.not_valid_after_utc
    assert public.with_name("mpcd.der.old").read_bytes() == first.certificate_der


def test_the_plant_listens_on_loopback_only(file):
    with pytest.raises(InputError, match="loopback only"):
        mpcd("plant", file, "opcua.url=opc.tcp://scada.invalid:4840")


def test_a_newcomer_can_rehearse_security_against_a_fast_plant(file):
    settings = (
        *(f"opcua.url=opc.tcp://127.0.0.1:{free_port()}", "simulation.speed=20"),
        *("opcua.certificate=own.pem", "opcua.private_key=own.key"),
        "opcua.server_certificate=plant.der",
    )
    mpcd("certificate", file, *settings)
    serve = arguments("plant", file, *settings, options=[f"--key={file.parent}/plant.key"])
    command = [sys.executable, "-m", "mpcd", *serve]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as plant:
        try:
            assert "20 times real time" in plant.stdout.readline()
            assert "local   V1 50.0 m" in plant.stdout.readline()
            code, found = check(file, *settings)
        finally:
            plant.send_signal(signal.SIGTERM)
        assert plant.wait() == 0
    assert (code, found["warning"]) == (0, [])
    assert "security: Basic256Sha256, signed and encrypted." in found["ok"]
