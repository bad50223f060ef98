"""State a site's control problem for the optimiser."""

import math
from typing import Literal

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.errors import MpcdError
from mpcd.model.performance import threshold_m_s
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.model.step_data import build_layout, build_moments, build_steps
from mpcd.model.timeline import cleaning_steps
from mpcd.optimize.objectives import AverageZonePressure, Objective, SelfCleaning
from mpcd.optimize.problem import (
    TOLERANCE,
    Layout,
    Limit,
    LimitKind,
    Problem,
)
from mpcd.optimize.range_limit import RangeLimit
from mpcd.planning.baseline import Baseline
from mpcd.records.actuators import (
    AFV,
    PCV,
    Actuator,
    actuators,
)
from mpcd.records.conditions import Conditions
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE
from mpcd.site.schema import Site

_ABOVE_ANY_PRESSURE_M = 2000.0


def formulate(baseline: Baseline, trajectory: EpanetResults) -> Problem:
    """`trajectory` gives the tank levels, link states and events within steps to assume."""
    model, conditions = baseline.model, baseline.conditions
    site, layout = model.site, build_layout(model)
    count = site.horizon.steps
    cleaning = cleaning_steps(site, conditions.start, count)
    cleaning &= not conditions.no_flushing
    bounds = [
        _flush_bounds(valve, conditions, cleaning)
        if valve.kind is AFV
        else _setpoint_bounds(valve, conditions, count)
        for valve in actuators(site)
    ]
    lower, upper = np.array(bounds, dtype=float).transpose(1, 2, 0)
    width = _range_to_aim_for(site)
    return Problem(
        layout,
        build_steps(model, conditions, count, trajectory),
        _objectives(model, layout, cleaning),
        lower.copy(),
        upper.copy(),
        max_move=np.array([_max_move(valve) for valve in actuators(site, PCV)]),
        limits=_limits(baseline, layout, width),
        band=None if width is None else RangeLimit.of_width(width, (count, len(model.junctions))),
        moments=build_moments(model, conditions, count, trajectory.critical),
    )


def _objectives(model: SiteModel, layout: Layout, cleaning: Bools) -> tuple[Objective, ...]:
    pressure = AverageZonePressure(model.elevation_m, model.azp_weights)
    pipes = layout.graph.links[layout.pipes]
    self_cleaning = SelfCleaning(model.scc_weights[pipes], threshold_m_s(model))
    return tuple(self_cleaning if cleans else pressure for cleans in cleaning)


def _range_to_aim_for(site: Site) -> float | None:
    if site.limits.max_range_m is None:
        return None
    # Setpoints are rounded up, which can widen a range by their resolution.
    rounding = max([valve.resolution_m - TOLERANCE for valve in site.pcv] + [0])
    return max(site.limits.max_range_m - site.limits.range_margin_m - rounding, 0.0)


def _limits(baseline: Baseline, layout: Layout, width: float | None) -> tuple[Limit, ...]:
    model, limits = baseline.model, baseline.model.site.limits
    unchanged = baseline.no_control.lowest_m
    datum = model.elevation_m - baseline.calibration.offset_m

    def on_pressure(name: str, sign: Literal[1, -1], pressure: Floats, kind: LimitKind) -> Limit:
        return Limit(
            name, layout.heads, sign, np.broadcast_to(datum + pressure, unchanged.shape), kind
        )

    wanted = model.min_pressure_m + limits.pressure_margin_m * (model.min_pressure_m > 0)
    found = [on_pressure(MIN_PRESSURE.key, 1, wanted, LimitKind.PRESSURE)]
    # Where junctions may have to give way, none goes under both its minimum and no control.
    at_least = np.minimum(model.min_pressure_m, unchanged)
    if model.site.learns or (at_least != wanted).any():
        found.append(on_pressure(MIN_PRESSURE.key, 1, at_least, LimitKind.WORSENING))
    if limits.max_velocity_m_s is not None:
        fastest = np.broadcast_to(limits.max_velocity_m_s, (len(unchanged), len(layout.pipes)))
        found.append(Limit(MAX_VELOCITY.key, layout.speeds, -1, fastest, LimitKind.VELOCITY))
    if baseline.past and width is not None:
        floor, ceiling = baseline.past.bounds(width)
        found.append(on_pressure(MAX_RANGE.key, 1, floor, LimitKind.RANGE))
        found.append(on_pressure(MAX_RANGE.key, -1, ceiling, LimitKind.RANGE))
    return tuple(found)


def _max_move(valve: Actuator) -> float:
    return np.inf if valve.travel.max_move is None else round_down(valve, valve.travel.max_move)


def _flush_bounds(
    valve: Actuator, conditions: Conditions, cleaning: Bools
) -> tuple[Floats, Floats]:
    may_open = cleaning & (not valve.is_disabled(conditions))
    return np.zeros(len(cleaning)), np.where(may_open, valve.travel.highest, 0.0)


def _setpoint_bounds(valve: Actuator, conditions: Conditions, count: int) -> tuple[Floats, Floats]:
    """Return bounds that are multiples of the resolution, so that rounding keeps them."""
    in_force = valve.in_force(conditions)
    if valve.is_disabled(conditions):
        if in_force is None:
            raise MpcdError(f"{valve.label} is disabled, and its setpoint in force is unknown")
        return np.full(count, in_force), np.full(count, in_force)
    lower = np.full(count, round_up(valve, valve.travel.lowest))
    upper = np.full(count, round_down(valve, min(valve.travel.highest, _ABOVE_ANY_PRESSURE_M)))
    if in_force is not None and valve.travel.max_move is not None:
        later_moves = _max_move(valve) * np.arange(count)
        # A value that is no setpoint of ours may be a measured pressure, which will have wandered
        # by the time that the move is checked again.
        is_ours = abs(round_up(valve, in_force - 1e-4) - in_force) < 1e-4
        first_move = valve.travel.max_move * (1 if is_ours else 0.9)
        lower = np.maximum(lower, round_up(valve, in_force - first_move) - later_moves)
        upper = np.minimum(upper, round_down(valve, in_force + first_move) + later_moves)
        if lower[0] > upper[0]:
            raise MpcdError(
                f"{valve.label} is at {in_force:g} m, more than one move outside its bounds; "
                "bring it inside them, or widen them"
            )
    return _within_requests(valve, conditions, lower, upper)


def _within_requests(
    valve: Actuator, conditions: Conditions, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Narrow the bounds to the conditions' floor and ceiling, in moves that the valve can make."""
    steps = np.arange(len(lower))
    moves = min(_max_move(valve), _ABOVE_ANY_PRESSURE_M) * np.abs(steps[:, None] - steps)
    if floor := conditions.setpoint_floor_m.get(valve.id):
        wanted = np.array([round_up(valve, value) for value in floor[: len(steps)]])
        lower = np.clip((wanted - moves).max(axis=1), lower, upper)
    if ceiling := conditions.setpoint_ceiling_m.get(valve.id):
        capped = np.minimum(ceiling[: len(steps)], _ABOVE_ANY_PRESSURE_M)
        wanted = np.array([round_up(valve, value) for value in capped])
        upper = np.clip((wanted + moves).min(axis=1), lower, upper)
    return lower, upper


def round_up(valve: Actuator, pressure: float) -> float:
    """Round to the valve's resolution. Up is the side that keeps the minimum pressure."""
    resolution = valve.travel.resolution
    return round(math.ceil(pressure / resolution - 1e-3) * resolution, 9)


def round_down(valve: Actuator, pressure: float) -> float:
    return -round_up(valve, -pressure)
