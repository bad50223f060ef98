"""State a site's control problem for the optimiser."""

import math

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import MpcdError
from mpcd.optimize.problem import (
    PRESSURE_PRICE,
    TOLERANCE,
    VELOCITY_PRICE,
    WORSENING_PRICE,
    Layout,
    Limit,
    Problem,
)
from mpcd.planning.model import Model
from mpcd.planning.objectives import threshold_m_s
from mpcd.planning.plan import Conditions
from mpcd.planning.simulate import Simulation
from mpcd.planning.steps import build_steps, pcv_branches
from mpcd.planning.timeline import cleaning_steps
from mpcd.site.planning import Pcv

_ABOVE_ANY_PRESSURE_M = 2000.0


def build_layout(model: Model) -> Layout:
    links = model.circuit.links
    pipes = np.flatnonzero(model.fitted.is_pipe[links])
    return Layout(
        model.circuit,
        model.elevation_m,
        model.azp_weights,
        pcvs=pcv_branches(model),
        afvs=np.array([model.junction_index[v.node] for v in model.site.afv], dtype=np.intp),
        pipes=pipes,
        flow_at_1_m_s=model.fitted.flow_at_1_m_s[links[pipes]],
        scc_weights=model.scc_weights[links[pipes]],
        threshold_m_s=threshold_m_s(model),
        watch_speeds=model.site.limits.max_velocity_m_s is not None,
    )


def formulate(
    model: Model, conditions: Conditions, unchanged: Simulation, trajectory: Simulation
) -> Problem:
    """`unchanged` is the run with no control, and `trajectory` gives tank levels and link states."""
    site, layout = model.site, build_layout(model)
    count = site.horizon.steps
    cleaning = cleaning_steps(site, conditions.start, count)
    bounds = [_setpoint_bounds(valve, conditions, count) for valve in site.pcv]
    for valve in site.afv:
        may_open = cleaning & (valve.node not in conditions.disabled_afvs)
        bounds.append((np.zeros(count), np.where(may_open, valve.max_flow_l_s, 0.0)))
    lower, upper = np.array(bounds, dtype=float).transpose(1, 2, 0)

    max_range = None
    if site.limits.max_range_m is not None:
        # Setpoints are rounded up, which can widen a range by their resolution.
        rounding = max((valve.resolution_m - TOLERANCE for valve in site.pcv), default=0)
        width = site.limits.max_range_m - site.limits.range_margin_m - max(rounding, 0)
        max_range = np.full(len(model.junctions), max(width, 0.0))
    return Problem(
        layout,
        build_steps(model, conditions, count, trajectory),
        cleaning,
        lower.copy(),
        upper.copy(),
        max_move=np.array([_max_move(valve) for valve in site.pcv]),
        limits=_limits(model, layout, unchanged),
        max_range=max_range,
    )


def _limits(model: Model, layout: Layout, unchanged: Simulation) -> tuple[Limit, ...]:
    limits = model.site.limits
    shape = unchanged.pressure_m.shape
    wanted = (
        model.elevation_m
        + model.min_pressure_m
        + limits.pressure_margin_m * (model.min_pressure_m > 0)
    )
    at_least = model.elevation_m + np.minimum(model.min_pressure_m, unchanged.pressure_m)
    if (at_least == wanted).all():
        found = [
            Limit("min_pressure_m", layout.heads, 1, np.broadcast_to(wanted, shape), PRESSURE_PRICE)
        ]
    else:  # some junctions may have to give way, but never to below where no control has them
        found = [
            Limit(
                "min_pressure_m", layout.heads, 1, np.broadcast_to(wanted, shape), PRESSURE_PRICE
            ),
            Limit("min_pressure_m", layout.heads, 1, at_least, WORSENING_PRICE),
        ]
    if limits.max_velocity_m_s is not None:
        fastest = np.broadcast_to(limits.max_velocity_m_s, (shape[0], len(layout.pipes)))
        found.append(Limit("max_velocity_m_s", layout.speeds, -1, fastest, VELOCITY_PRICE))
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
        lower = np.maximum(lower, round_up(valve, in_force - valve.max_move_m) - later_moves)
        upper = np.minimum(upper, round_down(valve, in_force + valve.max_move_m) + later_moves)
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
