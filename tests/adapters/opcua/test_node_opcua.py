"""Whole cycles against node-opcua, with types, units and limits that our own plant lacks."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from mpcd.control.clock import ManualClock
from mpcd.control.ports import PlantError
from mpcd.records import tags
from mpcd_adapters.opcua.certificates import save_certificate, save_key
from mpcd_adapters.opcua.points import locate
from mpcd_adapters.opcua.survey import survey
from tests.support.kit import (
    START,
    asynchronous,
    connected,
    free_port,
    local_plant,
    run_cycles,
    village,
)

FOLDER = Path(__file__).parent / "node"
UNITS = ('tags."pcv.V1.schedule"={unit="bar"}', 'tags."afv.G.schedule"={unit="m3/h"}')
TYPES = {
    **dict.fromkeys((tags.COMMIT, tags.ACKNOWLEDGED, tags.HEARTBEAT), "Int16"),
    **{tags.START: "DateTime", tags.ALARM: "Byte", "pcv.S2.schedule": "Double"},
}
SPARE_LENGTH = 8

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
    """Start the server, and yield a function that makes a site for it."""
    require_node_opcua()
    folder, port = tmp_path_factory.mktemp("node"), free_port()
    save_certificate(identities["client"].certificate, folder / "client.der")
    save_key(identities["client"], folder / "client.key")
    settings = {
        **{"folder": str(folder), "port": port, "client": str(folder / "client.der")},
        **{"user": "mpcd", "password": "sesame", "namespace": village().opcua.namespace},
        **{"now": START.isoformat(), "tags": list(tag_table())},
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
        yield lambda *overrides: village(
            *UNITS,
            *(f"opcua.url=opc.tcp://127.0.0.1:{port}", "opcua.user=mpcd", "opcua.timeout_s=60"),
            *(f"opcua.certificate={folder}/client.der", f"opcua.private_key={folder}/client.key"),
            f"opcua.server_certificate={ready.removeprefix('READY ').strip()}",
            *overrides,
        )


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
