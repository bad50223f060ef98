"""The block by itself, and side by side with the simulated PLC."""

import math
import re
from datetime import timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.control.write.handover import Refusal, staged
from mpcd.errors import InputError
from mpcd.records import tags
from mpcd.records.actuators import KINDS
from mpcd.records.schedule import Schedule
from mpcd.simulation.plc import Plc
from mpcd.site.load import site_from_table
from mpcd_adapters.plc.structured_text import block_valves, function_block
from tests.support.block_plc import BlockPlc
from tests.support.kit import START
from tests.support.structured_text import Block, parse

MANUAL = Path(__file__).parents[3] / "docs" / "handover.md"
PCV = {"link": "V", "outlet": "A", "min_setpoint_m": 20, "max_setpoint_m": 60, "max_move_m": 10}
EXAMPLE = {
    **{"plan_start": 1767225600, "plan_step_s": 3600, "plan_expiry": 1767232800},
    **{"pcv_V_schedule": (30.5, 31.0, 0), "afv_G_schedule": (0, 2.5, 0)},
    **{"plan_checksum": 1177786416, "now_utc": 1767225600 + 3600},
    **{"pcv_V_in_force": 30, "pcv_V_enabled": True, "afv_G_enabled": True},
}


def site_of(**tables):
    table = {
        "network": {"inp": "unused.inp"},
        "limits": {"min_pressure_m": 15},
        "horizon": {"steps": 3, "step_minutes": 60},
        "cleaning": {"window": ["1:00", "2:00"]},
        "pcv": [PCV],
        "afv": [{"node": "G", "max_flow_l_s": 4}],
    }
    return site_from_table(table | tables)


def after_commit(inputs, *, powered=True):
    block = Block(function_block(site_of()))
    if powered:
        block.scan(0)
    for name, value in (inputs | {"plan_commit": 7}).items():
        block[name] = value
    block.settle(0)
    assert block["plan_acknowledged"] == 7
    return block


def test_the_manuals_checksum_example_is_taken():
    block = after_commit(EXAMPLE)
    assert f"**{block['plan_active']}**" in MANUAL.read_text()
    assert (block["pcv_V_command"], block["afv_G_command"], block["heartbeat"]) == (31, 2.5, 1)


def test_a_plan_that_was_staged_before_power_up_is_not_taken():
    assert not after_commit(EXAMPLE, powered=False)["remote"]


@pytest.mark.parametrize(
    ("name", "value", "refusal"),
    [
        ("plan_checksum", 1177786417, Refusal.CHECKSUM),
        ("pcv_V_schedule", (30.501, 31, 0), Refusal.CHECKSUM),
        *(("pcv_V_schedule", (30.5, bad, 0), Refusal.BOUNDS) for bad in (math.nan, math.inf, 3e38)),
        *(("plan_step_s", bad, Refusal.TIME) for bad in (0, -3600, 1)),
        *(("plan_expiry", bad, Refusal.TIME) for bad in (0, 2**32 - 1)),
        ("pcv_V_in_force", math.nan, Refusal.MOVE),
    ],
)
def test_what_no_daemon_would_send_is_refused_without_a_fault(name, value, refusal):
    block = after_commit(EXAMPLE | {name: value})
    assert (block["plan_refusal"], block["remote"], block["pcv_V_driven"]) == (
        refusal,
        False,
        False,
    )


@pytest.mark.parametrize("handover", ["schedule", "scalar"])
def test_any_names_give_ascii_text_with_distinct_variables(handover):
    links = ["V-1", "v.1", "V_1_2", "*) x:=1; (*", "Écluse", "阀"]
    links += [f"PRV_Station_Road_N_-by_the_old_mill_{n}" for n in range(11)]
    pcvs = [{"link": link, "outlet": f"J{n}"} for n, link in enumerate(links)]
    site = site_of(name="a *) {b} // c", pcv=pcvs, control={"handover": handover})
    assert len({valve.name.lower() for valve in block_valves(site)}) == len(links) + 1
    text = function_block(site)
    Block(text).scan(0)
    assert text.count("(*") == text.count("*)") and not re.search("[{}]|//", text)


def test_the_parser_finds_a_fault():
    with pytest.raises(SyntaxError):
        parse(function_block(site_of()).replace("END_IF;", "", 1))


def test_a_site_with_no_valves_is_refused():
    with pytest.raises(InputError, match="nothing for a PLC"):
        function_block(site_of(pcv=[], afv=[]))


def commit(plc, site, plan, sequence, now, spoilt=False):
    values = staged(site, plan)
    values[tags.CHECKSUM] += spoilt
    for tag, value in (values | {tags.COMMIT: sequence}).items():
        plc.write(tag, value, now)


@pytest.mark.parametrize(
    "mapping",
    [
        {"unit": "psi", "datum_m": -3.2},
        {"unit": "kPa"},
        {"scale": 0.1},
        {"unit": "bar", "scale": 0.001, "datum_m": 2},
        {"unit": "psi", "scale": -0.01, "datum_m": 90.0004},
        {"scale": 0.0125},
        {"scale": 100 / 27648},
    ],
)
def test_both_sides_get_one_checksum_in_any_unit(mapping):
    """A register in millibars has counts that a REAL would round to the wrong thousandth."""
    site = site_of(pcv=[{"link": "V", "outlet": "A"}], tags={"pcv.V.schedule": mapping})
    plc = BlockPlc(site, lambda link: 40)
    plc.scan(START)
    point = plc._points["pcv.V.schedule"]
    counts = range(-9000, 30000) if point.is_register else ()
    values = [count * point.scale + point.datum_m for count in counts]
    values = [value for value in values if 1 < value < 100]
    values = sorted(values, key=lambda v: abs(1000 * v % 1 - 0.5))[:30] or [20.001, 47.123, 99.999]
    for sequence, value in enumerate(values, 1):
        plan = Schedule(START, 3600, 1, {"V": (value,)}, {"G": (0.0,)})
        commit(plc, site, plan, sequence, START)
        assert plc.registers[tags.REFUSAL] == 0
        assert plc.outputs(KINDS[0])["V"] == pytest.approx(value, abs=1e-3)


STEPS = st.tuples(
    st.sampled_from([19.99, 20, 29, 35, 39, 45, 60.01]), st.sampled_from([0, 4, 4.01])
)
GOOD_STEPS = st.tuples(st.sampled_from([33, 37, 42]), st.sampled_from([0, 2]))
PLANS = st.tuples(
    st.sampled_from([0, 0, -3590, -7200, 300, 301]),
    st.lists(GOOD_STEPS | STEPS, min_size=1, max_size=3),
    st.sampled_from([False, False, False, True]),
)
EVENTS = st.one_of(
    st.tuples(st.just("commit"), PLANS),
    st.tuples(st.just("wait"), st.sampled_from([7, 1001, 2503])),
    st.tuples(st.just("beat"), st.integers(0, 3)),
    st.tuples(st.just("switch"), st.sampled_from(["pcv.V.enabled", "afv.G.enabled"])),
)


@pytest.mark.slow
@settings(max_examples=100)
@given(st.lists(EVENTS, min_size=4, max_size=12), st.sampled_from([10, 35, 70]))
def test_the_block_and_the_simulated_plc_agree_on_any_events(events, own_profile_m):
    site, histories = site_of(), []
    for kind in (Plc, BlockPlc):
        plc, now, history = kind(site, lambda link: own_profile_m, 3000), START, []
        plc.scan(now)
        for sequence, (event, detail) in enumerate(events, 1):
            if event == "commit":
                late_s, steps, spoilt = detail
                pressures, flows = zip(*steps, strict=True)
                start = now + timedelta(seconds=late_s)
                plan = Schedule(start, 3600, len(steps), {"V": pressures}, {"G": flows})
                commit(plc, site, plan, sequence, now, spoilt)
            elif event == "beat":
                plc.write(tags.HEARTBEAT, detail, now)
            elif event == "switch":
                plc.enable(detail, not plc.registers[detail])
            else:
                now += timedelta(seconds=detail)
            plc.scan(now)
            answer = [plc.registers[tag] for tag in (tags.ACKNOWLEDGED, tags.ACTIVE)]
            history.append((*answer, bool(plc.registers[tags.REFUSAL]), *map(plc.outputs, KINDS)))
        histories.append(history)
    assert histories[0] == histories[1]
