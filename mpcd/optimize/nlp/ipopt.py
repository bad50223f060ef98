"""Run Ipopt on a problem over controls, near its answer or far from it."""

import threading
from typing import Any

import cyipopt
import numpy as np

from mpcd.arrays import Floats

_ONE_AT_A_TIME = threading.Lock()  # Ipopt's linear solver, MUMPS, is not thread-safe

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-6,
    "acceptable_tol": 1e-4,
    "acceptable_iter": 3,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-7,
    "warm_start_bound_push": 1e-7,
    "warm_start_bound_frac": 1e-7,
    "warm_start_slack_bound_push": 1e-7,
    "warm_start_slack_bound_frac": 1e-7,
    "warm_start_mult_bound_push": 1e-7,
}
_COLD = {"mu_init": 1e-2}
_ROUGH = {
    "tol": 1e-2,
    "acceptable_tol": 1e-1,
    "compl_inf_tol": 1e-3,
    "mu_linear_decrease_factor": 0.1,
}

EvaluationError = cyipopt.CyIpoptEvaluationError


def minimise(
    callbacks: Any,
    start: Floats,
    bounds: tuple[Floats, Floats],
    row_bounds: tuple[Floats, Floats],
    multipliers: tuple[Floats, Floats, Floats] | None,
    max_iterations: int,
    rough: bool = False,
) -> Floats:
    """Return Ipopt's last point. `multipliers` are the rows', then the lower and upper bounds'."""
    with _ONE_AT_A_TIME:
        problem = cyipopt.Problem(len(start), len(row_bounds[0]), callbacks, *bounds, *row_bounds)
        options = _OPTIONS | (_WARM if multipliers else _COLD) | {"max_iter": max_iterations}
        for option, value in (options | _ROUGH if rough else options).items():
            problem.add_option(option, value)
        answer, _ = problem.solve(start, *(list(part) for part in multipliers or ()))
        problem.close()
    return np.clip(np.asarray(answer, dtype=np.float64), *bounds)
