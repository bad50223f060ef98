"""A tank's water is no free gain: the levels that a plan owes, and the setpoints that keep them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.limits import tank_floors_m
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.graph import components

_AIM_M = (
    0.01  # of shortfall, inside the check's tolerance so that solving again does not cross that
)
_LAST_SHARE = 0.1  # of its working depth, where a tank may draw air
_CUT_PRECISION_M = 0.02
_MOST_TRIES = 12


@dataclass(frozen=True, eq=False)
class TankFloors:
    """The least setpoints that hold the tanks up, as [step, PCV], and the tank each is for."""

    setpoint_m: Floats
    tanks: dict[int, str]


def drained_tanks(planned: EpanetResults, unchanged: EpanetResults) -> list[int]:
    """List the tanks that the plan nearly empties, and takes lower than no control does."""
    return list(map(int, np.flatnonzero(planned.tank_reserve < _least_share(unchanged))))


def _least_share(unchanged: EpanetResults) -> Floats:
    return np.minimum(_LAST_SHARE, unchanged.tank_reserve - 0.01)


def to_make_up_m(model: SiteModel, planned: EpanetResults, unchanged: EpanetResults) -> Floats:
    """Return how much higher a plan should leave each tank.

    One that starts under the model's initial level is owed that level. Otherwise each day's errors
    would become the next day's start, and the tank would creep down.
    """
    start = np.maximum(planned.tank_course_m[0], model.tank_levels.initial_m)
    floors = tank_floors_m(model, start, unchanged.tank_end_and_lowest_m)
    short = (floors - planned.tank_end_and_lowest_m).reshape(2, -1).max(axis=0)
    drained = (_least_share(unchanged) - planned.tank_reserve) * model.tank_levels.depth_m
    return np.asarray(np.maximum(short, drained + 2 * _AIM_M * (drained > 0)))


def short_tanks(model: SiteModel, planned: EpanetResults, unchanged: EpanetResults) -> list[int]:
    return list(map(int, np.flatnonzero(to_make_up_m(model, planned, unchanged) > _AIM_M)))


def feeding_pcvs(model: SiteModel, tank: int) -> Bools:
    """Mark the PCVs that water passes on its way to a tank."""
    network = model.fitted
    prvs = [network.link_index[name] for name in model.prvs]
    passable = ~network.initial.closed | network.switched
    passable[prvs] = False
    district = components(len(network.node_ids), network.link_ends[passable])
    inlets, outlets = district[network.link_ends[prvs]].T
    feeds: Bools = outlets == district[network.node_index[model.tanks[tank]]]
    for _ in prvs:
        feeds |= np.isin(outlets, inlets[feeds])
    return feeds


def deepest_cut(most_m: float, shortfall_m: Callable[[float], float]) -> float:
    """Find how far under no control setpoints may go; 0 if even that leaves a shortfall."""
    from scipy.optimize import brentq  # slow to load, and few sites need it

    allowed = [0.0]

    def miss(cut_m: float) -> float:
        short = shortfall_m(cut_m)
        if short <= _AIM_M:
            allowed.append(cut_m)
        # A full tank has a shortfall of exactly 0 over a range of cuts, so that ends no search.
        return 0.0 if _AIM_M / 10 < short <= _AIM_M else short - _AIM_M / 2

    if miss(0.0) < 0 < miss(most_m):
        brentq(miss, 0.0, most_m, xtol=_CUT_PRECISION_M, maxiter=_MOST_TRIES, disp=False)
    return max(allowed)
