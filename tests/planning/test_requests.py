"""What operators and the estimator ask of a plan, and what weak customers are owed."""

import tomllib

import numpy as np
import pytest

from mpcd.errors import InputError
from mpcd.model.limits import standing_minimums_m
from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.model.timeline import time_zero
from mpcd.model.writers.starter_site import propose_site
from mpcd.planning.check import check
from mpcd.records.conditions import Conditions
from mpcd.site.load import site_from_table
from tests.support.sites import VILLAGE_INP, model_of, plan_of, village, village_with

SHORT = ("horizon.steps=4", "limits.max_range_m=inf")
MIDDLE = (False, True, True, False)
HILL = (
    "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 6 DAY\nH 29 0.3 DAY\n[RESERVOIRS]\nR 70\n"
    "[PIPES]\nM R A 100 200 120\nP B C 1200 100 120\nQ C H 50 80 120\n[VALVES]\nV A B 150 PRV 50\n"
    "[PATTERNS]\nDAY 0.2 1 1.8 0.5\n[OPTIONS]\nUnits LPS"
)


def asking(model, **requests):
    return Conditions(time_zero(model), **requests)


def test_init_lets_a_weak_customer_keep_what_it_has_and_no_more_than_the_minimum():
    table = tomllib.loads(propose_site(model_of(HILL), "hill.inp")[0])
    table["limits"]["max_range_m"] = 100
    model = load_model(site_from_table(table), HILL)
    plan, hill = plan_of(model), model.junction_index["H"]
    before, after = (simulate(model, asking(model), one).lowest_m for one in (None, plan.schedule))
    assert (plan.status, model.warnings) == ("feasible", ())
    assert before[:, hill].min() < 0
    assert before[:, hill].max() > 20
    assert after[:, hill] == pytest.approx(np.minimum(before[:, hill], 16), abs=0.01)
    assert standing_minimums_m(model)[[hill - 1, hill]] == pytest.approx([15, before.min()])


@pytest.mark.parametrize(("junction", "warns"), [("H", True), ("B", False)])
def test_exempting_a_customer_is_warned_of(junction, warns):
    limits = {"min_pressure_m": 15, "override": [{"junctions": [junction], "exempt": True}]}
    warnings = model_of(HILL, limits=limits).warnings
    assert ["dry at H. With no_worse" in warning for warning in warnings] == [True] * warns


def test_a_zone_minimum_raises_its_steps_and_lowers_none():
    model = village(*SHORT)
    conditions = asking(model, zone_min_pressure_m={"all": (0, 25, 5, 0)})
    plan = plan_of(model, conditions)
    lowest = simulate(model, conditions, plan.schedule).lowest_m[:, model.draws_water].min(axis=1)
    assert lowest == pytest.approx([15, 25, 15, 15], abs=0.01)
    assert check(model, conditions, plan_of(model).schedule).violations[0].amount > 9.9


def test_no_valve_flushes_in_a_step_where_that_is_stopped():
    model = village("horizon.steps=9", "limits.max_range_m=inf")
    conditions = asking(model, no_flushing_steps=(False,) * 7 + (True,))
    flows = plan_of(model, conditions).schedule.flow_l_s["G"]
    assert flows[7] == 0 < flows[8]
    assert "flushing is stopped" in check(model, conditions, plan_of(model).schedule).faults[0]


@pytest.mark.parametrize("link", ["AB", "V1", "S2", "M1", "M2"])
def test_a_plan_supplies_everyone_around_a_shut_link(link):
    model = village(*SHORT)
    conditions = asking(model, links_shut={link: MIDDLE})
    plan = plan_of(model, conditions)
    run = simulate(model, conditions, plan.schedule)
    assert plan.status == "feasible"
    assert "nearer to no control" not in plan.message
    assert run.flow_l_s[1:3, model.links.index(link)] == pytest.approx(0, abs=0.01)
    assert run.lowest_m[:, model.draws_water].min(axis=1) == pytest.approx(15, abs=0.02)


@pytest.mark.parametrize(
    "inp",
    [
        VILLAGE_INP,
        VILLAGE_INP.replace("300 80  100", "300 80 100 0 CV"),
        VILLAGE_INP.replace("[END]", "[EMITTERS]\nG 0.1"),
    ],
    ids=["pipe", "check valve", "leak"],
)
def test_customers_who_are_cut_off_are_named_and_the_rest_get_their_best(inp):
    model = village("horizon.steps=4", inp=inp)
    conditions = asking(model, links_shut={"FG": MIDDLE})
    plan = plan_of(model, conditions)
    run = simulate(model, conditions, plan.schedule)
    assert (plan.status, plan.message) == ("relaxed", "Shut links cut off junction G.")
    assert [(one.element, one.amount, one.time.hour) for one in plan.violations] == [("G", 15, 1)]
    assert (run.flow_l_s[:, model.links.index("FG")] < 0.02).tolist() == list(MIDDLE)
    assert run.lowest_m[:, model.junction_index["C"]] == pytest.approx(15, abs=0.02)


def test_a_valve_that_is_cut_off_keeps_its_setpoint():
    model = model_of(
        HILL.replace("H 29", "H 0"), horizon={"steps": 4}, pcv=[{"link": "V", "outlet": "B"}]
    )
    plan = plan_of(model, asking(model, links_shut={"M": MIDDLE}, setpoint_in_force_m={"V": 33}))
    assert plan.status == "relaxed"
    assert plan.schedule.pressure_m["V"][1:3] == (33, 33)
    assert plan.schedule.pressure_m["V"][3] < 20


@pytest.mark.parametrize(
    "opener",
    [
        "HEAD LIFT\n[STATUS]\nPU Closed\n[CONTROLS]\nLINK PU OPEN IF NODE T BELOW 5",
        "HEAD LIFT\n[RULES]\nRULE 1\nIF TANK T LEVEL < 5\nTHEN PUMP PU STATUS IS OPEN",
        "HEAD LIFT PATTERN ON\n[PATTERNS]\nON 1",
        "HEAD LIFT",
    ],
    ids=["control", "rule", "pattern", "nothing"],
)
def test_a_shut_pump_stays_off_whatever_the_model_says_and_then_runs_again(opener):
    model = village_with(
        f"[TANKS]\nT 80 1 0 6 20 0\n[CURVES]\nLIFT 3 30\n[PUMPS]\nPU F T {opener}", *SHORT
    )
    levels = simulate(model, asking(model, links_shut={"PU": MIDDLE}), None, 5).tank_level_m
    assert (np.diff(levels[:, 0]) < 1e-4).tolist() == list(MIDDLE)


@pytest.mark.parametrize(
    "request_", [{"links_shut": {"FH": MIDDLE}}, {"zone_min_pressure_m": {"al": (20,)}}]
)
def test_an_unknown_link_or_zone_is_refused(request_):
    model = village(*SHORT)
    with pytest.raises(InputError, match="There is no"):
        plan_of(model, asking(model, **request_))
