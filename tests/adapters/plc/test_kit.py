"""`mpcd check --plc`, and its NodeSet2 file in another stack."""

import csv
import json
import subprocess

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.errors import InputError
from mpcd.records.tags import offered_tags
from mpcd_adapters.opcua.points import locate
from mpcd_adapters.plc.kit import write_kit
from tests.adapters.opcua.test_node_opcua import FOLDER, require_node_opcua
from tests.support.kit import VILLAGE, village
from tests.support.structured_text import parse

MAPPINGS = (
    'tags.heartbeat="nsu=urn:a&b;i=7"',
    'tags.alarm="s=\\"DB1\\".<Alarm> é"',
    'tags."plan.start"="g=12345678-1234-1234-1234-123456789012"',
    'tags."plan.expiry"="b=AAEC"',
    'tags."pcv.V1.schedule"={nodes="H{00..23}", scale=0.1}',
)


@pytest.mark.timeout(900)  # It may have to install Node.
def test_node_opcua_loads_every_tag_at_its_node(tmp_path):
    require_node_opcua()
    site = village(*MAPPINGS)
    write_kit(site, tmp_path)
    command = ["node", FOLDER / "load_nodeset.js", tmp_path / "mpcd.NodeSet2.xml"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    (variables,) = (line for line in printed.splitlines() if line.startswith("[{"))
    found = {node.pop("name"): node for node in json.loads(variables)}
    points = [point for tag in offered_tags(site) for point in locate(site)[tag.name].nodes]
    expected = {
        point.tag.name: {
            "node": point.node,
            "type": point.usual_type.name,
            "length": point.tag.length,
            "writable": point.tag.access == "write",
        }
        for point in points
    }
    assert found == expected
    assert (found["pcv.V1.schedule[23]"]["type"], found["pcv.S2.schedule"]["length"]) == (
        "Int16",
        24,
    )


def test_the_command_writes_four_files_and_needs_no_server(tmp_path):
    arguments = ["check", str(VILLAGE), "--plc", str(tmp_path / "new"), "--json"]
    files = json.loads(CliRunner().invoke(build(), arguments).stdout)["files"]
    assert sorted(files) == sorted(map(str, (tmp_path / "new").iterdir())) and len(files) == 4
    assert b"pcv_S2_schedule" in parse((tmp_path / "new/mpcd_handover.st").read_text()).text


def test_the_kit_offers_the_optional_tags(tmp_path):
    write_kit(village(), tmp_path)
    rows = csv.DictReader((tmp_path / "mpcd_tags.csv").read_text().splitlines())
    optional = [row["tag"] for row in rows if row["needed_for"] == "optional"]
    assert optional == ["pcv.V1.fallback", "pcv.S2.fallback", "alarm_priority"]
    assert all(f's={tag}"' in (tmp_path / "mpcd.NodeSet2.xml").read_text() for tag in optional)


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "plc").touch()
    with pytest.raises(InputError, match="Name a folder"):
        write_kit(village(), tmp_path / "plc")
