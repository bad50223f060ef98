"""The one judge of limits: what each element is owed, and whether a run gives it that.

A plan's check, the console's map, backtests, tables and placement all ask here.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.errors import InputError, suggestion
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import time_zero
from mpcd.network.demands import DAY_S
from mpcd.records.conditions import Conditions
from mpcd.records.limits import LIMITS, MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE, TANK_LEVEL


@dataclass(frozen=True, eq=False)
class Reached:
    """The furthest that a run goes in each step, as [step, junction] or [step, link]."""

    lowest_m: Floats
    fastest_m_s: Floats
    range_m: Floats
    tank_level_m: Floats
    """Each tank's level at the end, and then each one's lowest."""


@dataclass(frozen=True, eq=False)
class LimitValues:
    """What a run must keep, by element or as [step, element]. Infinity asks for nothing."""

    floor_m: Floats
    max_range_m: Floats | float = np.inf
    max_speed_m_s: Floats | float = np.inf
    tank_floor_m: Floats | float = -np.inf

    def excesses(self, run: Reached) -> dict[str, Floats]:
        """Return how far each limit is passed, as [step, element]; negative where it holds."""
        return {
            MIN_PRESSURE.key: self.floor_m - run.lowest_m,
            TANK_LEVEL.key: (self.tank_floor_m - run.tank_level_m)[None],
            MAX_VELOCITY.key: run.fastest_m_s - self.max_speed_m_s,
            MAX_RANGE.key: run.range_m - self.max_range_m,
        }


def is_broken(limit: str, excess: Floats | float) -> Bools:
    """Mark the excesses that count as breaches of the limit with this key."""
    return np.asarray(np.greater(excess, LIMITS[limit].tolerance))


def worst_breaches(excesses: Mapping[str, Floats | float]) -> dict[str, float]:
    """Return the largest excess of each limit that is broken."""
    worst = {limit: float(np.max(excess, initial=0)) for limit, excess in excesses.items()}
    return {limit: amount for limit, amount in worst.items() if is_broken(limit, amount)}


def site_limits(model: SiteModel, floor_m: Floats, tank_floor_m: Floats | float) -> LimitValues:
    """Join these floors to the site's limits on range and velocity."""
    limits = model.site.limits
    speed = np.where(model.network.is_pipe, limits.max_velocity_m_s or np.inf, np.inf)
    return LimitValues(floor_m, limits.max_range_m or np.inf, speed, tank_floor_m)


def daily_range_m(lowest_m: Floats, highest_m: Floats, step_s: int) -> Floats:
    """Return how far each step's highest pressure is over the lowest in any 24 hours with it."""
    day = max(DAY_S // step_s, 1)
    if len(lowest_m) <= day:
        return np.asarray(highest_m - lowest_m.min(axis=0))
    nearby = (lowest_m[max(step - day + 1, 0) : step + day] for step in range(len(lowest_m)))
    return np.asarray(highest_m - [steps.min(axis=0) for steps in nearby])


def tank_floors_m(model: SiteModel, start_m: Floats, no_control_m: Floats) -> Floats:
    """Return what `Reached.tank_level_m` must be, given what it is with no control."""
    levels, (end, lowest) = model.tank_levels, no_control_m.reshape(2, -1)
    # A tank that a level control refills may end anywhere in its cycle.
    owed = np.fmin(np.minimum(start_m, end), np.minimum(levels.refill_m, lowest))
    return np.append(owed, np.minimum(levels.reserve_m, lowest))


def site_minimums_m(model: SiteModel, no_control_m: Floats, margin_m: float = 0.0) -> Floats:
    """Return the site file's minimum pressures, given the lowest with no control.

    `margin_m` is added to those over 0 m, but takes no weak customer above no control.
    """
    least = model.min_pressure_m + margin_m * (model.min_pressure_m > 0)
    return np.where(model.no_worse, np.minimum(least, no_control_m), least)


def minimums_m(
    model: SiteModel, conditions: Conditions, no_control_m: Floats, margin_m: float = 0.0
) -> Floats:
    """Return the minimum pressures as [step, junction], with those that operators have raised."""
    least = site_minimums_m(model, no_control_m, margin_m)
    for zone, series in conditions.zone_min_pressure_m.items():
        if zone not in model.zones:
            remedy = suggestion(zone, model.zones, "Define it with [[zone]].")
            raise InputError(f"There is no zone '{zone}' to raise the minimum of. {remedy}")
        members = model.zones[zone]
        customers = members[model.draws_water[members] & np.isfinite(model.min_pressure_m[members])]
        for step, asked in enumerate(series[: len(least)]):
            if asked > 0:
                least[step, customers] = np.maximum(least[step, customers], asked + margin_m)
    return least


def standing_minimums_m(model: SiteModel) -> Floats:
    """Return one minimum for each junction. A weak customer's is its lowest with no control."""
    if not model.no_worse.any():
        return model.min_pressure_m
    conditions, horizon = Conditions(time_zero(model)), model.site.horizon
    steps = max(horizon.steps, -(-DAY_S // horizon.step_s))  # a short horizon would miss the peak
    unchanged = simulate(model, conditions, None, steps)
    lowest: Floats = minimums_m(model, conditions, unchanged.lowest_m)
    return np.asarray(lowest.min(axis=0))
