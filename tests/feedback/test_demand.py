"""The course of demand within a step, and the size of a forecast's errors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.feedback.demand.demand_shape import ramp_span, ramps
from mpcd.feedback.error_size import learn_size, split_size
from mpcd.records.learned import ErrorSize


def test_a_steady_climb_ramps_by_half_its_slope_each_way():
    ramp = ramps(np.arange(10.0, 34, 2), 3600)[6]
    assert ramp == pytest.approx([-1, 0, 1], abs=1e-3)
    assert ramp_span(ramp, 0.25, 0.5) == pytest.approx((-0.5, 0), abs=1e-3)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(40, 100), min_size=24, max_size=24))
def test_demand_has_no_jumps_and_keeps_each_steps_mean(means):
    course = ramps(means, 3600) + np.array(means)[:, None]
    assert course[1:, 0] == pytest.approx(course[:-1, 2])
    assert course @ [0.25, 0.5, 0.25] == pytest.approx(means, abs=0.01)


@pytest.mark.parametrize(("passing", "drifting"), [(0.02, 0.2), (0.2, 0.0)])
def test_errors_that_pass_are_told_from_those_that_drift(passing, drifting):
    random, size, drift = np.random.default_rng(1), ErrorSize(0.01, 0.01), 0.0
    for _ in range(2000):
        drift = 0.98 * drift + drifting * np.sqrt(1 - 0.98**2) * random.normal()
        size = learn_size(size, drift + passing * random.normal(), 0.25)
    white, slow = split_size(size, 0.001)
    assert np.hypot(white, slow) == pytest.approx(np.hypot(passing, drifting), rel=0.4)
    assert (white > slow) == (passing > drifting)


def test_one_outlier_teaches_little_of_the_size_of_errors():
    size = ErrorSize(0.01, 0.01, hours_seen=500, last=0.0)
    assert learn_size(size, 100, 0.25).total < 0.0105
