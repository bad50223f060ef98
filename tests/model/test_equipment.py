"""Equipment in the hydraulics, with EPANET as the judge."""

import tomllib
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.errors import InputError
from mpcd.model import observed_step as observing
from mpcd.model.observed_step import observed_step
from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.model.step_data import build_layout, build_steps
from mpcd.model.timeline import time_zero
from mpcd.model.writers.starter_site import propose_site
from mpcd.optimize.step_model import StepModel
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.equipment import EquipmentState
from mpcd.records.schedule import Schedule
from mpcd.site.load import site_from_table
from tests.support.hillside import HILLSIDE_INP, LEVEL_CONTROLS, hillside
from tests.support.sites import model_of, plan_of

RUNNING, STOPPED = EquipmentState(True), EquipmentState(False)
NO_MARGINS = "feedback.enabled=false"


def passing(flow_l_s):
    return EquipmentState(True, flow_l_s=flow_l_s)


def flat(model, setpoint_m, steps=24):
    return Schedule(time_zero(model), 3600, steps, {"V1": (setpoint_m,) * steps}, {})


def flows(model, run, link):
    return run.flow_l_s[:, model.network.link_index[link]]


def timetable(start, stop):
    return f"LINK WELL OPEN AT CLOCKTIME {start}\nLINK WELL CLOSED AT CLOCKTIME {stop}\n"


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    well=st.sampled_from([RUNNING, STOPPED, EquipmentState(True, 0.9)]),
    booster=st.sampled_from([RUNNING, STOPPED]),
    gate=st.sampled_from([STOPPED, EquipmentState(True, 500.0)]) | st.floats(-4, 8).map(passing),
    level=st.floats(0.5, 4.5),
    hour=st.integers(0, 23),
)
def test_plans_observations_and_epanet_agree_on_any_state(well, booster, gate, level, hour):
    model, states = hillside(), {"WELL": well, "BOOSTER": booster, "GATE": gate}
    start, levels = time_zero(model) + timedelta(hours=hour), {"TOWER": level}
    held = {link: (state,) for link, state in states.items()}
    conditions = Conditions(start, tank_level_m=levels, equipment_held=held)
    run = simulate(model, conditions, flat(model, 40.0, 1))
    seen = Observation(start, True, {}, {}, tank_level_m=levels, equipment=states)
    observed, factor = observed_step(model, seen), model.patterns.factors[1][hour]
    steps = (
        build_steps(model, conditions, 1, run)[0],
        observed.step(observed.demand(factor * np.array([2.5, 18]))),
    )
    for step in steps:
        heads = StepModel(build_layout(model)).solve(step, np.array([40.0]), None).heads
        pressure = heads[: len(model.junctions)] - model.elevation_m
        assert pressure == pytest.approx(run.pressure_m[0], abs=0.01)
    assert (flows(model, run, "BOOSTER")[0] > 1) == booster.is_open


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("schedule", [False, True])
def test_a_metered_valve_passes_its_flow_either_way_but_never_uphill(flipped, schedule):
    inp = HILLSIDE_INP.replace("GATE  X   Y", "GATE  Y   X") if flipped else HILLSIDE_INP
    model, sign = load_model(hillside().site, inp), -1 if flipped else 1
    course = tuple(passing(sign * flow) for flow in (3, -2, -2, 3))
    conditions = Conditions(
        time_zero(model),
        source_head_m={"NEXT": (85, 40, 85, 40)},
        equipment_held={"GATE": course},
    )
    run = simulate(model, conditions, flat(model, 45.0, 4) if schedule else None, 4)
    assert sign * flows(model, run, "GATE") == pytest.approx([3, -2, 0, 0], abs=0.01)


@pytest.mark.parametrize(("head_m", "flow_l_s"), [(60, 2), (45, 0)])
def test_a_measured_flow_passes_unless_the_heads_are_implausibly_far_off(head_m, flow_l_s):
    model, states = hillside(), {"BOOSTER": STOPPED, "GATE": passing(2)}
    seen = Observation(time_zero(model), True, {}, {}, {}, {"NEXT": head_m}, equipment=states)
    observed = observed_step(model, seen)
    step = observed.step(observed.demand(np.array([2.5, 18])))
    state = StepModel(build_layout(model)).solve(step, np.array([45.0]), None)
    assert state.flows[model.network.link_index["GATE"]] == pytest.approx(flow_l_s, abs=0.01)


@pytest.mark.parametrize(
    ("level", "overflow", "fills"), [(4.84, "NO", False), (4.82, "NO", True), (4.84, "YES", True)]
)
def test_a_tank_that_is_seen_full_takes_no_water_unless_it_overflows(level, overflow, fills):
    inp = HILLSIDE_INP.replace("0  5  9  0", f"0  4.84  9  0  *  {overflow}")
    model, states = load_model(hillside().site, inp), {"BOOSTER": RUNNING}
    seen = Observation(time_zero(model), True, {}, {}, tank_level_m={"TOWER": level})
    observed = observed_step(model, replace(seen, equipment=states))
    step = observed.step(observed.demand(np.array([2.5, 18])))
    state = StepModel(build_layout(model)).solve(step, np.array([45.0]), None)
    rise, down = (state.flows[model.network.link_index[link]] for link in ("RISE", "DOWN"))
    assert (rise > 0.01, down) == (fills, pytest.approx(2.5, abs=0.01))


@pytest.mark.parametrize(("level", "runs"), [(4.21, True), (4.24, False)])
def test_an_unread_pump_is_taken_to_stop_at_its_exact_level(level, runs):
    model = hillside(controls=LEVEL_CONTROLS.replace("4.2", "4.23"))
    seen = Observation(time_zero(model), True, {}, {}, tank_level_m={"TOWER": level})
    observed = observed_step(model, seen)
    step = observed.step(observed.demand(np.ones(2)))
    state = StepModel(build_layout(model)).solve(step, np.array([45.0]), None)
    assert (state.flows[model.network.link_index["BOOSTER"]] > 1) == runs


def test_a_level_is_not_rounded_past_that_of_a_rule():
    rule = "[RULES]\nRULE 1\nIF TANK TOWER LEVEL ABOVE 4.23\nTHEN PUMP BOOSTER STATUS IS CLOSED\n"
    levels = hillside(controls=rule).tank_levels
    assert [observing._rough_level_m(levels, 0, level) for level in (4.21, 4.24)] == [4.2, 4.24]


def test_no_epanet_runs_for_an_observation_unless_a_switched_link_is_unread(monkeypatch):
    model, runs = hillside(), []
    monkeypatch.setattr(observing, "simulate", lambda *args: runs.append(1) or simulate(*args))
    seen = Observation(time_zero(model), True, {}, {}, tank_level_m={"TOWER": 4.6})
    observed_step(model, replace(seen, equipment={"BOOSTER": RUNNING}))
    assert not runs
    unread = observed_step(model, seen)
    state = StepModel(build_layout(model)).solve(
        unread.step(unread.demand(np.ones(2))), np.array([45.0]), None
    )
    assert runs
    assert state.flows[model.network.link_index["BOOSTER"]] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("start", "stop"), [("6:40", "19:20"), ("6:10", "18:15"), ("7:00", "19:00")]
)
def test_limits_hold_if_a_pump_switches_half_an_hour_early_or_late(start, stop):
    def lowest_m(schedule, minutes):
        def shifted(clock):
            return (int(clock[:-3]) * 60 + int(clock[-2:]) + minutes) / 60 + 1e-6

        controls = timetable(shifted(start), shifted(stop)) + LEVEL_CONTROLS
        run = simulate(hillside(controls=controls), unread, schedule)
        return run.lowest_m[:, model.draws_water].min()

    model = hillside(NO_MARGINS, controls=timetable(start, stop) + LEVEL_CONTROLS)
    unread = Conditions(time_zero(model), link_open={"WELL": False})
    plan = plan_of(model, replace(unread, equipment={"WELL": STOPPED}))
    assert plan.status == "feasible"
    assert min(lowest_m(plan.schedule, minutes) for minutes in (-29, 0, 29)) > 14.9
    exact = plan_of(model, unread).schedule
    assert min(lowest_m(exact, minutes) for minutes in (-29, 29)) < 12


def test_a_switch_is_shifted_with_the_tank_and_the_valves_as_they_were_then():
    model = hillside(controls=timetable("2:00", "19:00") + LEVEL_CONTROLS)
    plain = Conditions(time_zero(model), link_open={"WELL": False})
    schedule = replace(flat(model, 0), pressure_m={"V1": tuple(30.0 + k for k in range(24))})
    exact = simulate(model, plain, schedule)
    shifted = simulate(model, replace(plain, equipment={"WELL": STOPPED}), schedule)
    changed = np.abs(shifted.highest_m - shifted.lowest_m - exact.highest_m + exact.lowest_m) > 0.01
    assert np.flatnonzero(changed.any(axis=1)).tolist() == [1, 2, 18, 19]
    assert not changed[:, [model.junction_index[name] for name in ("A", "H2")]].any()


def test_customers_behind_a_stopped_pump_are_planned_for_and_their_loggers_are_dry():
    inp = HILLSIDE_INP.replace("RISE  LIFT TOWER", "RISE  LIFT H1").replace("DOWN  TOWER", ";")
    inp = inp.replace("H12 ", "SPUR TOWER MAIN 10 100 100 0 Closed\nH12 ").replace(
        LEVEL_CONTROLS, ""
    )
    pcv = [{"link": "V1", "outlet": "A"}]
    model = model_of(inp, pump=[{"link": "BOOSTER"}], pcv=pcv)
    usual = Conditions(time_zero(model))
    tripped = plan_of(model, replace(usual, equipment_held={"BOOSTER": (STOPPED,) * 24}))
    assert tripped.schedule == plan_of(model, usual).schedule
    seen = Observation(usual.start, True, {}, {}, equipment={"BOOSTER": STOPPED})
    dry = observed_step(model, seen).dry[: len(model.junctions)]
    assert {model.junctions[k] for k in np.flatnonzero(dry)} == {"LIFT", "H1", "H2"}


RULES = """[RULES]
RULE 1
IF TANK TOWER LEVEL BELOW 2
AND SYSTEM CLOCKTIME >= 10 PM
OR SYSTEM CLOCKTIME < 6 AM
THEN PUMP BOOSTER STATUS IS OPEN
RULE 2
IF TANK TOWER HEAD ABOVE 84
THEN PUMP BOOSTER STATUS IS CLOSED
"""


@pytest.mark.parametrize(
    "controls",
    [
        LEVEL_CONTROLS,
        RULES,
        "LINK BOOSTER CLOSED AT TIME 3\nLINK BOOSTER 0.9 AT TIME 13:30",
        "LINK BOOSTER CLOSED AT CLOCKTIME 2 AM\nLINK BOOSTER OPEN AT CLOCKTIME 1 PM",
        "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME >= 4 PM\nTHEN PUMP BOOSTER STATUS IS OPEN\n"
        "ELSE PUMP BOOSTER STATUS IS CLOSED",
    ],
)
def test_the_controls_allow_what_epanet_does_and_nothing_else(controls):
    model = hillside("horizon.step_minutes=10", "horizon.steps=288", controls=controls)
    booster = next(one for one in model.equipment if one.link == "BOOSTER")
    conditions = Conditions(time_zero(model) + timedelta(days=1))
    run = simulate(model, conditions, None, 140)
    runs = [not states.closed[booster.index] for states in run.states]
    assert len(set(runs)) == 2
    certain = 0
    for k in range(1, len(runs)):
        levels = run.tank_level_m[k - 1 : k + 1, 0]
        span = {"TOWER": (levels.min() - 0.05, levels.max() + 0.05)}
        possible = booster.controls.possible(runs[k - 1], (600 * k - 600, 600 * k), span)
        assert runs[k] in possible
        certain += len(possible) == 1
    assert certain > 0.9 * len(runs)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('pump=[{link="GATE"}]', r"pump.0.link: 'GATE' is no pump"),
        ('pump=[{link="WEL"}]', "Did you mean 'WELL'"),
        ('valve=[{link="WELL"}]', r"List it under \[\[pump\]\]"),
        ('valve=[{link="V1"}]', r"is a \[\[pcv\]\] too"),
        ('valve=[{link="GATE"},{link="GATE"}]', "listed 2 times"),
    ],
)
def test_a_wrong_table_is_refused_with_its_remedy(setting, message):
    with pytest.raises(InputError, match=message):
        hillside(setting)


def test_a_metered_pump_is_followed_without_a_table():
    assert [one.link for one in hillside("pump=[]", "valve=[]").equipment] == ["WELL", "BOOSTER"]


def test_init_proposes_the_pumps_and_the_valves_that_the_model_moves():
    inp = HILLSIDE_INP.replace("[CONTROLS]", "[CONTROLS]\nLINK GATE CLOSED AT CLOCKTIME 11 PM")
    table = tomllib.loads(propose_site(model_of(inp), "hillside.inp")[0])
    assert table["pump"] == [{"link": "WELL"}, {"link": "BOOSTER"}]
    assert table["valve"] == [{"link": "GATE"}]
    assert len(load_model(site_from_table(table), inp).equipment) == 3
