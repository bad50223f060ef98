"""What the block asks of a PLC: its scans, its parameters, and its file for import."""

import re
from datetime import UTC, datetime
from xml.etree import ElementTree

import pytest

from mpcd.control.write.handover import Refusal, staged
from mpcd.errors import InputError
from mpcd.records.schedule import Schedule
from mpcd_adapters.plc.plcopen import plcopen_xml
from mpcd_adapters.plc.structured_text import function_block
from tests.adapters.plc.test_structured_text import PCV, site_of
from tests.support.kit import START
from tests.support.structured_text import Block, parse


def sized(valves, steps, **tables):
    pcvs = [PCV | {"link": f"V{n}", "outlet": f"J{n}"} for n in range(valves)]
    return site_of(pcv=pcvs, afv=[], horizon={"steps": steps, "step_minutes": 15}, **tables)


class Program:
    """The block in a PLC that has been powered up, and what its header states."""

    def __init__(self, valves, steps):
        self.site = sized(valves, steps)
        text = function_block(self.site)
        stated = re.search(r"more than (\d+) turns.* within (\d+) scans", text)
        self.most_turns, self.scans = map(int, stated.groups())
        self.block = Block(text)
        self.block["now_utc"] = int(START.timestamp())
        for pcv in self.site.pcv:
            self.block[f"pcv_{pcv.link}_enabled"] = True
            self.block[f"pcv_{pcv.link}_in_force"] = 40
        self.block.scan(0)

    def commit(self, first, last=None):
        steps = self.site.horizon.steps
        values = (first,) * (steps - 1) + (last or first,)
        plan = Schedule(START, 900, steps, {pcv.link: values for pcv in self.site.pcv}, {})
        for tag, value in staged(self.site, plan).items():
            self.block[tag.replace(".", "_")] = value
        self.block["plan_commit"] += 1

    def answer(self):
        self.block.settle(0)
        assert self.block["plan_acknowledged"] == self.block["plan_commit"]
        return self.block["plan_refusal"], self.block["pcv_V0_command"]


@pytest.mark.parametrize(("valves", "steps"), [(1, 1), (1, 24), (3, 96), (10, 96), (30, 96)])
def test_no_scan_exceeds_its_stated_turns_and_the_answer_comes_when_stated(valves, steps):
    plc = Program(valves, steps)
    plc.commit(41)
    turns = [plc.block.scan(0) for _ in range(plc.scans - 1)]
    assert plc.block["plan_acknowledged"] == 0
    turns.append(plc.block.scan(0))
    assert (plc.block["plan_acknowledged"], plc.block[f"pcv_V{valves - 1}_command"]) == (1, 41)
    assert max(turns) == plc.most_turns <= valves * (steps + 2) + 3
    assert plc.scans <= 22


@pytest.mark.parametrize("scans", [1, 2, 4])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pcv_V0_schedule", (43,) + (42,) * 95),
        ("pcv_V2_schedule", (42,) * 95 + (43,)),
        *((name, 0) for name in ("plan_checksum", "plan_start", "plan_step_s", "plan_expiry")),
    ],
)
def test_a_schedule_that_changes_in_mid_check_is_refused_and_the_last_goes_on(scans, name, value):
    plc = Program(3, 96)
    plc.commit(41)
    assert (plc.answer(), plc.scans) == ((0, 41), 5)
    plc.commit(42)
    for _ in range(scans):
        plc.block.scan(0)
        assert plc.block["pcv_V0_command"] == 41
    plc.block[name] = value
    assert plc.answer() == (Refusal.CHECKSUM, 41)


def test_a_later_commit_in_mid_check_takes_the_place_of_the_first():
    plc = Program(3, 96)
    plc.commit(41)
    plc.block.scan(0), plc.block.scan(0)
    plc.commit(42)
    assert plc.answer() == (0, 42)


def test_a_hand_back_in_mid_check_is_not_undone():
    plc = Program(1, 4)
    plc.commit(41)
    plc.answer()
    plc.commit(42)
    plc.block.scan(0)
    plc.block["heartbeat"] = 0
    plc.answer()
    assert (plc.block["remote"], plc.block["plan_active"], plc.block["heartbeat"]) == (False, 0, 0)


def test_a_move_counts_from_the_setpoint_in_force_at_the_answer():
    plc = Program(1, 4)
    plc.commit(45)
    plc.block.scan(0), plc.block.scan(0)
    plc.block["pcv_V0_in_force"] = 30
    assert plc.answer()[0] == Refusal.MOVE


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize(("near", "beyond"), [(59, 60.01), (21, 19.99)])
def test_a_site_with_one_valve_checks_its_bounds(steps, near, beyond):
    plc = Program(1, steps)
    plc.block["pcv_V0_in_force"] = near
    plc.commit(near, beyond)
    assert plc.answer() == (Refusal.BOUNDS, 0)


@pytest.mark.parametrize("handover", ["schedule", "scalar"])
@pytest.mark.parametrize("valves", [1, 8, 9, 40])
def test_no_block_has_over_32_inputs_or_outputs(valves, handover):
    text = function_block(sized(valves, 4, control={"handover": handover}))
    counts = Block(text).parameters
    assert counts["var_in_out"] + max(counts["var_input"], counts["var_output"]) <= 32
    assert ("STRUCT" in text) == (valves > 8)


def test_a_register_too_fine_for_whole_numbers_is_refused():
    with pytest.raises(InputError, match=r"V0.schedule.*too fine"):
        function_block(sized(1, 4, tags={"pcv.V0.schedule": {"scale": 1e-5}}))


def declared(variable):
    """Write a variable of the XML file as Structured Text, with no spaces."""
    (kind,), initial = variable.find("{*}type"), ""
    values = ",".join(value.get("value") for value in variable.findall(".//{*}simpleValue"))
    array = kind.find("{*}dimension")
    if array is not None:
        initial, (kind,) = f"ARRAY[0..{array.get('upper')}]OF", kind.find("{*}baseType")
        values = values and f"[{values}]"
    name = kind.get("name") or kind.tag.partition("}")[2]
    return f"{variable.get('name')}:{initial}{name}{values and ':=' + values}"


@pytest.mark.parametrize("handover", ["schedule", "scalar"])
@pytest.mark.parametrize("valves", [1, 9])
def test_the_plcopen_file_holds_the_same_block(valves, handover):
    mapping = {"pcv.V0.schedule": {"scale": 0.0125}}
    text = function_block(sized(valves, 4, control={"handover": handover}, tags=mapping, name="<&"))
    root = ElementTree.fromstring(plcopen_xml(text, datetime.now(UTC)))

    def declarations(node):
        if node.type in ("variable_declaration", "structure_field"):
            return [re.sub(r"[\s;]", "", node.text.decode())]
        return [found for child in node.children for found in declarations(child)]

    assert list(map(declared, root.findall(".//{*}variable"))) == declarations(parse(text))
    sections = [section.tag.partition("}")[2] for section in root.find(".//{*}interface")]
    assert sections == ["inputVars", "inOutVars", "outputVars", "localVars", "localVars"]
    body = root.find(".//{*}ST/{*}xhtml").text
    assert text.endswith(f"END_VAR\n{body}END_FUNCTION_BLOCK\n")
