"""Whole cycles against node-opcua, with types, units and limits that our own plant lacks."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from asyncua import Client

from mpcd.control.clock import ManualClock
from mpcd.control.ports import PlantError
from mpcd.records import tags
from mpcd_adapters.opcua import browse, security, session, subscriber
from mpcd_adapters.opcua.certificates import save_certificate, save_key
from mpcd_adapters.opcua.channel import list_endpoints
from mpcd_adapters.opcua.points import locate
from mpcd_adapters.opcua.survey import survey
from tests.support.kit import (
    HOUR,
    START,
    asynchronous,
    connected,
    free_port,
    local_plant,
    run_cycles,
    schedule,
    village,
    writing,
)

FOLDER = Path(__file__).parent / "node"
UNITS = ('tags."pcv.V1.schedule"={unit="bar"}', 'tags."afv.G.schedule"={unit="m3/h"}')
TYPES = {
    **dict.fromkeys((tags.COMMIT, tags.ACKNOWLEDGED, tags.HEARTBEAT), "Int16"),
    **{tags.START: "DateTime", tags.ALARM: "Byte", "pcv.S2.schedule": "Double"},
}
SPARE_LENGTH = 8
GUID = "g=09087e75-8e5e-499b-954f-f2a9603db28a"
OTHER_FORMS = [
    {"name": "afv.G.setpoint", "value": 0, "access": "write"},
    {"name": "Logger in tenths", "node": GUID, "type": "Int16", "value": 234, "unit": "metre"},
    {"name": "Hidden12", "length": 12, "declared": 0, "value": [0] * 12, "access": "write"},
    {"name": "Hidden48", "length": 48, "declared": 0, "value": [0] * 48, "access": "write"},
    *({"name": f"Demand.H{hour:02}", "value": 1 + hour / 100} for hour in range(24)),
]
"""Nodes that no tag uses until a test's settings ask for them."""

pytestmark = pytest.mark.timeout(900)  # It may have to install Node.


def require_node_opcua():
    if shutil.which("node") and (FOLDER / "node_modules/node-opcua").is_dir():
        return
    if not os.environ.get("CI"):
        pytest.skip("needs Node 18 or later, and `npm ci` in tests/adapters/opcua/node")
    if not (shutil.which("node") and shutil.which("npm")):
        apt = [*(["sudo"] if os.geteuid() else []), "apt-get", "-o", "DPkg::Lock::Timeout=300"]
        subprocess.run([*apt, "update", "-qq"], check=True)
        subprocess.run([*apt, "install", "-qq", "--yes", "nodejs", "npm"], check=True)
    install = ["npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund"]
    subprocess.run(install, cwd=FOLDER, check=True)


def tag_table():
    """Describe each tag, with the value that the simulated plant would start it with."""
    plant = local_plant(*UNITS)
    points = locate(plant.site)
    for tag in tags.all_tags(plant.site):
        point, value = points[tag.name], plant.reading(tag.name, START).value
        yield {
            "name": tag.name,
            "access": tag.access,
            "type": TYPES.get(tag.name, point.usual_type.name),
            "length": tag.length and tag.length + SPARE_LENGTH,
            "scale": point.scale,
            "value": value + value[:SPARE_LENGTH] if tag.length else 0 if value is False else value,
        }


@pytest.fixture(scope="module")
def node_site(tmp_path_factory, identities):
    """Start the server, and yield a function that makes a site for it and sets its habits."""
    require_node_opcua()
    folder, port, secure_port = tmp_path_factory.mktemp("node"), free_port(), free_port()
    save_certificate(identities["client"].certificate, folder / "client.der")
    save_key(identities["client"], folder / "client.key")
    others = [{"type": "Float", "access": "read"} | node for node in OTHER_FORMS]
    settings = {
        **{"folder": str(folder), "port": port, "client": str(folder / "client.der")},
        **{"user": "mpcd", "password": "sesame", "namespace": village().opcua.namespace},
        **{"securePort": secure_port, "now": START.isoformat(), "tags": [*tag_table(), *others]},
    }
    (folder / "settings.json").write_text(json.dumps(settings))
    with (
        subprocess.Popen(
            ["node", FOLDER / "server.js", folder / "settings.json"],
            env=os.environ | {"XDG_CONFIG_HOME": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as server,
        pytest.MonkeyPatch.context() as environment,
    ):
        environment.setenv("MPCD_OPCUA_PASSWORD", "sesame")
        ready = next((line for line in server.stdout if line.startswith("READY ")), None)
        assert ready, "node-opcua did not start"
        connection = (
            *(f"opcua.url=opc.tcp://127.0.0.1:{port}", "opcua.user=mpcd", "opcua.timeout_s=60"),
            *(f"opcua.certificate={folder}/client.der", f"opcua.private_key={folder}/client.key"),
            f"opcua.server_certificate={ready.removeprefix('READY ').strip()}",
        )

        def make(*overrides, **habits):
            print(json.dumps(habits), file=server.stdin, flush=True)
            assert "ADOPTED\n" in server.stdout
            return village(*UNITS, *connection, *overrides)

        make.url_without_discovery = f"opc.tcp://127.0.0.1:{secure_port}"
        yield make


@asynchronous
async def test_whole_cycles_run_signed_and_encrypted(node_site, tmp_path):
    site = node_site()
    runs = await run_cycles(site, ManualClock(START), tmp_path)
    assert [run.outcome for run in runs] == ["ok", "ok"]
    assert [(run.handover.sequence, run.handover.acknowledged) for run in runs] == [
        (1, True),
        (2, True),
    ]
    async with connected(site) as plant:
        found = await plant.read(["pcv.V1.schedule", "pcv.V1.setpoint", tags.HEARTBEAT])
    planned = runs[-1].plan.schedule.pressure_m["V1"]
    assert found["pcv.V1.schedule"].value == pytest.approx(planned + planned[-1:] * SPARE_LENGTH)
    assert found["pcv.V1.setpoint"].value == pytest.approx(planned[0])
    assert found[tags.HEARTBEAT].value > 1


@asynchronous
async def test_every_tag_passes_the_survey(node_site):
    site = node_site()
    async with connected(site) as plant:
        faults = await plant.call(lambda session: survey(site, session))
    assert faults == {tag.name: [] for tag in tags.all_tags(site)}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["server_certificate={}/stranger.der"], "is not trusted"),
        (["certificate={}/stranger.der", "private_key={}/stranger.key"], "Have the server trust"),
        (["user=nobody"], "Check opcua.user"),
    ],
)
@asynchronous
async def test_an_untrusted_certificate_or_user_is_refused(node_site, pki, settings, message):
    async with connected(node_site(*(f"opcua.{s.format(pki)}" for s in settings))) as plant:
        with pytest.raises(PlantError, match=message):
            await plant.read([tags.HEARTBEAT])


@asynchronous
async def test_its_stamps_and_qualities_are_understood(node_site):
    head, logger, forecast = "source.NORTH.head", "logger.C.pressure", "zone.all.forecast"
    clock, ages = ManualClock(START), dict.fromkeys((head, logger, forecast), 4 * 3600)
    site = node_site(ageS=ages, status={"meter.V1.flow": "GoodLocalOverride"})
    async with writing(site, clock) as daemon:
        found = await daemon.reader.some("")
        assert {tag: found[tag].problem for tag in found if found[tag].problem} == {
            forecast: "is stale: 240 minutes old",
            "meter.V1.flow": "is overridden by hand",
        }
        assert found[logger].time == START - 4 * HOUR
        node_site()
        assert (await daemon.input(forecast)).problem is None
        node_site(aheadS=6 * 3600)
        clock.advance(6 * HOUR)
        assert "its values have not changed" in (await daemon.input(forecast)).problem


@asynchronous
async def test_its_plc_is_not_believed_without_proof(node_site):
    site = node_site("control.handover=scalar", "control.acknowledge_s=0.2")
    async with writing(site, ManualClock(START)) as daemon:
        assert "V1 has 50.00 m in force" in (await daemon.hand_over(schedule())).problem
    async with writing(node_site(aheadS=3600), ManualClock(START)) as daemon:
        assert "60 minutes ahead" in (await daemon.hand_over(schedule())).problem


@asynchronous
async def test_a_plan_gets_past_hidden_limits_and_a_late_answer(node_site):
    hidden = {"MaxNodesPerRead": 0, "MaxNodesPerWrite": 0}
    site = node_site(standard=hidden, answerLagMs=300, values={tags.REFUSAL: 3})
    async with writing(site, ManualClock(START)) as daemon:
        assert (await daemon.hand_over(schedule())).problem is None


@pytest.mark.parametrize(
    ("standard", "message"), [({"ServiceLevel": 1}, "ServiceLevel 1"), ({"State": 3}, "Suspended")]
)
@asynchronous
async def test_it_is_not_used_as_a_standby(node_site, standard, message):
    async with connected(node_site(standard=standard)) as plant:
        with pytest.raises(PlantError, match=message):
            await plant.write({tags.HEARTBEAT: 5})


@pytest.mark.parametrize("policy", ["Aes256Sha256RsaPss", "Aes128Sha256RsaOaep"])
@asynchronous
async def test_both_aes_policies_work_with_it(node_site, monkeypatch, policy):
    monkeypatch.setattr(security, "POLICIES", {policy: security.POLICIES[policy]})
    async with connected(node_site()) as plant:
        assert await plant.write({tags.ALARM: True}) == {tags.ALARM: "Good"}


@asynchronous
async def test_registers_guids_hourly_nodes_and_hidden_lengths_are_mapped(node_site):
    site = node_site(
        f'tags."logger.C.pressure"={{node="{GUID}", scale=0.1}}',
        'tags."zone.all.forecast"={nodes="Demand.H{00..23}", unit="Ml/d"}',
        *('tags."pcv.V1.advice"="Hidden12"', 'tags."pcv.S2.advice"="Hidden48"'),
        'tags."meter.V1.flow"="Meter_V1.Flow"',
    )
    async with connected(site) as plant:
        faults = await plant.call(lambda opened: survey(site, opened))
        await plant.write({"pcv.S2.advice": (30.0,) * 24})
        found = await plant.read(["logger.C.pressure", "zone.all.forecast", "pcv.S2.advice"])
    assert [tag for tag in faults if faults[tag]] == ["meter.V1.flow", "pcv.V1.advice"]
    assert "Did you mean 's=meter.V1.flow'?" in faults["meter.V1.flow"][0]
    assert "holds 12 values" in faults["pcv.V1.advice"][0]
    assert found["logger.C.pressure"].value == pytest.approx(23.4)
    assert found["zone.all.forecast"].value[23] == pytest.approx(1.23e6 / 86400)
    assert found["pcv.S2.advice"].value == (30.0,) * 48


@asynchronous
async def test_browsing_follows_continuation_points_and_finds_units(node_site, monkeypatch):
    monkeypatch.setattr(session, "_REFERENCES_AT_ONCE", 10)
    site = node_site()
    async with connected(site) as plant:
        found = await plant.call(browse.variables)
        wanted = [variable for variable in found if variable.matches("TENTHS")]
        (logger,) = await plant.call(lambda s: browse.describe(s, wanted, site.opcua.namespace))
    assert len(found) == len(tags.all_tags(site)) + len(OTHER_FORMS)
    assert (logger.node, logger.path) == (GUID, "PLC/Logger in tenths")
    assert (logger.type, logger.unit, logger.value) == ("Int16", "m", 234)


@pytest.mark.parametrize("habit", ["bad", "frozen"])
@asynchronous
async def test_it_is_subscribed_to_within_its_limits(node_site, monkeypatch, habit):
    monkeypatch.setattr(subscriber, "FIRST_POLL_S", 30)  # however busy the machine is
    site = node_site(unsubscribed=habit)
    async with writing(site, ManualClock(START)) as daemon:
        logger = [locate(site)["logger.C.pressure"]]
        (plain,) = (await daemon.plant.call(lambda opened: opened.values(logger))).values()
        assert plain.StatusCode.is_bad() or plain.SourceTimestamp < START - HOUR
        assert [one for one in (await daemon.reader.some("")).values() if one.problem] == []
        assert daemon.plant.unsubscribed == {}


@asynchronous
async def test_its_endpoint_without_unsecured_discovery_is_reached(node_site):
    url = node_site.url_without_discovery
    assert await list_endpoints(Client(url, timeout=60)) == []
    async with connected(node_site(f"opcua.url={url}")) as plant:
        assert await plant.write({tags.ALARM: True}) == {tags.ALARM: "Good"}
