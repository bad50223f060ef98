"""The graph that the hydraulics are solved on.

Its nodes are the junctions that have a supply. Its branches are the links between them, and
then one for each outflow that depends on pressure, which runs to the open air.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.codes import LinkKind
from mpcd.network.hydraulics.incidence import Incidence, build_incidence
from mpcd.network.network import Network

SHUT_LOSS_COEFFICIENT = 1e8
_ORIFICE = 4.8149766 * 0.3048**0.5 * 1e-3  # EPANET's 0.6 sqrt(2g), in L/s for each mm² at 1 m


@dataclass(frozen=True, eq=False)
class Outflows:
    """Emitters and leaks, then demands that depend on pressure: `coefficient * p ** exponent`.

    None draws water in: a leak under negative pressure is no supply.
    """

    node: Ints
    coefficient: Floats
    exponent: Floats
    is_demand: Bools


@dataclass(frozen=True, eq=False)
class HydraulicGraph(Incidence):
    junctions: Ints
    """The network's index of each node."""
    links: Ints
    """The network's index of each of the first branches."""
    outflows: Outflows
    plain: Bools
    """The branches that only resist flow, either way: pipes and throttle valves."""


def passable_links(network: Network) -> Bools:
    """Mark the links that are open, or that a control may open."""
    throttled_shut = (network.link_kind == LinkKind.TCV) & (
        network.initial.setting >= SHUT_LOSS_COEFFICIENT
    )
    passable: Bools = ~(network.initial.closed | throttled_shut) | network.switched
    return passable


def supplied_nodes(network: Network) -> Bools:
    """Mark the nodes that some open path joins to a reservoir or a tank."""
    component = components(len(network.node_ids), network.link_ends[passable_links(network)])
    return np.isin(component, component[network.junction_count :])


def areas_between(network: Network, boundary: Iterable[str]) -> Ints:
    """Number each node's area, where these links, closed links and fixed heads part the areas."""
    inner = passable_links(network) & (network.link_ends < network.junction_count).all(axis=1)
    inner[[network.link_index[link] for link in boundary]] = False
    return components(len(network.node_ids), network.link_ends[inner])


def components(node_count: int, link_ends: Ints) -> Ints:
    """Number the connected parts of a graph, and give each node's."""
    graph = sparse.coo_array((np.ones(len(link_ends)), link_ends.T), (node_count, node_count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)


def build_graph(network: Network, supplied: Bools, with_demand: Ints) -> HydraulicGraph:
    """`with_demand` lists the junctions whose demand may depend on pressure."""
    junctions = np.flatnonzero(supplied[: network.junction_count])
    count = len(junctions)
    node_of = np.full(len(network.node_ids), count)
    node_of[junctions] = np.arange(count)
    links = np.flatnonzero(supplied[network.link_ends].all(axis=1))
    outflows = _outflows(network, junctions, np.isin(junctions, with_demand))
    start_node = np.concatenate([node_of[network.link_ends[links, 0]], outflows.node])
    end_node = np.concatenate(
        [node_of[network.link_ends[links, 1]], np.full(len(outflows.node), count)]
    )
    plain = np.zeros(len(start_node), dtype=bool)
    plain[: len(links)] = np.isin(network.link_kind[links], (LinkKind.PIPE, LinkKind.TCV))
    incidence = vars(build_incidence(count, start_node, end_node))
    return HydraulicGraph(
        **incidence, junctions=junctions, links=links, outflows=outflows, plain=plain
    )


def _outflows(network: Network, junctions: Ints, has_demand: Bools) -> Outflows:
    # A pipe's leakage is shared between those of its ends that are junctions.
    at_junction = network.link_ends < network.junction_count
    hundreds_of_m = network.length / 100 / np.maximum(at_junction.sum(axis=1), 1)

    def leak(area: Floats) -> Floats:
        return network.at_nodes(_ORIFICE * area * hundreds_of_m)[junctions]

    demand = network.pressure_demand
    kinds = [
        (network.emitter[junctions], network.emitter_exponent),
        (leak(network.leak_area), 0.5),
        (leak(network.leak_expansion), 1.5),
        (has_demand * float(demand is not None), demand.exponent if demand else 1.0),
    ]
    coefficients = np.array([coefficient for coefficient, _ in kinds])
    kind, node = np.nonzero(coefficients)
    return Outflows(
        node,
        coefficient=coefficients[kind, node],
        exponent=np.array([exponent for _, exponent in kinds])[kind],
        is_demand=kind == len(kinds) - 1,
    )
