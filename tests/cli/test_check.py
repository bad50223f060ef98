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
from mpcd.records.tags import all_tags, input_tags, mappable_tags
from mpcd.site.habits import Habits
from mpcd.site.load import load_site
from mpcd_adapters.opcua import telemetry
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


@pytest.mark.parametrize(
    ("setting", "level", "said"),
    [
        ('tags={"pcv.V1.fallback"="V1.own"}', "ok", "supplies every customer now"),
        ("pcv.0.fallback_m=50", "ok", "supplies every customer all day"),
        (f"pcv.0.fallback_m={[50] * 7 + [10, 10] + [50] * 15}", "warning", "leave junction C"),
    ],
)
@asynchronous
async def test_check_says_where_the_fallback_would_leave_a_customer_short(
    file, setting, level, said
):
    settings = (setting, "pcv.1.fallback_m=10") if level == "warning" else (setting,)
    async with served(load_site(file, settings), SystemClock()) as (server, _):
        code, messages = await asyncio.to_thread(check, file, f"opcua.url={server.url}", *settings)
    assert code == 0
    assert_mentions([one for one in messages[level] if one.startswith("fallback")], said)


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
async def test_check_warns_of_a_clock_a_minute_out_and_of_tags_that_shadow_mode_does_not_need(file):
    async with served(load_site(file), SystemClock()) as (server, _):
        server.adopt(clock_ahead_s=60)
        code, found = await asyncio.to_thread(
            check, file, f"opcua.url={server.url}", "tags.alarm=x"
        )
    assert code == 0
    assert_mentions(found["warning"], "Its clock is", "For control mode, alarm: no such node")


@pytest.mark.parametrize("own_tag", [False, True])
@asynchronous
async def test_check_fails_on_a_plc_whose_clock_is_an_hour_ahead(file, own_tag):
    settings = ['tags."plc.clock"="PLC.Now"'] * own_tag
    async with served(load_site(file, settings), SystemClock()) as (server, _):
        server.adopt(clock_ahead_s=3600)
        code, found = await asyncio.to_thread(check, file, f"opcua.url={server.url}", *settings)
    assert code == 1
    assert_mentions(found["problem"], "clock is 60 minutes ahead")


@asynchronous
async def test_check_finds_the_habits_that_need_a_setting(file, monkeypatch):
    monkeypatch.setattr(telemetry, "PATIENCE_S", 0.3)
    wired = (
        *('logger=[{junction="C"}, {junction="A"}]', 'source=[{node="NORTH"}]'),
        *('tags."pcv.V1.schedule"={scale=0.1}', "simulation.habits.hidden_array_length=12"),
    )
    tenths = 'tags."pcv.S2.in_force"={scale=1}'
    async with served(load_site(file, [*wired, tenths]), SystemClock()) as (server, _):
        dead = {"dead": ["logger.A.*"], "has_cache": False, "dead_wait_s": 1}
        server.adopt(stamps="read", overridden=["source.*"], service_level=120, **dead)
        code, found = await asyncio.to_thread(
            check, file, f"opcua.url={server.url}", "control.mode=control", *wired
        )
    assert code == 1
    assert (
        found["problem"][0] == "tags: logger.A.pressure: the value has quality BadNoCommunication."
    )
    assert "afv.G.schedule: the array holds 12 values. Make it 24" in found["problem"][-1]
    assert_mentions(
        found["warning"],
        "Its ServiceLevel is 120",
        "For advisory mode, pcv.V1.advice",
        "zone.all.forecast: the timestamp does not tell when the forecast was made",
        "source.NORTH.head: the value is overridden by hand.",
        "pcv.S2.in_force: the node holds whole numbers. Give the tag a scale",
    )


@asynchronous
async def test_check_tries_every_server_and_warns_of_setpoints_that_a_register_rounds(file):
    tenths = ('tags."pcv.V1.schedule"={scale=0.1}', 'tags."pcv.S2.schedule"={scale=0.1}')
    site = load_site(file, tenths)
    async with served(site, SystemClock()) as (main, _), served(site, SystemClock()) as (other, _):
        other.adopt(service_level=1)
        urls = json.dumps([other.url, main.url, f"opc.tcp://127.0.0.1:{free_port()}"])
        code, found = await asyncio.to_thread(
            check, file, f"opcua.url={urls}", *tenths, "pcv.1.resolution_m=0.5"
        )
    assert code == 0
    assert f"server: Connected to {main.url}." in found["ok"]
    assert f"server: {other.url} answers, as a standby." in found["ok"]
    assert_mentions(
        found["warning"], "cannot be reached", "tags: pcv.V1.schedule: setpoints are rounded up"
    )


@asynchronous
async def test_check_suggests_the_nearest_names_that_no_other_tag_has(file):
    renamed = ('tags."pcv.V1.in_force"="PLC1.PCV_V1.InForce"', 'tags.heartbeat="i=77"')
    async with served(load_site(file, renamed), SystemClock()) as (server, _):
        settings = (f"opcua.url={server.url}", "control.mode=control", 'logger=[{junction="C"}]')
        _, found = await asyncio.to_thread(check, file, *settings)
    assert_mentions(
        found["problem"],
        "logger.C.pressure: no such node. Create it",
        "pcv.V1.in_force: no such node. Did you mean 's=PLC1.PCV_V1.InForce'? Map",
        "heartbeat: no such node. Did you mean 'i=77' ('mpcd/heartbeat')? Map",
    )


@asynchronous
async def test_browse_shows_nodes_as_the_site_file_takes_them(file):
    mapped = ('tags."pcv.V1.in_force"={node="nsu=urn:other;i=7", scale=0.1}', "tags.alarm=A\x1b[2J")

    def browse(*options):
        return mpcd("browse", file, f"opcua.url={server.url}", options=options).stdout

    async with served(load_site(file, mapped)) as (server, _):
        server.publish("pcv.V1.enabled", quality="UncertainLastUsableValue")
        table = await asyncio.to_thread(browse)
        found = json.loads(await asyncio.to_thread(browse, "V1*FORCE", "--json"))
        first = await asyncio.to_thread(
            browse, "plan.", "--limit=2", "--under=nsu=urn:mpcd:server;s=tags"
        )
        for under, message in (("s=Nowhere", "no node s=Nowhere"), ("ns=2;i=1", "indexes change")):
            with pytest.raises(InputError, match=message):
                await asyncio.to_thread(browse, f"--under={under}")
    assert found["total"] == len(all_tags(load_site(file)))
    assert found["variables"] == [
        {
            **{"node": "nsu=urn:other;i=7", "path": "mpcd/pcv.V1.in_force", "type": "Int16"},
            **{"length": None, "unit": "0.1 m", "writable": False, "value": 500, "quality": "Good"},
        }
    ]
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in table.splitlines() if line}
    assert rows["s=afv.G.schedule"] == "Float[24] write L/s 0, 0, 0, ... mpcd/afv.G.schedule"
    assert "True (UncertainLastUsableValue)" in rows["s=pcv.V1.enabled"]
    assert "\x1b" not in table
    assert "8 of" in first
    assert first.count("s=plan.") == 2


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
    offered = ["pcv.V1.fallback", "pcv.S2.fallback", "alarm_priority"]
    assert list(rows) == [*(tag.name for tag in all_tags(load_site(file))), *offered]
    assert list(rows["pcv.V1.schedule"].values())[1:7] == [
        *("nsu=urn:mpcd:plant;i=5", "write", "Float", "24", "bar", "control")
    ]


def test_the_tag_list_has_a_row_for_each_node_of_a_spread_array(file):
    spread = 'tags."zone.all.forecast"={nodes="H{00..23}", unit="Ml/d", scale=0.01}'
    rows = list(csv.reader(mpcd("check", file, spread, options=["--csv"]).stdout.splitlines()))
    assert rows[24][:6] == [
        *("zone.all.forecast[23]", "nsu=urn:mpcd:plant;s=H23", "read", "Int16", "", "0.01 Ml/d")
    ]


def test_the_manual_names_every_tag(file):
    manual = (Path(__file__).parents[2] / "docs/reference/tags.md").read_text()
    sensors = ('source=[{node="X"}]', 'tank=[{node="X"}]', 'logger=[{junction="X"}]')
    for tag in mappable_tags(load_site(file, [*sensors, 'meter=[{link="X"}]'])).values():
        parts = tag.name.split(".")
        assert (f".{parts[2]}`" if len(parts) == 3 else f"`{tag.name}`") in manual


def test_the_manual_names_every_habit():
    manual = (Path(__file__).parents[2] / "docs/site-file.md").read_text()
    assert [key for key in Habits.model_fields if f"`{key}" not in manual] == []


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


@pytest.mark.parametrize("zeroed", [("",), ("logger.", "source.", "zone."), ("pcv.", "afv.")])
@asynchronous
async def test_check_refuses_nodes_that_are_linked_to_nothing(file, zeroed):
    site = load_site(file, ['logger=[{junction="C"}]'])
    async with served(site, SystemClock()) as (server, _):
        for tag in (tag for tag in input_tags(site) if tag.name.startswith(zeroed)):
            zero = False if tag.quantity == "flag" else 0.0
            server.publish(tag.name, value=(zero,) * tag.length if tag.length else zero)
        settings = (f"opcua.url={server.url}", 'logger=[{junction="C"}]')
        code, found = await asyncio.to_thread(check, file, *settings)
    assert code == 1
    assert_mentions(found["problem"], "every value is zero")


@asynchronous
async def test_check_warns_of_one_zero_and_of_no_subscription_and_browse_shows_no_data(file):
    loggers = 'logger=[{junction="C"}, {junction="D"}]'
    site = load_site(file, [loggers, "simulation.habits.max_monitored_items=0"])
    async with served(site, SystemClock()) as (server, _):
        server.publish("logger.C.pressure", value=0.0)
        settings = (f"opcua.url={server.url}", loggers)
        code, found = await asyncio.to_thread(check, file, *settings)
        server.publish("logger.D.pressure", value=1e39)  # No Float holds it, so none is sent.
        listing = await asyncio.to_thread(mpcd, "browse", file, *settings, options=["logger.D"])
    assert code == 0
    assert_mentions(found["warning"], "no subscription", "C.pressure: the value is exactly zero")
    assert "(BadNoData)" in listing.stdout
