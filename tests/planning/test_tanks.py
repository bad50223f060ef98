"""A plan gains nothing by emptying a tank."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.errors import InputError
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.model.timeline import time_zero
from mpcd.planning.check import check
from mpcd.planning.tanks import NEAR_AIM_M
from mpcd.records.conditions import Conditions
from tests.support.sites import model_of, plan_of

# The tank floats on V's district. W feeds another from the same main.
TWO_DISTRICTS = (
    "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 10 DAY\nX 0 0\nY 0 3 DAY\n[RESERVOIRS]\nR 80\n"
    "[TANKS]\nT 40 4 0 9 14 0\n[VALVES]\nV A B 200 PRV 54\nW A X 150 PRV 60\n"
    "[PIPES]\nM R A 100 300 120\nP B C 900 125 120\nQ C T 100 150 120\nS X Y 500 100 120\n"
    "[PATTERNS]\nDAY 0.4 1.4 1.2\n[TIMES]\nPattern Timestep 8:00\n[OPTIONS]\nUnits LPS\n"
)


def districts(extra="", move=None, **limits):
    return model_of(
        TWO_DISTRICTS + extra,
        horizon={"steps": 3, "step_minutes": 480},
        limits={"min_pressure_m": 15} | limits,
        pcv=[
            {"link": "V", "outlet": "B"} | ({"max_move_m": move} if move else {}),
            {"link": "W", "outlet": "X"},
        ],
    )


def test_a_tank_ends_where_it_starts_and_only_its_own_valve_pays():
    model = districts()
    plan = plan_of(model)
    course, unchanged = (
        run.tanks["T"] for run in (plan.verdict.performance, plan.verdict.no_control)
    )
    assert (plan.status, plan.message) == ("feasible", "")
    assert unchanged.end_m > 4.5
    assert (course.start_m, course.end_m) == pytest.approx((4, 4), abs=0.03)
    assert {hold.limit for hold in plan.holds["V"]} == {"tank"}
    assert max(plan.schedule.pressure_m["W"]) < 20


def test_the_check_owns_up_to_a_tank_that_ends_low():
    model = districts()
    schedule = plan_of(model).schedule
    lower = schedule.pressure_m | {"V": tuple(np.array(schedule.pressure_m["V"]) - 2)}
    verdict = check(model, Conditions(schedule.start), replace(schedule, pressure_m=lower))
    (violation,) = verdict.violations
    assert (violation.limit, violation.element) == ("tank_level_m", "T")
    assert violation.amount == pytest.approx(4 - verdict.performance.tanks["T"].end_m, abs=0.01)
    assert violation.time == schedule.start + timedelta(days=1)


def test_a_tank_that_falls_with_no_control_falls_no_further():
    model = districts()
    plan = plan_of(model, Conditions(time_zero(model), tank_level_m={"T": 8.9}))
    unchanged = plan.verdict.no_control.tanks["T"].end_m
    assert plan.status == "feasible"
    assert unchanged < 8.5
    assert plan.verdict.performance.tanks["T"].end_m == pytest.approx(unchanged, abs=0.02)


def test_a_reserve_holds_all_day():
    least = []
    for model in (districts(), districts(reserve=[{"tanks": ["*"], "level_m": 3.9}])):
        plan = plan_of(model, Conditions(time_zero(model) + timedelta(hours=8)))
        assert plan.status == "feasible"
        least.append(plan.verdict.performance.tanks["T"].least_m)
    floor = min(3.9, plan.verdict.no_control.tanks["T"].least_m)
    assert least[0] < floor - 0.2
    assert least[1] == pytest.approx(floor, abs=0.03)


@pytest.mark.parametrize(
    ("tanks", "level", "error"), [(["U"], 1, "no tank 'U'"), (["T"], 44, "full at 9 m")]
)
def test_a_reserve_that_cannot_be_meant_is_refused(tanks, level, error):
    with pytest.raises(InputError, match=error):
        districts(reserve=[{"tanks": tanks, "level_m": level}])


def test_a_valve_too_slow_to_refill_the_tank_gives_a_relaxed_plan_that_hurries():
    model = districts(move=1)
    plan = plan_of(model, Conditions(time_zero(model), setpoint_in_force_m={"V": 46}))
    assert (plan.status, plan.violations[0].limit) == ("relaxed", "tank_level_m")
    assert plan.schedule.pressure_m["V"] == pytest.approx((47, 48, 49), abs=0.01)


def test_a_tank_holds_up_over_a_week_in_which_demand_beats_its_forecast():
    model, plan, levels = districts(), None, [4.0]
    for cycle in range(7):
        start = time_zero(model) + timedelta(days=cycle)
        expected = replace(modelled_conditions(model, start), tank_level_m={"T": levels[-1]})
        plan = plan_of(model, expected, plan and plan.warm_start)
        more = {"all": tuple(1.05 * np.array(expected.zone_demand_l_s["all"]))}
        run = simulate(model, replace(expected, zone_demand_l_s=more), plan.schedule)
        levels.append(run.tank_course_m[-1, 0])
    assert min(levels) > 3.3
    assert levels[-1] == pytest.approx(levels[-2], abs=0.03)


def test_a_plan_spends_no_more_than_a_tenth_of_a_tank():
    wide = (
        TWO_DISTRICTS.replace("900 125", "900 300")
        .replace("T 100 150", "T 100 300")
        .replace("0.4 1.4 1.2", "1 1 1")
    )
    model = model_of(wide, horizon={"steps": 24}, pcv=[{"link": "V", "outlet": "B"}])
    plan = plan_of(model)
    course = plan.verdict.performance.tanks["T"]
    assert (plan.status, plan.message) == ("feasible", "")
    assert 4 - 0.1 * 9 - NEAR_AIM_M < course.least_m < 4 - 0.5
    assert course.end_m > 4 - 0.02


def test_a_tank_is_back_at_its_level_at_midnight_whenever_the_horizon_starts():
    model = model_of(TWO_DISTRICTS, horizon={"steps": 24}, pcv=[{"link": "V", "outlet": "B"}])
    evening = Conditions(time_zero(model) + timedelta(hours=12), tank_level_m={"T": 4.3})
    assert plan_of(model, evening).tank_level_m["T"][12] == pytest.approx(4.05, abs=0.05)


def test_a_pump_that_rules_switch_runs_longer_and_needs_no_more_pressure():
    model = model_of(
        "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 5\nHILL 55 8\n[RESERVOIRS]\nR 80\n"
        "[TANKS]\nT 80 3 0 6 6 0\n[VALVES]\nV A B 200 PRV 50\n"
        "[PIPES]\nM R A 100 300 120\nP B C 500 200 120\nQ HILL T 200 200 120\n"
        "[PUMPS]\nLIFT C HILL HEAD H\n[CURVES]\nH 16 55\n[OPTIONS]\nUnits LPS\n[RULES]\n"
        "RULE 1\nIF TANK T LEVEL BELOW 2.5\nTHEN PUMP LIFT STATUS IS OPEN\n"
        "RULE 2\nIF TANK T LEVEL ABOVE 5\nTHEN PUMP LIFT STATUS IS CLOSED\n",
        horizon={"steps": 24, "step_minutes": 60},
        limits={"min_pressure_m": 15},
        pcv=[{"link": "V", "outlet": "B"}],
    )
    plan = plan_of(model)
    assert plan.status == "feasible"
    assert np.mean(plan.schedule.pressure_m["V"]) < 20
