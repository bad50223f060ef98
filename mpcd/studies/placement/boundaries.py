"""Find zones with pressure to spare and few inlets.

A zone's pressure falls only once all its inlets have valves, which no single valve shows.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, dijkstra, maximum_flow

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.graph import components

_UNITS = 100_000  # the whole network's weight, as the maximum flow needs integers
_UNCUT = 10 * _UNITS
_ROOM_QUANTILES = (0, 0.03, 0.15, 0.4, 0.7)
_DISTANCE_QUANTILES = (0, 0.25, 0.5, 0.75)
_INLET_COSTS = (0.1, 0.03, 0.008)
"""The share of the network that a zone must hold for each inlet."""


def zone_inlets(
    arcs: Ints, may_cut: Bools, weights: Floats, room_m: Floats
) -> list[tuple[int, ...]]:
    """Return the arcs that feed each zone, from the zone with most pressure to lose.

    `arcs` are the ways that water may take, as pairs of nodes, where the node count stands for any
    source. For each fall in pressure and each cost of an inlet, a minimum cut gives the zones that
    have that room, and the most weight less cost. A large zone would hide those within it, so the
    cuts are repeated further from the sources.
    """
    count = len(weights)
    ways = sparse.csr_array((np.ones(len(arcs)), arcs.T), (count + 1, count + 1))
    distance = dijkstra(ways, indices=count, unweighted=True)[:count]
    worth: dict[tuple[int, ...], float] = {}
    for least_room, least_distance, cost in product(
        np.unique(np.quantile(room_m, _ROOM_QUANTILES, method="lower")),
        np.unique(np.quantile(distance.clip(max=count), _DISTANCE_QUANTILES, method="lower")),
        _INLET_COSTS,
    ):
        outside = np.flatnonzero((room_m < least_room) | (distance < least_distance))
        capacity = np.where(may_cut, round(cost * _UNITS), _UNCUT)
        inside = _minimum_cut(arcs, capacity, weights, outside)
        zone = components(count + 1, arcs[inside[arcs].all(axis=1)])
        inlets = np.flatnonzero(~inside[arcs[:, 0]] & inside[arcs[:, 1]])
        fed = zone[arcs[inlets, 1]]
        for one in np.unique(fed):
            members = zone[:count] == one
            worth[tuple(inlets[fed == one].tolist())] = (
                weights[members].sum() * room_m[members].min()
            )
    return sorted(worth, key=lambda inlets: -worth[inlets])


def _minimum_cut(arcs: Ints, capacity: Ints, weights: Floats, outside: Ints) -> Bools:
    """Mark the nodes beyond the cut. Each node drains its weight to a sink."""
    source, sink = len(weights), len(weights) + 1
    tails = np.concatenate([arcs[:, 0], np.full(len(outside), source), np.arange(source)])
    tips = np.concatenate([arcs[:, 1], outside, np.full(source, sink)])
    limits = np.concatenate([capacity, np.full(len(outside), _UNCUT), np.ceil(weights * _UNITS)])
    graph = sparse.csr_array((limits.astype(np.int32), (tails, tips)), (sink + 1, sink + 1))
    unused = graph - maximum_flow(graph, source, sink).flow
    inside = np.ones(source + 1, dtype=bool)
    inside[breadth_first_order(unused > 0, source, return_predecessors=False)] = False
    return inside
