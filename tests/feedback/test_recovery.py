"""The estimator gets over what it has wrongly learned or suspected."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.feedback.estimator import Estimator
from mpcd.feedback.events.frozen import fade_span, follow_reading, should_have_moved
from mpcd.records.field import Suspect
from mpcd.records.learned import ErrorSize, UnchangedReading
from tests.support.village_readings import HOUR, MIDNIGHT, MODEL, SETPOINTS, Field


@pytest.mark.parametrize(
    ("then", "blamed"), [({}, []), ({"errors": {"M1": 0.5}, "draw_l_s": {"G": (8.0,)}}, ["M1"])]
)
def test_a_flow_that_was_called_demand_may_stop_and_is_told_from_a_failed_meter(then, blamed):
    field, burst = Field(26), {"draw_l_s": {"G": (8.0,)}}
    field.trouble(**burst)
    said = {"not_a_burst": {"all": field.now}}
    field.read(12, timedelta(minutes=5), said=said, **burst)
    field.read(6, timedelta(minutes=5), said=said, **then)
    assert [suspect.element for suspect in field.suspects] == blamed


@pytest.mark.parametrize("wrong", [{"draw_l_s": {"G": (8.0,)}}, {"scale": 0.3}, {"scale": 2.5}])
def test_a_trouble_that_was_learned_as_demand_ends_with_no_alarm(wrong):
    field = Field(0)
    field.read(9, **wrong)
    field.read(8, timedelta(minutes=15))
    assert field.suspects == ()
    conditions = field.conditions()
    assert conditions.demand_correction_l_s["all"][12] == pytest.approx(0, abs=0.3)


def test_a_pipe_that_is_suspected_twice_is_one_event_and_can_clear():
    field = Field()
    field.trouble(links_shut={"AB": (True,)})
    known = field.estimator.known
    twice = replace(known.learned, suspects=2 * known.learned.suspects)
    field.estimator = Estimator(MODEL, replace(known, learned=twice))
    field.trouble(links_shut={"AB": (True,)})
    assert field.codes == ["closed_link"]
    field.read(3)
    assert field.codes == []


def test_a_valve_that_was_stuck_from_the_first_reading_raises_no_alarm_once_it_is_free():
    field = Field(0)
    field.read(2, sent=SETPOINTS | {"V1": 36.0}, delivered={"V1": 40.0})
    field.read(3, HOUR / 4, sent=SETPOINTS | {"V1": 33.0}, delivered={"V1": 40.0})
    assert [suspect.kind for suspect in field.suspects] == ["valve_stuck"]
    field.read(3, HOUR / 4, sent=SETPOINTS | {"V1": 40.0})
    assert field.suspects == ()


def test_what_a_false_event_leaves_is_not_learned_as_a_loggers_error():
    field = Field()
    known, wide = field.estimator.known, ErrorSize(2.0, 1.0, 10.0)
    droop = Suspect("valve_droop", "V1", 2.0, field.now, established=True, confirmed=True)
    errors = dict.fromkeys(known.learned.sensor_errors, wide)
    learned = replace(known.learned, suspects=(droop,), sensor_errors=errors)
    field.estimator = Estimator(MODEL, replace(known, learned=learned))
    field.read(1)
    assert field.codes == ["valve_fault"]
    sizes = field.estimator.known.learned.sensor_errors
    assert max(sizes[f"logger.{name}.pressure"].total for name in "BCEG") < wide.total


def test_a_logger_that_only_wrong_corrections_put_far_off_comes_back():
    field = Field()
    known = field.estimator.known
    old = known.learned.corrections
    levels = dict.fromkeys(old.level, 0.0) | {"logger.C.pressure": 12.0}
    wrong = replace(old, level=levels, droop_m=dict.fromkeys(old.droop_m, 12.0))
    field.estimator = Estimator(
        MODEL, replace(known, learned=replace(known.learned, corrections=wrong))
    )
    field.read(1, timedelta(minutes=5))
    assert field.codes == []


@pytest.mark.parametrize(("delivered", "left"), [(32.0, []), (27.0, ["valve_droop"])])
def test_a_fault_does_not_stand_on_blaming_the_loggers_that_deny_it(delivered, left):
    field = Field()
    known = field.estimator.known
    wrong = [("valve_droop", "V1", 5.0), *(("logger", name, 5.0) for name in "BCEG")]
    suspects = tuple(Suspect(*one, field.now, established=True, confirmed=True) for one in wrong)
    learned = replace(known.learned, suspects=suspects)
    field.estimator = Estimator(MODEL, replace(known, learned=learned))
    field.read(12, HOUR / 4, sent={"V1": 32.0, "S2": 20.0}, delivered={"V1": delivered})
    assert [suspect.kind for suspect in field.suspects] == left


@pytest.mark.parametrize("readings", [1, 8])
def test_a_dip_to_the_forecast_does_not_cost_a_bias_that_is_still_new(readings):
    field = Field(0)
    field.read(12, scale=2)
    field.read(readings, HOUR / 4)
    field.read(4, HOUR / 4, scale=2)
    assert field.suspects == ()


def test_a_bias_settles_by_one_standard_error_a_day():
    field = Field(0)
    field.read(48, scale=0.7)
    bias, _ = field.estimator.known.learned.drifts["all"].settled
    assert bias == pytest.approx(-2, abs=0.1)


def test_a_loggers_fault_is_not_learned_as_its_ordinary_error():
    field = Field()
    before = field.estimator.known.learned.sensor_errors["logger.C.pressure"].total
    for reading in range(24):
        field.read(1, HOUR / 2, errors=dict.fromkeys("BCEG", -25 * (reading % 2)))
    assert field.estimator.known.learned.sensor_errors["logger.C.pressure"].total < before + 0.5


@pytest.mark.parametrize(("swing_m", "is_frozen"), [(0, False), (1.5, True)])
def test_a_steady_logger_is_frozen_only_while_it_is_expected_to_move(swing_m, is_frozen):
    tag, still = "logger.C.pressure", UnchangedReading(20.0, MIDNIGHT, 20.0, 25.0)
    found = []
    for hour in range(48):
        expected = 20 + swing_m * np.sin(2 * np.pi * hour / 24)
        still = follow_reading(fade_span(still, expected, 1), 20.0, expected, MIDNIGHT)
        found.append(should_have_moved(tag, still))
    assert (found[0], set(found[14:])) == (True, {is_frozen})
