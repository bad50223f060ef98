import math
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.control.history import RunHistory
from mpcd.control.ports import Reading
from mpcd.control.read.conditions import assemble
from mpcd.control.read.plausible_ranges import plausible_ranges
from mpcd.control.read.validate import check_input
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import load_model
from mpcd.records import tags
from mpcd.site.load import load_site
from tests.support.rig import FORECAST, HOUR, START, write_site

HEAD = "source.NORTH.head"
FLAT = (12.0,) * 24


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def model(path):
    return load_model(load_site(path))


def judge(model, name, reading):
    tag = next(tag for tag in tags.input_tags(model.site) if tag.name == name)
    return check_input(tag, reading, plausible_ranges(model)[name], START)


def situation(model, **readings):
    usual = {"forecast": Reading(FLAT), "head": Reading(78.0), "enabled": Reading(True)}
    usual = {**usual, "in_force": Reading(0.0), **readings}
    names = [tag.name for tag in tags.input_tags(model.site)]
    inputs = {name: judge(model, name, usual[name.split(".")[-1]]) for name in names}
    return assemble(model, inputs, RunHistory(), None, START)


@pytest.mark.parametrize(
    ("name", "reading", "problem"),
    [
        (FORECAST, Reading(FLAT, "UncertainLastUsableValue"), "has quality Uncertain"),
        (FORECAST, Reading(None), "has no value"),
        (FORECAST, Reading(()), "has no value"),
        (FORECAST, Reading(FLAT[1:]), "has 23 values, not 24"),
        (FORECAST, Reading(12.0), "has 1 value, not 24"),
        (FORECAST, Reading((math.nan, *FLAT[1:])), "holds NaN"),
        (FORECAST, Reading((*FLAT[1:], math.inf)), "holds NaN or infinity"),
        (FORECAST, Reading(FLAT, time=START - 4 * HOUR), "is stale: 240 minutes old"),
        (FORECAST, Reading(FLAT, time=START + HOUR), "60 minutes in the future"),
        (FORECAST, Reading((0.0,) * 24), "reads 0, outside 0.72 to 64.8 L/s"),
        (FORECAST, Reading((12000.0,) * 24), "outside"),
        (HEAD, Reading(7.8), "reads 7.8, outside 63 to 93 m"),
        (HEAD, Reading((78.0,)), "has 1 value, not 24"),
        ("pcv.V1.in_force", Reading(-1.0), "outside"),
        ("pcv.V1.in_force", Reading((30.0, 31.0)), "has 2 values, not 1"),
        ("pcv.V1.enabled", Reading(7), "outside"),
    ],
)
def test_a_bad_value_is_named_and_not_used(model, name, reading, problem):
    found = judge(model, name, reading)
    assert problem in found.problem
    assert found.used == "nothing"


def test_a_setting_that_nobody_has_changed_for_a_year_is_not_stale(model):
    reading = Reading(True, time=START - timedelta(days=365))
    assert judge(model, "pcv.V1.enabled", reading).problem is None


def test_the_spare_end_of_a_long_array_is_ignored(model):
    assert judge(model, FORECAST, Reading((*FLAT, math.nan, 0.0))).value == FLAT


def test_the_site_file_overrides_the_range_and_the_age(path):
    limits = f'tags."{FORECAST}"={{min = 0, max = 500, max_age_minutes = 600}}'
    model = load_model(load_site(path, [limits]))
    assert judge(model, FORECAST, Reading((400.0,) * 24, time=START - 9 * HOUR)).problem is None
    assert judge(model, FORECAST, Reading((0.0,) * 24)).problem == "is all zeros"


@given(st.floats() | st.lists(st.floats() | st.floats(1, 60), min_size=22, max_size=26).map(tuple))
def test_whatever_is_read_the_conditions_are_whole_and_plausible(model, value):
    demand = situation(model, forecast=Reading(value)).conditions.zone_demand_l_s["all"]
    assert len(demand) == 24
    assert all(0.7 < flow < 65 for flow in demand)


def test_an_older_forecast_is_shifted_and_the_model_fills_its_end_at_the_same_level(model):
    def doubled(start):
        return tuple(2 * flow for flow in modelled_conditions(model, start).zone_demand_l_s["all"])

    found = situation(model, forecast=Reading(doubled(START - 2 * HOUR), time=START - 1.5 * HOUR))
    assert found.conditions.zone_demand_l_s["all"] == pytest.approx(doubled(START))
    assert not any(found.problem for found in found.inputs)


def test_a_scalar_head_holds_over_the_horizon(model):
    heads = situation(model, head=Reading(76.5)).conditions.source_head_m
    assert heads == {"NORTH": (76.5,) * 24, "SOUTH": (75.0,) * 24}


def test_a_valve_whose_enable_is_in_doubt_counts_as_disabled(model):
    found = situation(model, enabled=Reading(True, "BadSensorFailure"), in_force=Reading(3.0))
    assert found.conditions == replace(
        found.conditions,
        disabled_pcvs=("V1", "S2"),
        disabled_afvs=("G",),
        flow_in_force_l_s={"G": 3.0},
    )


def test_a_valve_whose_setting_is_unknown_is_where_it_does_most_harm_and_blocks_no_plan(path):
    limited = load_model(load_site(path, ["pcv.1.max_move_m=5"]))
    found = situation(limited, in_force=Reading(None, "BadSensorFailure"))
    conditions = found.conditions
    assert found.obstacle is None
    assert (conditions.disabled_afvs, conditions.flow_in_force_l_s) == (("G",), {"G": 4})
    assert conditions.setpoint_in_force_m["V1"] == 50
    assert conditions.setpoint_floor_m["V1"] == (50,) * 24
