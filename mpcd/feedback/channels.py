"""Combine the meters into what they really tell: each zone's balance, and how flow divides.

A balance is exact whatever the pipes and valves do. How flow divides between two ways into a zone
depends on centimetres of head, so a model has it only roughly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.graph import areas_between, passable_links


@dataclass(frozen=True, eq=False)
class Channels:
    """The balances, and then the sensors that count one by one: loggers, and meters on a loop."""

    matrix: Floats
    """As [channel, sensor], with loggers before meters."""
    zones: Bools
    """The zones that each balance covers, as [balance, zone]."""
    singles: Ints
    """The sensor of each channel after the balances."""


class _Areas:
    """Areas that are merged into groups. Area 0 is all that no meter encloses."""

    def __init__(self, count: int) -> None:
        self.group = np.arange(count)

    def merge(self, areas: Sequence[int] | Ints) -> bool:
        """Tell whether they were apart."""
        groups = self.group[list(areas)]
        self.group[np.isin(self.group, groups)] = groups.min()
        return bool(np.ptp(groups))


@lru_cache(64)
def channels_of(model: SiteModel, read: tuple[bool, ...]) -> Channels:
    """`read` says which sensors have a reading. Zones that a silent meter parts count as one."""
    loggers = len(model.site.logger)
    ends, zone_areas, on_a_loop = _metering(model)
    areas = _Areas(max(ends.max(initial=0), zone_areas.max(initial=0)) + 1)
    for meter in np.flatnonzero(~np.array(read[loggers:], dtype=bool)):
        areas.merge(ends[meter])
    groups = np.unique(areas.group[zone_areas])
    groups = groups[groups > 0]
    at_ends = areas.group[ends] == groups[:, None, None]
    inwards = at_ends[..., 1].astype(float) - at_ends[..., 0]
    singles = np.flatnonzero(np.array(read) & np.append(np.ones(loggers, dtype=bool), on_a_loop))
    balances = np.hstack([np.zeros((len(groups), loggers)), inwards])
    matrix = np.vstack([balances, np.eye(len(read))[singles]])
    return Channels(matrix, areas.group[zone_areas] == groups[:, None], singles)


@lru_cache(4)
def _metering(model: SiteModel) -> tuple[Ints, Ints, Bools]:
    """Return the areas at each meter's ends, each zone's area, and which meters close a loop."""
    network, meters = model.network, [meter.link for meter in model.site.meter]
    area_of, links = areas_between(network, meters) + 1, [network.link_index[k] for k in meters]
    area_of[network.junction_count :] = 0
    areas, unmetered = _Areas(area_of.max() + 1), passable_links(network).copy()
    unmetered[links] = False
    open_ends = area_of[network.link_ends[unmetered]]
    areas.merge([0, *open_ends[(open_ends == 0).any(axis=1)].ravel()])

    # A zone has one demand, so the areas that share it have one balance.
    own, zone_areas = area_of[model.supplied], []
    in_no_zone = model.draws_water.copy()
    for members in model.zones.values():
        customers = members[model.draws_water[members]]
        zone_areas.append(int(own[customers[0]]) if len(customers) else 0)
        areas.merge([zone_areas[-1], *own[customers]])
        in_no_zone[members] = False
    areas.merge([0, *own[in_no_zone]])
    # An area with no customers, as between two meters in a row, joins a neighbour.
    ends = area_of[network.link_ends[links]].reshape(-1, 2)
    for pair in ends:
        if not np.isin(areas.group[pair], [0, *areas.group[zone_areas]]).all():
            areas.merge(pair)
    ends, zones = areas.group[ends], areas.group[zone_areas]

    # The meters of the larger links span the areas. Each of the rest closes a loop.
    on_a_loop = np.zeros(len(links), dtype=bool)
    for meter in np.argsort(-network.diameter[links], kind="stable"):
        on_a_loop[meter] = not areas.merge(ends[meter])
    return ends, zones, on_a_loop
