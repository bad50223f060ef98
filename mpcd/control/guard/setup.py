"""The few constants that the guard needs. They are worked out once, when the site is loaded."""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from mpcd.model.limits import standing_minimums_m
from mpcd.model.own_profile import own_setpoints_m
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.records import tags
from mpcd.records.actuators import Actuator, actuators

_ONE_WAY = (LinkKind.CHECK_VALVE, LinkKind.PUMP, LinkKind.PRV, LinkKind.PSV)


@dataclass(frozen=True)
class GuardSetup:
    valves: tuple[Actuator, ...]
    minimum_m: dict[str, float]
    """By logger."""
    feeders: dict[str, tuple[str, ...]]
    """By junction, the PCVs that water can reach it from."""
    own_m: dict[str, float]
    """By PCV, the model's own setting."""
    weak: frozenset[str] = frozenset()
    """The junctions that are owed only what they would have with no control."""
    stale_after: dict[str, timedelta] = field(default_factory=dict)
    """By logger, where the site file says."""


def guard_setup(model: SiteModel) -> GuardSetup:
    site = model.site
    loggers = [logger.junction for logger in site.logger]
    if not (loggers or site.learns):
        return GuardSetup(actuators(site), {}, {}, {})
    minimum, fed = standing_minimums_m(model), _fed_nodes(model)
    return GuardSetup(
        actuators(site),
        {logger: float(minimum[model.junction_index[logger]]) for logger in loggers},
        {
            junction: tuple(link for link in fed if node in fed[link])
            for junction, node in zip(model.junctions, model.supplied.tolist(), strict=True)
        },
        own_setpoints_m(model),
        frozenset(model.junctions[k] for k in np.flatnonzero(model.no_worse)),
        {
            logger: timedelta(minutes=given.max_age_minutes)
            for logger in loggers
            if (given := tags.mapping(site, tags.logger_pressure(logger))) and given.max_age_minutes
        },
    )


def _fed_nodes(model: SiteModel) -> dict[str, set[int]]:
    """Follow the pipes from each PCV's outlet, as far as any tank or reservoir.

    A bypass may lead back to the PCV's own inlet, where a higher setpoint raises no pressure.
    """
    network, pcvs = model.network, model.site.pcv
    ends, is_open = network.link_ends.copy(), ~network.initial.closed | network.switched
    both_ways = ~np.isin(network.link_kind, _ONE_WAY)
    for valve in pcvs:
        link, outlet = network.link_index[valve.link], network.node_index[valve.outlet]
        ends[link] = ends[link] if ends[link, 1] == outlet else ends[link, ::-1].copy()
        is_open[link], both_ways[link] = True, False
    arcs = np.vstack([ends[is_open], ends[is_open & both_ways, ::-1]])
    arcs, size = arcs[arcs[:, 0] < network.junction_count], len(network.node_ids)
    fed = {}
    for valve in pcvs:
        inlet, outlet = ends[network.link_index[valve.link]]
        onward = arcs[arcs[:, 1] != inlet]
        graph = sparse.csr_matrix((np.ones(len(onward)), tuple(onward.T)), (size, size))
        fed[valve.link] = set(breadth_first_order(graph, outlet)[0].tolist())
    return fed
