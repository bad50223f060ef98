"""Limits hold between the steps' starts too."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.errors import InputError
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.model.timeline import time_zero
from mpcd.planning.check import check
from mpcd.records.conditions import Conditions
from mpcd.site.load import load_site
from tests.support.sites import VILLAGE_INP, model_of, plan_of, problem_of, village, village_with

SHORT = ("horizon.steps=6", "limits.max_range_m=inf")
BRIEFLY_SHUT = "[CONTROLS]\nLINK DE CLOSED AT TIME 5:20\nLINK DE OPEN AT TIME 5:40"
NIGHT_FILL = (
    "[TANKS]\nT 60 1.2 0 3 3 0\n[JUNCTIONS]\nHILL 30 0.5\n[PIPES]\nTH T HILL 100 100 120\n"
    "[PUMPS]\nPU F T HEAD LIFT\n[CURVES]\nLIFT 7 30\n[STATUS]\nPU Closed\n"
    "[CONTROLS]\nLINK PU OPEN IF NODE T BELOW 0.9\nLINK PU CLOSED IF NODE T ABOVE 2"
)


def rounds(plan):
    return next(stage.iterations for stage in plan.stages if stage.name == "check")


def with_profile(model, ratios):
    usual = modelled_conditions(model, time_zero(model))
    return replace(usual, zone_profile={"all": tuple(np.ravel(ratios))})


def test_a_breach_between_steps_is_found_with_its_real_time():
    unaware = plan_of(village(*SHORT)).schedule
    model = village_with(BRIEFLY_SHUT, *SHORT)
    worst = check(model, Conditions(unaware.start), unaware).violations[0]
    assert worst.limit == "min_pressure_m"
    assert worst.time - unaware.start == timedelta(hours=5, minutes=20)


@pytest.mark.parametrize("method", ["two-level", "centralized"])
@pytest.mark.parametrize("event", [BRIEFLY_SHUT, NIGHT_FILL])
def test_a_plan_just_keeps_the_minimum_through_an_event(event, method):
    model = village_with(event, *SHORT, f"solver.method={method}")
    plan = plan_of(model)
    run = simulate(model, Conditions(plan.schedule.start), plan.schedule)
    assert plan.status == "feasible"
    assert run.critical
    assert (run.lowest_m - model.min_pressure_m).min(axis=1) == pytest.approx(0, abs=0.02)


def test_a_moment_that_no_setpoint_can_supply_leaves_nobody_short_for_the_rest_of_its_step():
    inp = (
        "[RESERVOIRS]\nR 60\n[JUNCTIONS]\nIN 0 0\nOUT 0 0\nHOME 0 5\n"
        "[PIPES]\nMAIN R IN 500 200 120\nTHIN R IN 270 50 120\nP OUT HOME 100 150 120\n"
        "[CONTROLS]\nLINK MAIN CLOSED AT TIME 1:20\nLINK MAIN OPEN AT TIME 1:30\n"
        "[VALVES]\nV IN OUT 100 PRV 40\n[TIMES]\nDuration 24:00\n[OPTIONS]\nUnits LPS\n"
    )
    horizon = {"steps": 3, "step_minutes": 60}
    model = model_of(inp, pcv=[{"link": "V", "outlet": "OUT"}], horizon=horizon)
    plan, home = plan_of(model), model.junction_index["HOME"]
    run = simulate(model, Conditions(plan.schedule.start), plan.schedule)
    assert plan.status == "relaxed"
    assert run.lowest_m[1, home] < 13
    assert run.pressure_m[:, home] == pytest.approx(15, abs=0.02)


def test_a_profile_sets_each_part_and_the_objective_stays_at_the_steps_own_demand():
    model, ratios = village(*SHORT), np.tile([0.5, 1.0, 1.0], (6, 1))
    ratios[5] = 0.5, 2.5, 0.8
    conditions = with_profile(model, ratios)
    plan = plan_of(model, conditions)
    run = simulate(model, conditions, plan.schedule)

    def steady(ratio):
        demand = {"all": tuple(np.array(conditions.zone_demand_l_s["all"]) * ratio)}
        return simulate(model, Conditions(conditions.start, demand), plan.schedule).pressure_m

    assert (plan.status, rounds(plan)) == ("feasible", 1)
    assert run.pressure_m == pytest.approx(steady(1), abs=2e-3)
    assert run.lowest_m == pytest.approx(steady(ratios.max(axis=1)), abs=2e-3)
    assert run.highest_m == pytest.approx(steady(0.5), abs=2e-3)
    assert (run.lowest_m - model.min_pressure_m).min(axis=1) == pytest.approx(0, abs=0.01)
    assert run.fall.seconds[5, model.junction_index["C"]] == 5 * 3600 + 1200


@pytest.mark.parametrize(
    ("limit", "figure", "value"),
    [("max_range_m", "widest_range_m", 6), ("max_velocity_m_s", "fastest_m_s", 0.9)],
)
def test_range_and_velocity_hold_in_every_part(limit, figure, value):
    model = village("limits.max_range_m=10", f"limits.{limit}={value}")
    plan = plan_of(model, with_profile(model, np.tile([0.8, 1.2], 24)))
    assert plan.status == "feasible"
    assert getattr(plan.verdict.performance, figure) == pytest.approx(value, abs=0.01)


def test_a_swing_that_no_setpoint_can_absorb_is_owned_up_to():
    model, ratios = village("horizon.steps=8", "limits.max_range_m=3"), np.ones((8, 2))
    ratios[6] = 0.1, 2.0
    plan = plan_of(model, with_profile(model, ratios))
    assert plan.status == "relaxed"
    assert {violation.limit for violation in plan.violations} == {"max_range_m"}


@pytest.mark.parametrize("ratios", [[1.0] * 7, [1.0] * 42, [np.nan] * 6, [-1.0] * 6])
def test_a_profile_that_does_not_fit_is_refused(ratios):
    model = village(*SHORT)
    with pytest.raises(InputError, match="profile of zone 'all'"):
        plan_of(model, with_profile(model, ratios))


def test_a_setpoint_may_stand_above_what_its_valve_delivers_at_the_start():
    """The source rises only once the peak begins, and the peak needs that head."""
    model = model_of(
        "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 5 PEAK\n[RESERVOIRS]\nR 20 LIFT\n"
        "[PIPES]\nM R A 10 300 120\nP B C 1000 100 120\n[VALVES]\nV A B 200 PRV 90\n"
        "[PATTERNS]\nPEAK 0.2 2\nLIFT 1 4\n[TIMES]\nPattern Timestep 0:30\n[OPTIONS]\nUnits LPS",
        horizon={"steps": 1},
        pcv=[{"link": "V", "outlet": "B"}],
    )
    plan = plan_of(model)
    assert (plan.status, plan.message) == ("feasible", "")
    assert plan.schedule.pressure_m["V"][0] > 30
    assert plan.verdict.performance.pressure_margin_m == pytest.approx(0, abs=0.02)


def test_steps_in_which_nothing_happens_have_no_events():
    assert not problem_of(village()).events
    assert problem_of(village(inp=VILLAGE_INP.replace("n Timestep 1:00", "n Timestep 0:30"))).events


@pytest.mark.parametrize("link", ["V1", "S2"])
def test_with_no_control_a_disabled_valve_stays_where_it_is(link):
    model = village("horizon.steps=8", 'network.closed=["CD", "DE"]')
    held = Conditions(time_zero(model), setpoint_in_force_m={link: 30}, disabled_pcvs=(link,))
    free, run = (simulate(model, c, None).pressure_m for c in (Conditions(held.start), held))
    own, other = (model.junction_index[j] for j in (("A", "D") if link == "V1" else ("D", "A")))
    assert run[:, own] == pytest.approx(30, abs=1e-3)
    assert run[:, other] == pytest.approx(free[:, other], abs=1e-3)


def test_with_no_control_a_valve_still_droops():
    model = village_with("[CONTROLS]\nLINK V1 45 AT TIME 1", *SHORT, 'network.closed=["CD", "DE"]')
    run = simulate(replace(model, droop_m=np.array([3.0, 0])), Conditions(time_zero(model)), None)
    assert run.pressure_m[:2, model.junction_index["A"]] == pytest.approx([47, 42], abs=1e-3)


def test_admm_stays_at_the_optimum_that_the_events_set(shared):
    """It takes valves that share a zone, and trade much flow between a step's start and peak."""
    model = load_model(load_site(shared / "cases" / "modena.toml", ["solver.cleaning_starts=0"]))
    ratios = np.ones((24, 2))
    ratios[5:8] = (0.62, 2.4), (0.6, 1.2), (1, 0.86)
    ratios[20:23] = (0.98, 0.91), (1.18, 0.8), (1.3, 0.7)
    plan = plan_of(model, with_profile(model, ratios))
    assert (plan.status, plan.iterations) == ("feasible", 1)
