"""What stands in for a bad source head, tank level or setpoint in force."""

from dataclasses import replace

import pytest

from mpcd.control.history import RunHistory
from mpcd.control.read.conditions import assemble, with_enables_of
from mpcd.model.site_model import load_model
from mpcd.records import tags
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Plan
from mpcd.records.run import Input, Run
from mpcd.records.schedule import Schedule
from mpcd.site.load import load_site
from tests.support.rig import HOUR, START, write_site

HEAD, LEVEL, SETPOINT = "source.NORTH.head", "tank.T.level", "pcv.V1.in_force"
GOOD = {"forecast": (12.0,) * 24, "head": (76.0,), "level": (2.5,), "enabled": (1.0,)}
RISING = tuple(30.0 + step for step in range(24))
LAST = Schedule(START - 2 * HOUR, 3600, 24, {"V1": RISING, "S2": RISING}, {"G": (0.0,) * 24})


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = write_site(tmp_path_factory.mktemp("site"), '[[tank]]\nnode = "T"')
    inp = path.with_suffix(".inp")
    tank = "[TANKS]\nT 40 3 0 6 20 0\n[PIPES]\nTANK_MAIN A T 500 50 100 0 Open\n"
    inp.write_text(inp.read_text().replace("[PIPES]\n", tank, 1))
    return load_model(load_site(path))


def situation(model, bad, history=None, in_force=None):
    """Return the conditions with one bad tag, and what was used for it."""
    names = [tag.name for tag in tags.input_tags(model.site)]
    inputs = {
        name: Input(name, GOOD.get(name.split(".")[-1], (0.0,)), "Good", START) for name in names
    }
    inputs[bad] = Input(bad, (5.5,), "Good", START, "is stale", "nothing", since=START - HOUR)
    found = assemble(model, inputs, history or RunHistory(), in_force, START)
    return found.conditions, next(read.used for read in found.inputs if read.tag == bad)


@pytest.mark.parametrize(
    ("used_before", "used", "head_m"),
    [("tag", "last good", 70), ("last good", "last good", 70), ("model", "model", 78)],
)
def test_a_bad_head_falls_to_the_last_one_only_if_that_was_read(model, used_before, used, head_m):
    before = replace(
        Run("0" * 12, "village", START - HOUR, "control", "1", "f"),
        inputs=(Input(HEAD, None, "Good", START - HOUR, used=used_before),),
        conditions=Conditions(START - HOUR, source_head_m={"NORTH": (70.0,) * 24}),
    )
    conditions, found = situation(model, HEAD, RunHistory(last_read=before))
    assert (found, conditions.source_head_m["NORTH"]) == (used, pytest.approx([head_m] * 24))


def test_a_bad_tank_level_falls_to_what_the_last_plan_expected(model):
    levels = {"T": tuple(4 + step / 16 for step in range(24))}
    history = RunHistory(plan=Plan("feasible", "two-level", schedule=LAST, tank_level_m=levels))
    conditions, used = situation(model, LEVEL, history)
    assert (used, conditions.tank_level_m) == ("model", {"T": 4.125})
    assert situation(model, HEAD, history)[0].tank_level_m == {"T": 2.5}


def test_a_bad_setpoint_in_force_falls_to_the_plan_that_the_valve_follows(model):
    assert situation(model, SETPOINT, in_force=LAST)[0].setpoint_in_force_m["V1"] == 32


def test_while_the_plant_cannot_be_read_the_enables_stay_as_they_were():
    unread = Conditions(START, disabled_pcvs=("V1", "S2"), disabled_afvs=("G",))
    earlier = Conditions(START, disabled_pcvs=("S2",))
    assert with_enables_of(earlier, unread) == earlier
