"""A forecast gives each step's mean. Real demand moves smoothly through those means."""

from collections.abc import Sequence

import numpy as np

from mpcd.arrays import Floats
from mpcd.network.demands import DAY_S

_SWEEPS = 20  # each leaves at most half of the error in the means


def ramps(means: Sequence[float], step_s: int) -> Floats:
    """Return how far demand lies over each step's mean at its start, middle and end.

    Demand runs straight from the middle of one step to that of the next. Beyond the forecast's
    ends it repeats the same time of day if it can, and else stays level.
    """
    values, per_day = np.array(means, dtype=float), DAY_S // step_s
    whole_day = DAY_S % step_s == 0 and len(values) >= per_day > 0
    before, after = (per_day - 1, len(values) - per_day) if whole_day else (0, len(values) - 1)
    middles = values.copy()
    for _ in range(_SWEEPS):
        padded = np.concatenate([middles[[before]], middles, middles[[after]]])
        edges = (padded[:-1] + padded[1:]) / 2
        middles = middles + values - (edges[:-1] + 2 * middles + edges[1:]) / 4
        middles = np.maximum(middles, np.minimum(values, 0))
    ramp: Floats = np.column_stack([edges[:-1], middles, edges[1:]]) - values[:, None]
    return ramp


def ramp_at(ramp: Floats, share: float) -> float:
    """Interpolate one step's row of `ramps`, once this share of the step has passed."""
    return float(np.interp(share, (0, 0.5, 1), ramp))


def ramp_span(ramp: Floats, first: float, last: float) -> tuple[float, float]:
    """Return the least and the most of one step's ramp between two shares of the step."""
    values = [ramp_at(ramp, share) for share in (first, min(max(0.5, first), last), last)]
    return min(values), max(values)
