"""The two ADMM schemes of Jenks, Ulusoy, Pecci and Stoianov (arXiv:2311.05180).

Each is a generator of residuals over any `update_heads`, which solves the steps' subproblems.
"""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from mpcd.arrays import Floats
from mpcd.optimize.range_limit import RangeLimit

UpdateHeads = Callable[[Floats, float], Floats]
"""Given prices and a penalty, minimise `f + prices d + penalty / 2 d²` in each step, where `d` is
the change in the heads, and return the new heads."""

_PENALTY_GROWTH = 1.25
_SUFFICIENT_DECREASE = 0.75
_LARGEST_PENALTY = 1e5
_LARGEST_DUAL = 1e5
_STEADY_SLACK = 1e-5


def standard(
    update_heads: UpdateHeads,
    heads: Floats,
    duals: Floats | None,
    band: RangeLimit,
    penalty: float,
    tolerance: float,
) -> Iterator[float]:
    """Yield the residual after each iteration, until it is within the tolerance."""
    pull = 0.0 if duals is None else penalty  # from no control, the first steps go their own ways
    duals = np.zeros_like(heads) if duals is None else duals
    consensus = band.project(heads + duals / penalty)
    while True:
        heads = update_heads(duals + pull * (heads - consensus), pull)
        pull = penalty
        consensus = band.project(heads + duals / penalty)
        duals = duals + penalty * (heads - consensus)
        yield (residual := _rms(heads - consensus))
        if residual <= tolerance:
            return


def two_level(
    update_heads: UpdateHeads,
    heads: Floats,
    duals: Floats | None,
    band: RangeLimit,
    slack_penalty: float,
    tolerance: float,
) -> Iterator[float]:
    """Yield the residual after each inner iteration, until it is within the tolerance."""
    unpulled = duals is None  # from no control, the first steps go their own ways
    slack_duals = np.zeros_like(heads) if duals is None else -duals
    last_size = np.inf
    for outer in count(1):
        penalty = 2 * slack_penalty
        consensus, slack, duals = heads, np.zeros_like(heads), -slack_duals
        while True:
            pull, unpulled = 0.0 if unpulled else penalty, False
            heads = update_heads(duals + pull * (heads - consensus + slack), pull)
            consensus = band.project(heads + slack + duals / penalty)
            gap, last_slack = heads - consensus, slack
            slack = -(slack_duals + duals + penalty * gap) / (slack_penalty + penalty)
            duals = duals + penalty * (gap + slack)
            yield (residual := _rms(gap))
            steady = penalty * np.linalg.norm(slack - last_slack) <= _STEADY_SLACK
            if steady or _rms(gap + slack) <= 0.01 / outer:
                break
        if residual <= tolerance:
            return
        slack_duals = np.clip(slack_duals + slack_penalty * slack, -_LARGEST_DUAL, _LARGEST_DUAL)
        if (size := _rms(slack)) > _SUFFICIENT_DECREASE * last_size:
            slack_penalty = min(_PENALTY_GROWTH * slack_penalty, _LARGEST_PENALTY)
        last_size = size


def _rms(values: Floats) -> float:
    return float(np.linalg.norm(values) / np.sqrt(values.size))
