"""Links that works or equipment hold whatever the model says, and the junctions they cut off."""

import math
from collections.abc import Collection, Mapping
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from mpcd.arrays import Bools
from mpcd.errors import InputError, suggestion
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.network.network import LinkSetting, Network
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.equipment import EquipmentState

_SHUT = LinkSetting(True, math.nan)
_REMEMBERED_SEARCHES = 64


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
    for step, links in enumerate(shut):
        found[step] = _lost(model, frozenset(np.flatnonzero(links).tolist()), frozenset())
    return found


def held_links(
    model: SiteModel, conditions: Conditions, steps: int
) -> list[dict[int, LinkSetting]]:
    """Return for each step the links of the fitted network that the model may not move.

    A pump or a valve that is some customers' only supply is planned for as open, since it may come
    back at any moment, and they will then need their pressure.
    """
    found = []
    for step, row in enumerate(shut_links(model, conditions, steps)):
        courses = conditions.equipment_held.items()
        states = {link: course[step] for link, course in courses if step < len(course)}
        shut = np.flatnonzero(row).tolist()
        states |= dict.fromkeys(only_supplies(model, states, shut), EquipmentState(True))
        found.append(_settings(model, states, shut))
    return found


def observed_links(model: SiteModel, seen: Observation) -> tuple[dict[int, LinkSetting], Bools]:
    """Return the links that an observation gives the state of, and the junctions left dry."""
    index, states = model.network.link_index, dict(seen.equipment)
    shut = [index[link] for link in seen.links_shut if link in index]
    # The flow to customers who have no other supply is their demand, and limits nothing.
    for link in only_supplies(model, states, shut):
        states[link] = EquipmentState(states[link].is_open, states[link].setting)
    held = _settings(model, states, shut)
    closed = frozenset(link for link, one in held.items() if one.closed)
    return held, _lost(model, closed, frozenset(held.keys() - closed))


def only_supplies(
    model: SiteModel, states: Mapping[str, EquipmentState], shut: Collection[int] = ()
) -> list[str]:
    """List the equipment that is closed or limited to a flow, and that customers depend on."""
    known = [(one, states[one.link]) for one in model.equipment if one.link in states]
    opened = frozenset(one.index for one, state in known if state.is_open)
    limited = [one for one, state in known if not state.is_open or state.flow_l_s is not None]
    closed, found = frozenset(shut), []

    def cuts_off_customers(links: Collection[int]) -> bool:
        lost = _lost(model, closed.union(links), opened) & ~_lost(model, closed, opened)
        return bool((lost & model.draws_water).any())

    for one in limited if limited and cuts_off_customers([k.index for k in limited]) else ():
        if cuts_off_customers([one.index]):
            found.append(one.link)
        else:
            closed |= {one.index}
    return found


def _settings(
    model: SiteModel, states: Mapping[str, EquipmentState], shut: Collection[int]
) -> dict[int, LinkSetting]:
    found: dict[int, LinkSetting] = {}
    for one in model.equipment:
        found |= one.link_settings(states[one.link]) if one.link in states else {}
    return found | dict.fromkeys(shut, _SHUT)


@lru_cache(_REMEMBERED_SEARCHES)
def _lost(model: SiteModel, closed: frozenset[int], opened: frozenset[int]) -> Bools:
    """Mark the junctions that have a supply in the model, but not with these links so."""
    links = np.arange(len(model.fitted.link_ids))
    usually = _reached(model.fitted, np.zeros(len(links), dtype=bool))
    now = _reached(model.fitted, np.isin(links, list(closed)), np.isin(links, list(opened)))
    return (usually & ~now)[model.supplied]


def _reached(network: Network, shut: Bools, opened: Bools | bool = False) -> Bools:
    """Mark the nodes that water from a reservoir or a tank can flow to."""
    kind, count = network.link_kind, len(network.node_ids)
    passable = (~network.initial.closed | network.switched | opened) & ~shut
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
