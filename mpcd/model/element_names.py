"""Find the network's elements that a site file names, or say what is wrong with a name."""

import re
from collections.abc import Sequence

import numpy as np

from mpcd.arrays import Bools, Ints
from mpcd.errors import InputError, suggestion
from mpcd.network.codes import LinkKind, NodeKind
from mpcd.network.hydraulics.graph import areas_between, components
from mpcd.network.network import Network
from mpcd.site.schema import Site


def find(site: Site, key: str, name: str, what: str, known: Sequence[str]) -> int:
    """Return the place of `name` among the `known` IDs of a kind of element."""
    try:
        return known.index(name)
    except ValueError:
        remedy = suggestion(name, known, f"Check the ID in {site.network.inp}.")
        raise InputError(f"{site.path}: {key}: there is no {what} '{name}'. {remedy}") from None


def select(site: Site, key: str, names: Sequence[str], what: str, known: Sequence[str]) -> Bools:
    """Mark the IDs that match any of the names, in which `*` and `?` are wildcards."""
    places = {name: place for place, name in enumerate(known)}
    chosen = np.zeros(len(known), dtype=bool)
    for name in names:
        if name in places:
            chosen[places[name]] = True
            continue
        pattern = re.compile(re.escape(name).replace(r"\*", ".*").replace(r"\?", "."))
        matches = [place for place, candidate in enumerate(known) if pattern.fullmatch(candidate)]
        chosen[matches or find(site, key, name, what, known)] = True
    return chosen


def node_ids(network: Network, kind: NodeKind) -> tuple[str, ...]:
    return tuple(network.node_ids[node] for node in np.flatnonzero(network.node_kind == kind))


def check_elements(site: Site, network: Network, supplied: Bools) -> None:
    """Refuse valves and instruments that are not where the network can have them."""
    junctions = node_ids(network, NodeKind.JUNCTION)
    for k, meter in enumerate(site.meter):
        find(site, f"meter.{k}.link", meter.link, "link", network.link_ids)
    for k, source in enumerate(site.source):
        reservoirs = node_ids(network, NodeKind.RESERVOIR)
        find(site, f"source.{k}.node", source.node, "reservoir", reservoirs)
    for k, tank in enumerate(site.tank):
        find(site, f"tank.{k}.node", tank.node, "tank", node_ids(network, NodeKind.TANK))
    for k in range(len(site.pcv)):
        _check_pcv(site, k, network, junctions)
    for key, name in (
        *((f"pcv.{k}.outlet", valve.outlet) for k, valve in enumerate(site.pcv)),
        *((f"afv.{k}.node", valve.node) for k, valve in enumerate(site.afv)),
        *((f"logger.{k}.junction", logger.junction) for k, logger in enumerate(site.logger)),
    ):
        if not supplied[find(site, key, name, "junction", junctions)]:
            raise InputError(
                f"{site.path}: {key}: closed links cut junction '{name}' off. Choose another."
            )


def _check_pcv(site: Site, k: int, network: Network, junctions: Sequence[str]) -> None:
    valve, where = site.pcv[k], f"{site.path}: pcv.{k}"
    link = find(site, f"pcv.{k}.link", valve.link, "link", network.link_ids)
    first, second = ends = [network.node_ids[node] for node in network.link_ends[link]]
    if valve.outlet not in ends:
        remedy = suggestion(valve.outlet, ends, f"Its ends are '{first}' and '{second}'.")
        raise InputError(f"{where}.outlet: '{valve.outlet}' is not on '{valve.link}'. {remedy}")
    outlet = find(site, f"pcv.{k}.outlet", valve.outlet, "junction", junctions)
    if network.initial.closed[link]:
        raise InputError(f"{where}.link: '{valve.link}' is closed. Open it, or choose another.")
    one_way = (LinkKind.CHECK_VALVE, LinkKind.PUMP, LinkKind.PRV, LinkKind.PSV)
    if network.link_kind[link] in one_way:
        backwards = valve.outlet != second
    else:
        passable = ~network.initial.closed | network.switched
        passable &= (network.link_ends != outlet).all(axis=1)
        part = components(len(network.node_ids), network.link_ends[passable])
        backwards = part[network.link_ends[link].sum() - outlet] not in part[len(junctions) :]
    if backwards:
        other = first if valve.outlet == second else second
        raise InputError(
            f"{where}.outlet: water cannot flow through '{valve.link}' towards "
            f"'{valve.outlet}'. Did you mean '{other}'?"
        )


def zone_members(site: Site, network: Network) -> dict[str, Ints]:
    """Return each zone's places among the junctions."""
    junctions = network.node_ids[: network.junction_count]
    area = areas_between(network, (meter.link for meter in site.meter))[: len(junctions)]
    owner = np.full(len(junctions), -1)
    for k, zone in sorted(enumerate(site.zones), key=lambda z: not (z[1].junctions or z[1].around)):
        key = f"zone.{k}.junctions"
        members = select(site, key, zone.junctions, "junction", junctions)
        if zone.around:
            key = f"zone.{k}.around"
            members |= np.isin(area, area[select(site, key, zone.around, "junction", junctions)])
        elif not zone.junctions:
            members = owner < 0
            if not members.any():
                raise InputError(f"{site.path}: {key}: no junction is left for it. List some.")
        if len(shared := np.flatnonzero(members & (owner >= 0))):
            remedy = "Meter or close every link between them." if zone.around else "Keep it in one."
            raise InputError(
                f"{site.path}: {key}: '{junctions[shared[0]]}' is in zone "
                f"'{site.zones[owner[shared[0]]].name}' too. {remedy}"
            )
        owner[members] = k
    return {zone.name: np.flatnonzero(owner == k) for k, zone in enumerate(site.zones)}
