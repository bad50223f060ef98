"""Margins, and the setpoints of shut PCVs."""

from dataclasses import replace

import numpy as np
import pytest

from mpcd.optimize.iterate import Iterate
from mpcd.planning.margins.tighten import backed_off
from tests.support.sites import problem_of, village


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
