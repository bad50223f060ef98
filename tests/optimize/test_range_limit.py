import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mpcd.optimize.range_limit import RangeLimit


def by_quadratic_program(values, bottom, top):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    heads = [highs.addVariable(-1e3, 1e3, -float(value)) for value in values]
    floor = highs.addVariable(-1e3, 1e3)
    for head, least, most in zip(heads, bottom, top, strict=True):
        highs.addConstr(head - floor >= least)
        highs.addConstr(head - floor <= most)
    count = len(values)
    starts = np.array([*range(count + 1), count], dtype=np.int32)
    highs.passHessian(count + 1, count, 1, starts, np.arange(count, dtype=np.int32), np.ones(count))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getSolution().col_value[:count]


@given(
    arrays(float, (7, 3), elements=st.integers(0, 400).map(lambda k: k / 4)),
    arrays(float, 3, elements=st.integers(1, 200).map(lambda k: k / 4)),
    arrays(float, (2, 7, 3), elements=st.sampled_from([0, 0.1, 0.4])),
)
def test_the_projection_agrees_with_a_qp_solver(heads, widths, margins):
    band = RangeLimit(widths * margins[0], widths * (1 - margins[1]))
    projected = band.project(heads)
    for k in range(len(widths)):
        expected = by_quadratic_program(heads[:, k], band.bottom[:, k], band.top[:, k])
        assert projected[:, k] == pytest.approx(expected, abs=1e-3)
