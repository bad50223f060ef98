"""State a site's control problem for the optimiser."""

import math
from typing import Literal

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.errors import MpcdError
from mpcd.model.limits import minimums_m
from mpcd.model.performance import flush_price, threshold_m_s
from mpcd.model.shut_links import cut_off
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.model.step_data import build_events, build_layout, build_steps
from mpcd.network.codes import LinkKind
from mpcd.optimize.budget import FlushBudget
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
from mpcd.planning.flushing import daily_budgets, due_steps, stopped_steps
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
    cleaning = due_steps(site, conditions, count) & ~stopped_steps(conditions, count)
    dry = cut_off(model, conditions, count)
    bounds = []
    for valve in actuators(site):
        supplied = ~dry[:, model.junction_index[valve.travel.junction]]
        if valve.kind is AFV:
            bounds.append(_flush_bounds(valve, conditions, cleaning & supplied))
        else:
            floor = np.where(supplied, 0.0, _standing_m(model, conditions, valve))
            bounds.append(at_least(valve, *_setpoint_bounds(valve, conditions, count), floor))
    lower, upper = np.array(bounds, dtype=float).transpose(1, 2, 0)
    width = _range_to_aim_for(site)
    return Problem(
        layout,
        build_steps(model, conditions, count, trajectory),
        _objectives(model, layout, cleaning),
        lower.copy(),
        upper.copy(),
        max_move=np.array([_max_move(valve) for valve in actuators(site, PCV)]),
        limits=_limits(baseline, layout, width, dry),
        band=None if width is None else _band(width, dry),
        events=build_events(model, conditions, count, trajectory.critical),
        budget=_budget(site, conditions),
    )


def _budget(site: Site, conditions: Conditions) -> FlushBudget | None:
    days, left_m3 = daily_budgets(site, conditions, site.horizon.steps)
    return FlushBudget(days, 1000 * left_m3 / site.horizon.step_s) if len(days) else None


def _objectives(model: SiteModel, layout: Layout, cleaning: Bools) -> tuple[Objective, ...]:
    pressure = AverageZonePressure(model.elevation_m, model.azp_weights)
    pipes = layout.graph.links[layout.pipes]
    self_cleaning = SelfCleaning(model.scc_weights[pipes], threshold_m_s(model), flush_price(model))
    return tuple(self_cleaning if cleans else pressure for cleans in cleaning)


def _range_to_aim_for(site: Site) -> float | None:
    if site.limits.max_range_m is None:
        return None
    # Setpoints are rounded up, which can widen a range by their resolution.
    rounding = max([valve.resolution_m - TOLERANCE for valve in site.pcv] + [0])
    return max(site.limits.max_range_m - site.limits.range_margin_m - rounding, 0.0)


def _band(width: float, dry: Bools) -> RangeLimit:
    if not dry.any():
        return RangeLimit.of_width(width, dry.shape)
    slack = np.where(dry, _ABOVE_ANY_PRESSURE_M, 0.0)
    return RangeLimit(-slack, width + slack)


def _limits(
    baseline: Baseline, layout: Layout, width: float | None, dry: Bools
) -> tuple[Limit, ...]:
    """No limit applies to a junction while it is cut off."""
    model, limits = baseline.model, baseline.model.site.limits
    unchanged = baseline.no_control.lowest_m
    datum = model.elevation_m - baseline.calibration.offset_m

    def on_pressure(name: str, sign: Literal[1, -1], pressure: Floats, kind: LimitKind) -> Limit:
        bound = np.where(dry, -sign * np.inf, datum + pressure)
        return Limit(name, layout.heads, sign, bound, kind)

    wanted = minimums_m(model, baseline.conditions, unchanged, limits.pressure_margin_m)
    found = [on_pressure(MIN_PRESSURE.key, 1, wanted, LimitKind.PRESSURE)]
    # Where junctions may have to give way, none goes under both its minimum and no control.
    no_worse = np.minimum(minimums_m(model, baseline.conditions, unchanged), unchanged)
    if model.site.learns or (no_worse != wanted).any():
        found.append(on_pressure(MIN_PRESSURE.key, 1, no_worse, LimitKind.WORSENING))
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
    if floor := conditions.setpoint_floor_m.get(valve.id):
        lower, upper = at_least(valve, lower, upper, np.array(floor[: len(lower)]))
    if ceiling := conditions.setpoint_ceiling_m.get(valve.id):
        capped = np.minimum(ceiling[: len(lower)], _ABOVE_ANY_PRESSURE_M)
        wanted = np.array([round_up(valve, value) for value in capped])
        upper = np.clip((wanted + _travel(valve, len(lower))).min(axis=1), lower, upper)
    return lower, upper


def at_least(valve: Actuator, lower: Floats, upper: Floats, floor: Floats) -> tuple[Floats, Floats]:
    """Raise the lower bounds to a floor, as far as the upper bounds and the valve's moves allow."""
    wanted = np.array([round_up(valve, value) for value in floor])
    return np.clip((wanted - _travel(valve, len(lower))).max(axis=1), lower, upper), upper


def _travel(valve: Actuator, count: int) -> Floats:
    """Return how far the setpoint can move between each two steps."""
    steps = np.arange(count, dtype=float)
    return min(_max_move(valve), _ABOVE_ANY_PRESSURE_M) * np.abs(steps[:, None] - steps)


def _standing_m(model: SiteModel, conditions: Conditions, valve: Actuator) -> float:
    """Return the setpoint that a valve keeps while cut off, for when the water is back."""
    if (in_force := valve.in_force(conditions)) is not None:
        return in_force
    link = model.network.link_index[valve.id]
    is_prv = model.network.link_kind[link] == LinkKind.PRV
    return float(np.nan_to_num(model.network.initial.setting[link])) if is_prv else 0.0


def round_up(valve: Actuator, pressure: float) -> float:
    """Round to the valve's resolution. Up is the side that keeps the minimum pressure."""
    resolution = valve.travel.resolution
    return round(math.ceil(pressure / resolution - 1e-3) * resolution, 9)


def round_down(valve: Actuator, pressure: float) -> float:
    return -round_up(valve, -pressure)
