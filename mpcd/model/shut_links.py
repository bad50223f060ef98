"""Links that are shut for some steps whatever the model says, and the junctions they cut off."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from mpcd.arrays import Bools
from mpcd.errors import InputError, suggestion
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.network.network import Network
from mpcd.records.conditions import Conditions


def shut_links(model: SiteModel, conditions: Conditions, steps: int) -> Bools:
    """Mark them as [step, link of the fitted network]. Steps past a series' end are open."""
    shut = np.zeros((steps, len(model.fitted.link_ids)), dtype=bool)
    for name, series in conditions.links_shut.items():
        if name not in model.network.link_index:
            remedy = suggestion(name, model.links, "Check the ID in the model.")
            raise InputError(f"There is no link '{name}' to shut. {remedy}")
        shut[: len(series), model.network.link_index[name]] = series[:steps]
    return shut


def cut_off(model: SiteModel, conditions: Conditions, steps: int) -> Bools:
    """Mark the junctions that the shut links leave with no supply, as [step, junction]."""
    found = np.zeros((steps, len(model.supplied)), dtype=bool)
    if not conditions.links_shut:
        return found
    shut = shut_links(model, conditions, steps)
    usually = _reached(model.fitted, np.zeros(shut.shape[1], dtype=bool))
    for links in {row.tobytes(): row for row in shut}.values():
        lost = usually & ~_reached(model.fitted, links)
        found[(shut == links).all(axis=1)] = lost[model.supplied]
    return found


def _reached(network: Network, shut: Bools) -> Bools:
    """Mark the nodes that water from a reservoir or a tank can flow to."""
    kind, count = network.link_kind, len(network.node_ids)
    passable = (~network.initial.closed | network.switched) & ~shut
    one_way = np.isin(kind, (LinkKind.CHECK_VALVE, LinkKind.PUMP))
    one_way |= np.isin(kind, (LinkKind.PRV, LinkKind.PSV)) & ~np.isnan(network.initial.setting)
    sources = np.arange(network.junction_count, count)
    arcs = np.vstack(
        [
            network.link_ends[passable],
            network.link_ends[passable & ~one_way, ::-1],
            np.column_stack([np.full(len(sources), count), sources]),  # one root feeds them all
        ]
    )
    graph = sparse.csr_array((np.ones(len(arcs)), arcs.T), (count + 1, count + 1))
    return np.isin(np.arange(count), breadth_first_order(graph, count, return_predecessors=False))
