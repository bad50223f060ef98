"""What a table of setpoints does to the network, and what is asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.limits import LimitValues, Reached, site_minimums_m, tank_floors_m
from mpcd.model.performance import azp_m
from mpcd.model.site_model import SiteModel
from mpcd.simulation.simulation import SimulatedNetwork, TrueState

_TANK_WITHIN_M = 0.01  # as plans aim


@dataclass(frozen=True, eq=False)
class Response:
    """One run, in spells. A spell has one demand and one set of setpoints, and may hold events."""

    lowest_m: Floats
    """As [spell, junction]."""
    highest_m: Floats
    speed_m_s: Floats
    """The highest, as [spell, link]."""
    azp_m: Floats
    tank_level_m: Floats
    """Each tank's at the end, and then each one's lowest."""
    shares: Floats
    """How much each row of the table counts in each setpoint, as [spell, valve, row]."""
    hunts: bool = False
    """Whether the controllers failed to settle in some spell."""

    @property
    def reached(self) -> Reached:
        """A run is a day at most, so its range is over all of it."""
        range_m = self.highest_m - self.lowest_m.min(axis=0)
        return Reached(self.lowest_m, self.speed_m_s, range_m, self.tank_level_m)


@dataclass(frozen=True, eq=False)
class Requirements(LimitValues):
    """The limits for one run, and its objective."""

    azp_weights: Floats | float = 0.0
    """What each spell's AZP counts in the objective."""


def attainable_m(model: SiteModel, no_control_m: Floats, wide_open_m: Floats) -> Floats:
    """Return the minimum pressure, or what no control gives where no setpoint could give it."""
    minimum = model.min_pressure_m
    owed = site_minimums_m(model, no_control_m)
    return np.where(wide_open_m >= minimum, owed, np.minimum(minimum, no_control_m))


def allowed_speed_m_s(model: SiteModel, no_control_m_s: Floats) -> Floats:
    """Return the velocity limit of each pipe, or what no control gives where that is more."""
    limit = model.site.limits.max_velocity_m_s or np.inf
    return np.where(model.network.is_pipe, np.maximum(limit, no_control_m_s), np.inf)


def tank_floor_m(model: SiteModel, no_control_m: Floats) -> Floats:
    """Return what `Response.tank_level_m` must reach, by the rules that plans follow."""
    return tank_floors_m(model, model.tank_levels.initial_m, no_control_m) - _TANK_WITHIN_M


class Recorder:
    """Gathers a network's states into a `Response`. Call `hold` once for each spell."""

    def __init__(self, network: SimulatedNetwork) -> None:
        self._network = network
        self._spells: list[tuple[Floats, Floats, Floats, float]] = []
        self._lowest_level_m = np.full(len(network.model.tanks), np.inf)

    def hold(self, seconds: int) -> None:
        """Run on with the demand and setpoints as they are."""
        states: list[TrueState] = []
        self._network.on_state = states.append
        self._network.hold(seconds)
        self._network.on_state = None
        levels = np.min([[*state.tank_level_m.values()] for state in states], axis=0)
        self._lowest_level_m = np.minimum(self._lowest_level_m, levels)
        pressure = np.array([state.pressure_m for state in states])
        speed = np.max([state.speed_m_s for state in states], axis=0)
        mean = azp_m(self._network.model, pressure) @ [state.seconds for state in states] / seconds
        self._spells.append((pressure.min(axis=0), pressure.max(axis=0), speed, float(mean)))

    def response(self, shares: Sequence[Floats], *, hunts: bool = False) -> Response:
        network = self._network
        lowest, highest, speed, azp = map(np.array, zip(*self._spells, strict=True))
        levels = np.append([*map(network.tank_level_m, network.model.tanks)], self._lowest_level_m)
        return Response(lowest, highest, speed, azp, levels, np.array(shares), hunts)
