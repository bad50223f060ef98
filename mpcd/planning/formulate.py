"""State a site's control problem for the optimiser."""

import math
from typing import Literal

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.errors import MpcdError
from mpcd.model.performance import threshold_m_s
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.model.step_data import build_layout, build_steps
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
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE
from mpcd.records.plan import Conditions
from mpcd.site.planning import Pcv
from mpcd.site.schema import Site

_ABOVE_ANY_PRESSURE_M = 2000.0


def formulate(baseline: Baseline, trajectory: EpanetResults) -> Problem:
    """`trajectory` gives the tank levels and link states to assume."""
    model, conditions = baseline.model, baseline.conditions
    site, layout = model.site, build_layout(model)
    count = site.horizon.steps
    cleaning = cleaning_steps(site, conditions.start, count)
    bounds = [_setpoint_bounds(valve, conditions, count) for valve in site.pcv]
    for valve in site.afv:
        may_open = cleaning & (valve.node not in conditions.disabled_afvs)
        bounds.append((np.zeros(count), np.where(may_open, valve.max_flow_l_s, 0.0)))
    lower, upper = np.array(bounds, dtype=float).transpose(1, 2, 0)
    if conditions.no_flushing:
        upper[:, len(site.pcv) :] = 0
    width = _range_to_aim_for(site)
    return Problem(
        layout,
        build_steps(model, conditions, count, trajectory),
        _objectives(model, layout, cleaning & (not conditions.no_flushing)),
        lower.copy(),
        upper.copy(),
        max_move=np.array([_max_move(valve) for valve in site.pcv]),
        limits=_limits(baseline, layout, width),
        band=None if width is None else RangeLimit.of_width(width, (count, len(model.junctions))),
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
    unchanged = baseline.no_control.pressure_m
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


def _max_move(valve: Pcv) -> float:
    return np.inf if valve.max_move_m is None else round_down(valve, valve.max_move_m)


def _setpoint_bounds(valve: Pcv, conditions: Conditions, count: int) -> tuple[Floats, Floats]:
    """Return bounds that are multiples of the resolution, so that rounding keeps them."""
    in_force = conditions.setpoint_in_force_m.get(valve.link)
    if valve.link in conditions.disabled_pcvs:
        if in_force is None:
            raise MpcdError(f"PCV {valve.link} is disabled, and its setpoint in force is unknown")
        return np.full(count, in_force), np.full(count, in_force)
    lower = np.full(count, round_up(valve, valve.min_setpoint_m))
    upper = np.full(count, round_down(valve, valve.max_setpoint_m or _ABOVE_ANY_PRESSURE_M))
    if in_force is not None and valve.max_move_m is not None:
        later_moves = _max_move(valve) * np.arange(count)
        # A value that is no setpoint of ours may be a measured pressure, which will have wandered
        # by the time that the move is checked again.
        is_ours = abs(round_up(valve, in_force - 1e-4) - in_force) < 1e-4
        first_move = valve.max_move_m * (1 if is_ours else 0.9)
        lower = np.maximum(lower, round_up(valve, in_force - first_move) - later_moves)
        upper = np.minimum(upper, round_down(valve, in_force + first_move) + later_moves)
        if lower[0] > upper[0]:
            raise MpcdError(
                f"PCV {valve.link} is at {in_force:g} m, more than one move outside its bounds; "
                "bring it inside them, or widen them"
            )
    return lower, upper


def round_up(valve: Pcv, pressure: float) -> float:
    """Round to the valve's resolution. Up is the side that keeps the minimum pressure."""
    return round(math.ceil(pressure / valve.resolution_m - 1e-3) * valve.resolution_m, 9)


def round_down(valve: Pcv, pressure: float) -> float:
    return -round_up(valve, -pressure)
