"""A shut PCV is where the model and the field part most easily."""

from dataclasses import replace

import numpy as np
import pytest

from mpcd.feedback.demand_estimate import estimate
from mpcd.feedback.sensor_model import compare
from mpcd.model.timeline import time_zero
from mpcd.optimize.iterate import Iterate
from mpcd.planning.margins import backed_off
from mpcd.records.conditions import Observation
from tests.support.sites import problem_of, village


def test_a_valve_that_is_shut_only_in_the_field_makes_no_sensor_wild():
    model = village('logger=[{junction="C"}]', 'meter=[{link="V1"},{link="S2"}]')
    modelled = Observation(time_zero(model), True, {"V1": 30, "S2": 31}, {"all": 12})
    (expected,) = compare(model, [modelled])
    (field,) = compare(model, [replace(modelled, setpoint_m={"V1": 30, "S2": 0})])
    pressure, first, second = field.predicted
    assert second < 0.01 < 1 < expected.predicted[2]

    seen = replace(modelled, pressure_m={"C": pressure}, flow_l_s={"V1": first, "S2": second})
    found = estimate(model, seen, {"all": 12})
    assert not found.wild.any()
    assert found.demand_l_s["all"] == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("max_range", ["inf", "20"])
def test_a_shut_valve_backs_off_until_it_guards_a_limit_and_changes_no_pressure(max_range):
    problem = problem_of(village(f"limits.max_range_m={max_range}"))
    controls = np.tile([40.0, 0.0, 0.0], (24, 1))
    shut = Iterate(problem, controls).current
    heads = np.array([state.heads for state in shut.states])
    outlet = problem.layout.outlets[1]
    controls[:, 1] = heads[:, outlet] - problem.layout.elevation[outlet]

    lowered = backed_off(problem, replace(shut, controls=controls))
    assert lowered[:, [0, 2]] == pytest.approx(controls[:, [0, 2]])
    assert (lowered[:, 1] < controls[:, 1] - 1).all()
    after = Iterate(problem, lowered).current
    assert np.array([state.heads for state in after.states]) == pytest.approx(heads, abs=1e-3)

    # No head can fall further than the setpoint has.
    fallen = heads[:, problem.layout.heads] - (controls - lowered)[:, [1]]
    pressures = fallen - problem.layout.elevation[problem.layout.heads]
    assert pressures.min() >= 15 - 1e-6
    assert (heads.max(axis=0)[problem.layout.heads] - fallen).max() <= float(max_range) + 1e-6
