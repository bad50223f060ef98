from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.model.timeline import time_zero
from mpcd.model.writers.export_inp import export_inp
from mpcd.planning.check import check
from mpcd.planning.warm_start import shift_warm_start
from mpcd.records.conditions import Conditions
from mpcd.records.plan import SetpointReason, WarmStart
from tests.support.sites import VILLAGE_INP, model_of, plan_of, village, village_with

HOUR = timedelta(hours=1)
TANK = "[TANKS]\nT 40 3 0.5 6 {diameter} 0\n[PIPES]\nTE T E 200 80 110\n"


@pytest.fixture(scope="module")
def model():
    return village()


@pytest.fixture(scope="module")
def plan(model):
    return plan_of(model)


def pressures(model, plan, conditions=None):
    return simulate(model, conditions or Conditions(plan.schedule.start), plan.schedule).pressure_m


def test_a_plan_sits_on_its_limits_and_beats_no_control(plan):
    found, before = plan.verdict.performance, plan.verdict.no_control
    assert plan.status == "feasible"
    assert (found.pressure_margin_m, found.widest_range_m) == pytest.approx((0, 8), abs=0.005)
    assert found.mean_azp_m < before.mean_azp_m - 20
    assert found.mean_scc_percent > before.mean_scc_percent + 10
    assert np.flatnonzero(plan.schedule.flow_l_s["G"]).tolist() == [7, 8]


def test_a_setpoint_names_the_junction_that_holds_it(model, plan):
    assert plan.holds["S2"][12] == SetpointReason("min_pressure_m", "C")
    assert pressures(model, plan)[12, model.junction_index["C"]] == pytest.approx(15, abs=0.005)


def test_margins_keep_the_plan_inside_the_limits():
    found = plan_of(
        village("limits.pressure_margin_m=2", "limits.range_margin_m=1")
    ).verdict.performance
    assert (found.pressure_margin_m, found.widest_range_m) == pytest.approx((2, 7), abs=0.005)


def test_the_velocity_limit_binds_on_flushing():
    assert plan_of(
        village("limits.max_velocity_m_s=0.8")
    ).verdict.performance.fastest_m_s == pytest.approx(0.8, abs=0.005)


def test_the_range_gives_way_before_the_minimum_pressure():
    plan = plan_of(village("limits.max_range_m=0.5"))
    assert plan.status == "relaxed"
    assert {violation.limit for violation in plan.violations} == {"max_range_m"}
    assert plan.violations[0].amount == pytest.approx(
        plan.verdict.performance.widest_range_m - 0.5, abs=1e-3
    )


def test_a_junction_that_cannot_be_served_is_named_and_not_made_worse():
    model = village(inp=VILLAGE_INP.replace("C     24", "C     62"))
    plan, c = plan_of(model), model.junction_index["C"]
    assert (plan.status, plan.violations[0].limit, plan.violations[0].element) == (
        "relaxed",
        "min_pressure_m",
        "C",
    )
    assert plan.violations[0].time.hour == 7
    unchanged = simulate(model, Conditions(plan.schedule.start), None).pressure_m
    assert (pressures(model, plan)[:, c] >= unchanged[:, c] - 0.02).all()


def test_overrides_raise_and_lift_the_minimum():
    zones = 'zone=[{name="east", junctions=["C"]}, {name="rest"}]'
    model = village(
        zones, 'limits.override=[{zone="east", exempt=true}, {junctions=["G"], min_pressure_m=20}]'
    )
    lowest = pressures(model, plan_of(model)).min(axis=0)
    assert lowest[model.junction_index["G"]] == pytest.approx(20, abs=0.01)
    assert lowest[model.junction_index["C"]] < 14


def test_bounds_moves_and_resolution_hold_from_the_setpoint_in_force():
    valve = ("min_setpoint_m=22", "max_setpoint_m=48", "max_move_m=4", "resolution_m=0.5")
    model = village("limits.max_range_m=inf", *(f"pcv.{k}.{key}" for key in valve for k in (0, 1)))
    plan = plan_of(model, Conditions(time_zero(model), setpoint_in_force_m={"V1": 50.3, "S2": 47}))
    setpoints = np.array(plan.schedule.pressure_m["V1"])
    assert plan.status == "feasible"
    assert setpoints[:3].tolist() == [47, 43, 39]
    assert setpoints.min() == 22
    assert np.abs(np.diff(setpoints)).max() <= 4
    assert not (setpoints % 0.5).any()


def test_disabled_valves_stay_as_they_are_and_the_others_plan_around_them(model):
    conditions = Conditions(
        time_zero(model),
        setpoint_in_force_m={"V1": 19.37},
        disabled_pcvs=("V1",),
        disabled_afvs=("G",),
        flow_in_force_l_s={"G": 2.0},
    )
    plan = plan_of(model, conditions)
    assert plan.status == "feasible"
    assert set(plan.schedule.pressure_m["V1"]) == {19.37}
    assert not any(plan.schedule.flow_l_s["G"])
    assert plan.verdict.performance.pressure_margin_m == pytest.approx(0, abs=0.01)


def test_a_valve_that_another_source_holds_shut_is_an_ordinary_state():
    plan = plan_of(village('pcv=[{link="V1", outlet="A"}]', "limits.max_range_m=inf"))
    assert plan.status == "feasible"
    assert plan.holds["V1"][3] == SetpointReason("shut")


def test_forecasts_scale_the_demand_and_replace_the_source_heads(model):
    usual = modelled_conditions(model, time_zero(model))
    demand = tuple(1.3 * value for value in usual.zone_demand_l_s["all"])
    conditions = replace(
        usual, zone_demand_l_s={"all": demand}, source_head_m={"NORTH": (70.0,) * 24}
    )
    plan = plan_of(model, conditions)
    edited = village(
        inp=VILLAGE_INP.replace("NORTH 78", "NORTH 70").replace(
            "Units LPS", "Units LPS\nDemand Multiplier 1.3"
        )
    )
    assert pressures(model, plan, conditions) == pytest.approx(pressures(edited, plan), abs=1e-3)
    assert plan.verdict.performance.pressure_margin_m == pytest.approx(0, abs=0.005)


def test_a_warm_start_is_shifted_in_time_and_saves_work(model, plan):
    later = plan.schedule.start + 3 * HOUR
    start = shift_warm_start(model, plan.warm_start, later)
    assert start.controls[:, 0].tolist() == list(np.roll(plan.schedule.pressure_m["V1"], -3))
    assert start.unexplored.sum() == 3
    warm, cold = (plan_of(model, Conditions(later), start) for start in (plan.warm_start, None))
    assert (warm.started_warm, cold.started_warm) == (True, False)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-3)
    assert sum(s.iterations for s in warm.stages) <= sum(s.iterations for s in cold.stages) / 2


@pytest.mark.parametrize(
    "change", [{"pressure_m": {}}, {"steps": 5}, {"flow_l_s": {"G": (np.nan,) * 24}}]
)
def test_an_unusable_warm_start_is_ignored(model, plan, change):
    assert (
        shift_warm_start(model, WarmStart(replace(plan.schedule, **change)), plan.schedule.start)
        is None
    )


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"pressure_m": {"V1": (10.0,) * 24, "S2": (10.0,) * 24}}, "under the minimum pressure"),
        ({"flow_l_s": {"G": (0.1,) * 24}}, "outside the cleaning window"),
        ({"flow_l_s": {"G": (0.0,) * 7 + (4.5,) + (0.0,) * 16}}, "outside 0 to 4 L/s"),
    ],
)
def test_the_check_finds_what_is_wrong_with_a_schedule(model, plan, change, fault):
    conditions = Conditions(plan.schedule.start)
    assert not check(model, conditions, plan.schedule).faults
    assert fault in " ".join(check(model, conditions, replace(plan.schedule, **change)).faults)


def test_a_plan_foresees_how_its_tank_fills():
    filling = TANK.format(diameter=25).replace("T 40", "T 30")
    model = village_with(filling, "limits.max_range_m=inf", "horizon.steps=6")
    plan = plan_of(model)
    run = simulate(model, Conditions(plan.schedule.start), plan.schedule)
    assert (plan.status, plan.message) == ("feasible", "")
    assert plan.tank_level_m["T"] == pytest.approx(run.tank_level_m[:, 0], abs=1e-3)
    assert plan.verdict.performance.pressure_margin_m == pytest.approx(0, abs=0.02)
    assert next(stage for stage in plan.stages if stage.name == "check").iterations == 1


def test_a_schedule_that_nearly_empties_a_tank_has_a_fault(plan):
    model = village_with(TANK.format(diameter=6), "limits.max_range_m=inf")
    conditions = Conditions(time_zero(model), tank_level_m={"T": 2.0})
    low = replace(plan.schedule, pressure_m={"V1": (18.0,) * 24, "S2": (20.0,) * 24})
    assert "tank T drains" in check(model, conditions, low).faults


@pytest.mark.parametrize(
    "controls",
    [
        "[CONTROLS]\nLINK V1 60 AT TIME 2.5",
        "[RULES]\nRULE 1\nIF SYSTEM TIME >= 2\nTHEN VALVE V1 SETTING IS 60",
        "[RULES]\nRULE 1\nIF SYSTEM TIME >= 2\nTHEN VALVE V1 SETTING IS 60\n"
        "AND PIPE AB STATUS IS OPEN",
    ],
)
def test_a_control_on_our_valve_is_set_aside_with_a_warning(controls, model, plan):
    controlled = village_with(controls)
    assert "controls on 'V1' are set aside" in controlled.warnings[0]
    assert pressures(controlled, plan) == pytest.approx(pressures(model, plan), abs=1e-3)


@pytest.mark.parametrize(
    "timer",
    [
        "[CONTROLS]\nLINK EB CLOSED AT TIME 5\nLINK EB OPEN AT TIME 9",
        "[CONTROLS]\nLINK EB CLOSED AT CLOCKTIME 5 AM\nLINK EB OPEN AT CLOCKTIME 9 AM",
        "[RULES]\nRULE 1\nIF SYSTEM TIME >= 5\nAND SYSTEM TIME < 9\n"
        "THEN PIPE EB STATUS IS CLOSED\nELSE PIPE EB STATUS IS OPEN",
    ],
)
@pytest.mark.parametrize(("hour", "closed"), [(3, [2, 3, 4, 5]), (7, [0, 1]), (31, [0, 1])])
def test_timed_controls_keep_their_times_from_any_start(timer, hour, closed):
    model = village_with(timer, "horizon.steps=12")
    run = simulate(model, Conditions(time_zero(model) + hour * HOUR), None)
    assert np.flatnonzero(run.flow_l_s[:, model.links.index("EB")] == 0).tolist() == closed


@pytest.mark.parametrize(
    ("extra", "overrides"),
    [
        ("[PIPES]\nGH G H 50 80 100 0 Closed", ()),
        ("[PIPES]\nGH G H 50 80 100 0 CV", ('network.closed=["GH"]',)),
        ("[VALVES]\nGH G H 80 TCV 1e9 0", ()),
    ],
)
def test_a_junction_that_is_cut_off_is_left_out_with_a_warning(extra, overrides, plan):
    model = village_with(f"[JUNCTIONS]\nH 10 3\n{extra}", *overrides)
    assert "cut off H" in model.warnings[0]
    assert "H" not in model.junctions
    assert check(model, Conditions(plan.schedule.start), plan.schedule).violations == ()


def test_cleaning_counts_only_the_chosen_pipes():
    model = village(
        'cleaning.pipes=["?B", "F*"]',
        "cleaning.min_diameter_mm=100",
        "cleaning.max_diameter_mm=100",
    )
    weights = dict(zip(model.links, model.scc_weights, strict=True))
    assert {link: round(weight, 1) for link, weight in weights.items() if weight} == {
        "EB": 43.5,
        "FA": 56.5,
    }


def test_an_exported_plan_runs_in_epanet_as_planned(model, plan):
    conditions = Conditions(plan.schedule.start)
    exported = model_of(export_inp(model, conditions, plan.schedule))
    run = simulate(exported, Conditions(time_zero(exported)), None)
    assert run.pressure_m[:, : len(model.junctions)] == pytest.approx(
        pressures(model, plan), abs=2e-3
    )


@pytest.mark.parametrize("method", ["two-level", "centralized"])
@pytest.mark.parametrize(
    "overrides",
    [
        ("pcv=[]", "horizon.steps=9", "limits.max_range_m=15"),
        ("afv=[]", "horizon.steps=9"),
        ("horizon.steps=1",),
        ("horizon.steps=2", 'cleaning.window=["0:00", "2:00"]'),
    ],
)
def test_sites_at_the_edges_still_beat_no_control(overrides, method):
    plan = plan_of(village(*overrides, f"solver.method={method}"))
    assert plan.status == "feasible"
    assert plan.objective < plan.verdict.no_control.objective - 1
