"""A pipe network as arrays, in metres and litres per second."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.codes import Formula, LinkKind


@dataclass(frozen=True, eq=False)
class LinkStates:
    """What controls can change about each link. A valve fixed open has the setting NaN."""

    closed: Bools
    setting: Floats
    one_way: Floats | float = 0.0
    """For a link that only a full or empty tank has closed: the sign of the flow it would pass."""


@dataclass(frozen=True)
class LinkSetting:
    """One link's part of `LinkStates`."""

    closed: bool
    setting: float


@dataclass(frozen=True)
class PressureDemand:
    """Demand rises from nothing at `none_m` to all of it at `full_m`."""

    none_m: float
    full_m: float
    exponent: float


@dataclass(frozen=True, eq=False)
class Network:
    """Junctions come first among the nodes; the others have fixed heads within a step."""

    node_ids: tuple[str, ...]
    node_kind: Ints
    elevation: Floats
    emitter: Floats
    link_ids: tuple[str, ...]
    link_kind: Ints
    link_ends: Ints
    length: Floats
    diameter: Floats
    roughness: Floats
    minor_loss: Floats
    leak_area: Floats
    """In mm² for each 100 m of pipe, like `leak_expansion` for each metre of pressure."""
    leak_expansion: Floats
    power_kw: Floats
    curves: dict[int, Floats]
    """By link: a pump's head, a general valve's loss or a positional valve's capacity."""
    initial: LinkStates
    switched: Bools
    """Whether a control, a rule or a speed pattern acts on the link."""
    formula: Formula
    viscosity: float
    """Relative to water at 20 °C."""
    emitter_exponent: float
    pressure_demand: PressureDemand | None

    @cached_property
    def junction_count(self) -> int:
        return int(np.count_nonzero(self.node_kind == 0))

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_ids)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.link_ids)}

    @property
    def is_pipe(self) -> Bools:
        return self.link_kind <= LinkKind.PIPE

    def at_nodes(self, by_link: Floats) -> Floats:
        """Sum for each node the values of the links that touch it."""
        totals = np.zeros(len(self.node_ids))
        np.add.at(totals, self.link_ends, by_link[:, None])
        return totals

    @cached_property
    def flow_at_1_m_s(self) -> Floats:
        return 1000 * np.pi / 4 * self.diameter**2
