"""A forecast gives each step's mean. Real demand moves smoothly through those means."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.boundary_conditions import boundary_conditions, pattern_factors
from mpcd.model.site_model import SiteModel
from mpcd.network.demands import DAY_S
from mpcd.records.conditions import Conditions

_SWEEPS = 20  # each leaves at most half of the error in the means
_LEAST_SPIKE = 0.02  # of a step's demand, beyond what its ramp already covers
_MOST_PARTS = 60  # of a step, at which a fine pattern is looked at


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


def flow_at(means: Sequence[float], ramp: Floats, step_s: int, steps: Floats) -> Floats:
    """Return the demand at times that are counted in steps from the forecast's start."""
    per_day = DAY_S / step_s
    if len(means) >= per_day:
        steps = steps + per_day * (steps < 0) - per_day * (steps > len(means))
    course = np.append((ramp[:, :2] + np.array(means)[:, None]).ravel(), ramp[-1, 2] + means[-1])
    flows: Floats = np.interp(2 * steps, np.arange(len(course)), course)
    return flows


def step_profiles(
    forecast: Floats, mean: Floats, ramp: Floats, spikes: Floats, elapsed: float
) -> tuple[float, ...]:
    """Return each step's demand at its start, twice within it and at its end, over its mean.

    `mean` is the corrected forecast. `elapsed` is the share of the first step that has passed.
    """
    course = ramp[:, [0, 1, 1, 2]]
    course[0] = [ramp_at(ramp[0], max(share, elapsed)) for share in (0, 0.5, 0.5, 1)]
    # A zone that draws less than its forecast ramps less. One that draws more may only leak.
    profile = np.maximum(1 + course / (np.maximum(forecast, mean)[:, None] + 1e-9), 0)
    lower = spikes[:, 0] < profile.min(axis=1) - _LEAST_SPIKE
    higher = spikes[:, 1] > profile.max(axis=1) + _LEAST_SPIKE
    profile[lower, 1], profile[higher, 2] = spikes[lower, 0], spikes[higher, 1]
    return tuple(profile.round(3).ravel().tolist())


def modelled_spikes(model: SiteModel, start: datetime, steps: int) -> dict[str, Floats]:
    """Return the least and most of the model's own demand in each step, over its mean there.

    A pattern that is finer than the steps knows of peaks that no forecast of means can show.
    """
    step_s, demands = model.site.horizon.step_s, model.demands
    parts = min(max(step_s // model.patterns.step_s, 1), _MOST_PARTS)
    if parts == 1:
        return {zone: np.ones((steps, 2)) for zone in model.zones}
    load = boundary_conditions(model, Conditions(start), steps)
    factors, found = pattern_factors(model, load, np.arange(steps * parts) * step_s // parts), {}
    for place, zone in enumerate(model.zones):
        own = load.zone_of_demand == place
        bases = np.bincount(demands.pattern[own], demands.base[own], factors.shape[1])
        flows = np.maximum(factors @ bases, 0).reshape(steps, parts) + 1e-9
        found[zone] = np.column_stack([flows.min(1), flows.max(1)]) / flows.mean(1, keepdims=True)
    return found
