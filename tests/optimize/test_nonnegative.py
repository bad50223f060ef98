"""The least squares that estimate Ipopt's multipliers, against SciPy's."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from mpcd.optimize.nlp.nonnegative import fit_nonnegative


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 20))
def test_it_comes_as_near_as_scipy_with_repeated_and_empty_columns(seed, rows, columns):
    random = np.random.default_rng(seed)
    distinct = random.standard_normal((rows, columns)) * random.choice([0, 0.01, 1, 100], columns)
    matrix, target = distinct[:, random.integers(columns, size=columns)], random.normal(size=rows)
    x = fit_nonnegative(matrix, target)
    assert x.min() >= 0
    assert np.linalg.norm(matrix @ x - target) == pytest.approx(nnls(matrix, target)[1], abs=1e-6)


def test_a_worker_does_not_load_scipy_optimize():
    code = (
        "import sys; from mpcd.optimize.workers.processes import _prepare; _prepare();"
        "print('cyipopt' in sys.modules, 'scipy.optimize' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True False\n"
