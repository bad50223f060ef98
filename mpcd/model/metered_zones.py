"""Find the zones that a site's meters enclose, and the inlets that they miss."""

import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Ints
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.network.hydraulics.graph import areas_between, passable_links

_LISTED = 6  # links named in one sentence


@dataclass(frozen=True, eq=False)
class MeteredArea:
    """Junctions with customers, which water reaches from one another without passing a meter."""

    name: str
    junctions: Ints
    """Their places among the model's."""
    around: str
    """The one that draws most, and so is least likely to go from the model."""
    meters: tuple[str, ...]
    unmetered: tuple[str, ...]
    """Links to reservoirs and tanks."""


def metered_areas(model: SiteModel, meters: Collection[str]) -> list[MeteredArea]:
    """List the areas that meters on these links would make, largest first."""
    network, demands = model.network, model.demands
    area_of = areas_between(network, meters)
    drawn = np.bincount(demands.junction, demands.base, network.junction_count)[model.supplied]
    labels, sizes = np.unique(area_of[model.supplied], return_counts=True)
    areas: list[MeteredArea] = []
    for label in labels[np.argsort(-sizes, kind="stable")]:
        members = np.flatnonzero(area_of[model.supplied] == label)
        if not model.draws_water[members].any():
            continue
        around = model.junctions[members[drawn[members].argmax()]]
        inlets = _crossing(model, area_of == label)
        metered = tuple(link for link in inlets if link in meters)
        unmetered = tuple(link for link in inlets if link not in meters)
        areas.append(MeteredArea(f"zone-{len(areas) + 1}", members, around, metered, unmetered))
    return areas


def meter_warnings(model: SiteModel) -> Iterator[str]:
    """Name each way by which water enters or passes round the metered areas unseen."""
    meters = [meter.link for meter in model.site.meter]
    for area in metered_areas(model, meters) if meters else ():
        if area.unmetered:
            yield (
                f"The area around '{area.around}' has no meter on {_links(area.unmetered)}, so "
                "its demand cannot be measured. Add a [[meter]] there, if the field has one."
            )
    network = model.network
    area_of, passable = areas_between(network, meters), passable_links(network)
    for meter in meters:
        link = network.link_index[meter]
        first, second = area_of[network.link_ends[link]]
        if not passable[link]:
            yield f"The meter on '{meter}' bounds no zone: the model has that link closed."
        elif first == second:
            ways = _ways_round(model, meters, link)
            yield (
                f"The meter on '{meter}' bounds no zone, because water can pass round it"
                f"{f', as through {_links(ways)}' if ways else ''}. If a boundary is shut in the "
                "field, add it to network.closed."
            )


def zone_warnings(model: SiteModel) -> Iterator[str]:
    """Say where the site's zones are not those of its meters, and propose those that are."""
    meters = [meter.link for meter in model.site.meter]
    areas = metered_areas(model, meters)
    zone_of = np.full(len(model.junctions), -1)
    for place, members in enumerate(model.zones.values()):
        zone_of[members] = place
    names, differ = list(model.zones), False
    held = [set(zone_of[a.junctions[model.draws_water[a.junctions]]].tolist()) for a in areas]
    for area, zones in zip(areas, held, strict=True):
        if len(inside := sorted(zones - {-1})) > 1:
            differ = True
            within = np.isin(np.arange(len(model.network.node_ids)), model.supplied[area.junctions])
            for zone in inside[1:]:
                own = np.isin(np.arange(len(within)), model.supplied[zone_of == zone]) & within
                inlets = [link for link in _crossing(model, own) if link not in meters]
                yield f"Zone '{names[zone]}' has no meter on {_links(inlets)}."
        if -1 in zones:
            differ = True
            yield f"Some customers in the area around '{area.around}' are in no zone."
    if differ or (len(areas) > 1 and not model.site.zone):
        entries = (f"{{ name = {_quoted(a.name)}, around = [{_quoted(a.around)}] }}" for a in areas)
        yield (
            f"The meters enclose {len(areas)} zone{'s' * (len(areas) != 1)}. To use them, put this "
            f"at the top of the site file, in place of any [[zone]]: zone = [{', '.join(entries)}]"
        )


def zone_section(model: SiteModel, valves: Sequence[str]) -> str:
    """Write a site file's meters and zones. With no meters, propose them as comments."""
    meters = [meter.link for meter in model.site.meter]
    heading = "# The meters, and the zones that they enclose.\n"
    if not meters:
        meters = list(valves)
        meters += [link for area in metered_areas(model, meters) for link in area.unmetered]
        meters = [link for area in metered_areas(model, meters) for link in area.meters]
        heading = (
            "# Meters at the sources and valves would measure these zones' demands. For the zones\n"
            "# of your own meters, run `mpcd init` with `--meters ID,ID`.\n#\n"
        )
    tables = [f"[[meter]]\nlink = {_quoted(link)}\n" for link in dict.fromkeys(meters)]
    for area in metered_areas(model, meters):
        about = f"{len(area.junctions):,} junction{'s' * (len(area.junctions) != 1)}"
        about += f"; meters on {_links(area.meters)}" if area.meters else ""
        about += f"; no meter on {_links(area.unmetered)}" if area.unmetered else ""
        tables.append(
            f"[[zone]]  # {about}\nname = {_quoted(area.name)}\naround = [{_quoted(area.around)}]\n"
        )
    text = "\n".join(tables)
    if not model.site.meter:
        text = "".join(f"# {line}".rstrip() + "\n" for line in text.splitlines())
    return heading + text


def _crossing(model: SiteModel, inside: Bools) -> list[str]:
    """List the open links that have just one end among these nodes."""
    network = model.network
    crosses = passable_links(network) & (inside[network.link_ends].sum(axis=1) == 1)
    return [model.links[link] for link in np.flatnonzero(crosses)]


def _ways_round(model: SiteModel, meters: list[str], meter: int) -> list[str]:
    """List the pumps and control valves that would have to be metered too, if those suffice."""
    network = model.network
    kinds = (LinkKind.PUMP, LinkKind.PRV, LinkKind.PSV, LinkKind.FCV)
    controls = {model.links[link] for link in np.flatnonzero(np.isin(network.link_kind, kinds))}
    controls |= {valve.link for valve in model.site.pcv}
    area_of = areas_between(network, {*meters, *controls})
    ends = area_of[network.link_ends[meter]]
    if ends[0] == ends[1]:
        return []
    sides = ([w for w in _crossing(model, area_of == end) if w in controls] for end in ends[::-1])
    return min(([w for w in side if w not in meters] for side in sides), key=lambda s: len(s) or 99)


def _links(links: Sequence[str]) -> str:
    more = f" and {len(links) - _LISTED:,} more" if len(links) > _LISTED else ""
    return ", ".join(f"'{link}'" for link in links[:_LISTED]) + more


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # a JSON string is a TOML string
