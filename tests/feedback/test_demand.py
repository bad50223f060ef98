"""The course of demand within a step, and the filter of a forecast's error."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.feedback.demand import demand_filter
from mpcd.feedback.demand.demand_shape import ramp_span, ramps
from mpcd.records.learned import DemandFilter, Sample

MIDNIGHT = datetime(2025, 6, 2, tzinfo=UTC)
HOUR = timedelta(hours=1)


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


def trained(measured, hours=240):
    known = demand_filter.untrained(MIDNIGHT)
    for hour in range(hours):
        forecast, ramp = 10 + 5 * np.sin(hour / 24 * 2 * np.pi), np.cos(hour / 24 * 2 * np.pi)
        sample = Sample(
            MIDNIGHT + hour * HOUR, forecast, forecast, 10, measured(forecast, ramp), 0.1, ramp
        )
        known = demand_filter.updated(demand_filter.scored(known, sample, 1, UTC), sample)
    return known


@pytest.mark.parametrize(
    ("measured", "mean", "smoothness"),
    [
        (lambda forecast, ramp: 1.1 * (forecast + ramp), 22, 1.1),
        (lambda forecast, ramp: forecast + ramp + 1, 21, 1),
        (lambda forecast, ramp: forecast, 20, 0),
    ],
)
def test_the_filter_tells_a_bias_from_a_leak_and_a_ramp_from_a_jump(measured, mean, smoothness):
    known = trained(measured)
    expected = demand_filter.expected(known, known.time + HOUR, 20, 10, UTC)
    assert expected.mean == pytest.approx(mean, abs=0.4)
    assert expected.smoothness == pytest.approx(smoothness, abs=0.25)


def test_the_error_follows_the_residuals_that_the_zone_has_shown():
    noise = np.random.default_rng(1)
    quiet, noisy = (
        trained(lambda q, ramp, s=s: (q + ramp) * noise.normal(1, s)) for s in (0.01, 0.2)
    )
    errors = [demand_filter.expected(k, k.time + HOUR, 10, 10, UTC).error for k in (quiet, noisy)]
    assert errors[0] < 0.4
    assert 1.4 < errors[1] < 3


def test_a_filter_from_the_first_release_goes_on():
    old = DemandFilter(
        MIDNIGHT, (0.1, 0.0, 0.0), tuple(map(tuple, 1e-4 * np.eye(3))), hours_seen=99
    )
    assert demand_filter.expected(old, MIDNIGHT, 10, 10, UTC).mean == pytest.approx(11)
