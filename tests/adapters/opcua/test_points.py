"""The `[opcua]` and `[tags]` sections, and values on the wire."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.errors import InputError
from mpcd.site.load import load_site
from mpcd_adapters.opcua.points import Type, locate
from tests.support.kit import VILLAGE, village


def point(tag, mapping):
    return locate(village(f'tags."{tag}"={mapping}'))[tag]


def test_an_unmapped_tag_is_a_string_node_of_its_own_name():
    assert locate(village("opcua.namespace=urn:x"))["heartbeat"].node == "nsu=urn:x;s=heartbeat"


@pytest.mark.parametrize(
    ("mapping", "node"),
    [
        ('"PLC.Beat"', "nsu=urn:mpcd:plant;s=PLC.Beat"),
        ('\'s="DB1"."Beat"\'', 'nsu=urn:mpcd:plant;s="DB1"."Beat"'),
        ('"i=42"', "nsu=urn:mpcd:plant;i=42"),
        ('{node="nsu=http://x/y;s=a;b"}', "nsu=http://x/y;s=a;b"),
    ],
)
def test_nodes_are_written_in_the_usual_ways(mapping, node):
    assert point("heartbeat", mapping).node == node


def test_tag_names_need_no_quotes(tmp_path):
    file = tmp_path / "site.toml"
    tags = '[tags]\npcv.V1.setpoint = "SP"\npcv.V1.in_force = { unit = "bar" }\n'
    file.write_text(f"{VILLAGE.read_text()}\n{tags}")
    points = locate(load_site(file))
    assert (points["pcv.V1.setpoint"].identifier, points["pcv.V1.in_force"].unit) == ("SP", "bar")


@pytest.mark.parametrize(
    ("tag", "mapping", "wire", "expected"),
    [
        ("logger.C.pressure", '{unit="bar"}', 0.980665, 10),
        ("logger.C.pressure", '{unit="KPA"}', 98.0665, 10),
        ("logger.C.pressure", '{unit="psi"}', 14.223343, 10),
        ("meter.V1.flow", '{unit="m³/h"}', 36, 10),
        ("meter.V1.flow", '{unit="gpm"}', 158.50323, 10),
        ("source.NORTH.head", '{unit="ft", datum_m=70}', [10, 20.0], (73.048, 76.096)),
    ],
)
def test_values_arrive_in_metres_and_litres_a_second(tag, mapping, wire, expected):
    assert point(tag, mapping).decode(wire) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("tag", "wire"),
    [
        ("logger.C.pressure", "31.5"),
        ("logger.C.pressure", True),
        ("zone.all.forecast", [[1.0], [2.0]]),
        ("pcv.V1.enabled", 2),
        ("pcv.V1.enabled", "false"),
        ("plan.acknowledged", float("nan")),
    ],
)
def test_a_value_of_the_wrong_kind_is_no_value(tag, wire):
    assert locate(village())[tag].decode(wire) is None


@pytest.mark.parametrize(
    ("tag", "value", "kind"),
    [
        ("plan.start", 1772409600, Type.Float),
        ("plan.checksum", 70000, Type.Int16),
        ("pcv.V1.setpoint", 30.5, Type.Int32),
        ("pcv.V1.setpoint", 1e39, Type.Float),
    ],
)
def test_a_value_is_not_sent_in_a_type_that_would_change_it(tag, value, kind):
    assert locate(village())[tag].encode(value, kind) is None


@given(st.integers(0, 500_000), st.sampled_from(["m", "bar", "kPa", "psi", "ft"]))
def test_thousandths_survive_a_float_in_any_unit(millimetres, unit):
    setpoint = point("pcv.V1.setpoint", f'{{unit="{unit}"}}')
    wire = setpoint.encode(millimetres / 1000, Type.Float).Value
    (narrowed,) = struct.unpack("f", struct.pack("f", wire))
    assert round(1000 * setpoint.decode(narrowed)) == millimetres


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('tags."pcv.V1.setpiont"=x', "Did you mean 'pcv.V1.setpoint'"),
        ('tags."pcv.v1.setpoint"=x', "Letter case matters"),
        ('tags.heartbeat="ns=2;s=x"', "indexes change"),
        ('tags.heartbeat="i=x"', "i=NUMBER"),
        ("tags.heartbeat=alarm", "share a node"),
        ('tags.heartbeat={unit="bar"}', "Leave the unit out"),
        ('tags."meter.V1.flow"={unit="bar"}', "Use one of L/s, m3/h, gpm"),
        ('tags."meter.V1.flow"={unit="m3/hour"}', "Did you mean 'm3/h'"),
        ('tags."meter.V1.flow"={datum_m=3}', "no datum"),
        ('tags."meter.V1.flow"={min=3, max=2}', "min smaller than max"),
        ('tags."meter.V1.flow"={node="x", units="gpm"}', "Did you mean 'unit'"),
        ("opcua.url=http://127.0.0.1:4840", "opc.tcp://HOST:PORT"),
        ("opcua.url=opc.tcp://127.0.0.1", "opc.tcp://HOST:PORT"),
        ("opcua.certificate=a.der", "together"),
    ],
)
def test_a_bad_setting_gets_a_remedy(setting, message):
    with pytest.raises(InputError, match=message):
        locate(village(setting))


def test_a_password_in_the_url_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="take the login out") as refusal:
        village("opcua.url=opc.tcp://me:hunter2@127.0.0.1:4840")
    assert "hunter2" not in str(refusal.value)


def test_a_mapping_survives_a_change_of_handover():
    assert "plan.commit" in locate(village("control.handover=scalar", 'tags."plan.commit"=x'))
