"""Where the estimator is in doubt, it errs towards more pressure and learns nothing."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.feedback.corrections.calibration import calibrate
from mpcd.feedback.demand.drift import HOURS, TERMS, ZoneForecast, expected_excess, first_drift
from mpcd.feedback.demand.own_forecast import learn_demands, note_demands
from mpcd.records.field import Suspect
from mpcd.records.learned import Learned
from tests.support.village_readings import HOUR, MIDNIGHT, MODEL, Field


def test_a_burst_is_supplied_while_it_is_merely_possible():
    field, supplied = Field(45), []
    for _ in range(12):
        field.read(1, timedelta(minutes=15), draw_l_s={"E": (3.0,)})
        supplied += [one.probability for one in field.conditions().suspects if one.kind == "burst"]
    assert min(supplied) < 0.9


def test_a_faulty_valve_is_not_fitted_as_the_models_own_error():
    field = Field()
    fitted = field.estimator.known.learned.corrections
    field.read(14, delivered={"V1": 29.0})
    assert field.codes == ["valve_fault"]
    assert field.estimator.known.learned.corrections == fitted


def test_a_blamed_logger_teaches_nothing_and_yet_may_be_right_that_pressure_is_low():
    field = Field()
    field.trouble(errors={"C": -4})
    field.read(1, errors={"C": -4})
    assert "C" not in field.estimator.known.past[-1].pressure_m
    offsets = calibrate(MODEL, field.conditions()).offset_m
    assert offsets[MODEL.junction_index["C"]] == pytest.approx(-4, abs=0.5)


def test_a_logger_that_reads_high_raises_no_junctions_pressure():
    field = Field(0)
    field.read(12, errors={"C": 2.5})
    assert calibrate(MODEL, field.conditions()).offset_m.max() <= 0


def test_a_logger_that_was_far_off_from_the_start_is_set_aside():
    field = Field(0)
    field.read(3, errors={"C": 20})
    assert field.codes == ["sensor_fault"]
    assert field.estimator.known.learned.last_used["logger.C.pressure"] < field.now - HOUR


def test_a_silent_logger_no_longer_narrows_the_doubt_about_the_pipes():
    field = Field()
    assert calibrate(MODEL, field.conditions()).confirming
    field.read(9, silent=True)
    assert not calibrate(MODEL, field.conditions()).confirming


def test_a_sudden_fall_in_demand_is_not_counted_on_to_last():
    flat = ZoneForecast(np.array([10.0]), *np.zeros((4, 1)), is_own=False)

    def planned_excess(sigmas):
        terms = tuple(sigmas * np.eye(len(TERMS))[HOURS])
        drift = replace(first_drift(MIDNIGHT, 10.0), terms=terms)
        return expected_excess(drift, flat, np.array([1.0]))[0]

    assert planned_excess(-4) == planned_excess(-1) == pytest.approx(-planned_excess(4) / 4)


def test_the_own_forecast_does_not_learn_a_burst():
    noted = note_demands(Learned(), MIDNIGHT + HOUR, {"all": (30.0, 1.0)})
    burst = Suspect("burst", "G", 20.0, MIDNIGHT, "all", probability=0.6)
    assert learn_demands(MODEL, noted, None).forecasts
    assert not learn_demands(MODEL, replace(noted, suspects=(burst,)), None).forecasts
