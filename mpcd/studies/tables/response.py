"""What a table of setpoints does to the network, and what is asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.performance import azp_m
from mpcd.model.site_model import SiteModel
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE, TANK_LEVEL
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


@dataclass(frozen=True, eq=False)
class Requirements:
    """The limits for one run, by junction, link and tank. An infinite limit asks for nothing."""

    floor_m: Floats
    """By junction, or as [spell, junction]."""
    max_range_m: Floats | float = np.inf
    max_speed_m_s: Floats | float = np.inf
    tank_floor_m: Floats | float = -np.inf
    azp_weights: Floats | float = 0.0
    """What each spell's AZP counts in the objective."""

    def excesses(self, run: Response) -> dict[str, Floats]:
        """Return by how much each limit is broken, as [spell, element]; negative where it holds."""
        return {
            MIN_PRESSURE.key: self.floor_m - run.lowest_m,
            TANK_LEVEL.key: (self.tank_floor_m - run.tank_level_m)[None],
            MAX_VELOCITY.key: run.speed_m_s - self.max_speed_m_s,
            MAX_RANGE.key: run.highest_m - run.lowest_m.min(axis=0) - self.max_range_m,
        }


def attainable_m(model: SiteModel, no_control_m: Floats, wide_open_m: Floats) -> Floats:
    """Return the minimum pressure, or what no control gives where no setpoint could give it."""
    minimum = model.min_pressure_m
    is_within_reach = (wide_open_m >= minimum) & ~model.no_worse
    return np.where(is_within_reach, minimum, np.minimum(minimum, no_control_m))


def allowed_speed_m_s(model: SiteModel, no_control_m_s: Floats) -> Floats:
    """Return the velocity limit of each pipe, or what no control gives where that is more."""
    limit = model.site.limits.max_velocity_m_s or np.inf
    return np.where(model.network.is_pipe, np.maximum(limit, no_control_m_s), np.inf)


def tank_floor_m(model: SiteModel, no_control_m: Floats) -> Floats:
    """Return what `Response.tank_level_m` must reach, by the rules that plans follow."""
    levels, (end, lowest) = model.tank_levels, no_control_m.reshape(2, -1)
    # A tank that a level control refills may end anywhere in its cycle.
    owed = np.fmin(np.minimum(levels.initial_m, end), np.minimum(levels.refill_m, lowest))
    return np.append(owed - _TANK_WITHIN_M, np.minimum(levels.reserve_m, lowest) - _TANK_WITHIN_M)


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
