"""Make an observation from tags' values. The daemon and the hindcast both do it here."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from mpcd.arrays import Bools, Ints
from mpcd.control.read.plausible_ranges import MEASUREMENT_AGE
from mpcd.model.observed_step import spread_of_demand
from mpcd.model.shut_links import cut_off, observed_links
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index, step_start
from mpcd.network.hydraulics.graph import areas_between, passable_links
from mpcd.records import tags
from mpcd.records.actuators import KINDS, Actuator, by_id
from mpcd.records.conditions import Conditions, Observation, Works
from mpcd.records.equipment import EquipmentState

CREWS_TOLERANCE = timedelta(minutes=15)
"""How far from the announced time works may begin."""


def observed_moment(
    model: SiteModel,
    basis: Conditions,
    time: datetime,
    *,
    remote: bool,
    settings: Mapping[Actuator, float],
    errors: Mapping[Actuator, float],
    levels: Mapping[str, float],
    equipment: Mapping[str, EquipmentState],
    heads: Mapping[str, float] | None = None,
) -> Observation:
    """Return the network as it was at a time, with no readings. `basis` fills what is not given."""
    site, start = model.site, step_start(model.site, time)
    step = step_index(site, basis.start, start)
    expected_heads = {s.node: round(basis.source_head_m[s.node][step], 3) for s in site.source}
    # A valve at its safe value is left out.
    moved = {v: round(x, 3) for v, x in settings.items() if x != v.kind.safe_value}
    valves: dict[str, Any] = {kind.observed_field: by_id(kind, moved) for kind in KINDS}
    return Observation(
        start,
        remote,
        zone_demand_l_s={},
        source_head_m=expected_heads | dict(heads or {}),
        tank_level_m=basis.tank_level_m | dict(levels),
        link_open=basis.link_open,
        measured_at=time,
        setting_error={valve.label: round(error, 3) for valve, error in errors.items()},
        links_shut=announced_shut(model, basis, time),
        equipment=dict(equipment),
        draw_l_s=_by_junction(one for one in basis.works if one.start <= time < one.end),
        **valves,
    )


def announced_shut(model: SiteModel, basis: Conditions, time: datetime) -> tuple[str, ...]:
    """List the links that operators have said are shut at a time."""
    step = step_index(model.site, basis.start, time)
    works = [one for one in basis.works if one.draw_l_s is None]
    others = {one.element for one in works}
    others |= {suspect.element for suspect in basis.suspects if suspect.kind == "closed_link"}
    shut = [k for k, row in basis.links_shut.items() if k not in others and any(row[step:][:1])]
    return tuple(dict.fromkeys([*shut, *(w.element for w in works if w.start <= time < w.end)]))


def left_dry_by_works(
    model: SiteModel, basis: Conditions, time: datetime | None = None
) -> set[str]:
    """Return the junctions that announced works cut off at a time, or else at any time.

    Readings arrive late, so a pipe counts as shut for a little after its end.
    """
    shut: dict[str, tuple[bool, ...]] = {
        one.element: (True,)
        for one in basis.works
        if one.draw_l_s is None and one.element in model.network.link_index
        if not time or one.start <= time < one.end + CREWS_TOLERANCE
    }
    dry = cut_off(model, Conditions(basis.start, links_shut=shut), 1)[0]
    return {model.junctions[junction] for junction in np.flatnonzero(dry)}


def with_ended_works(basis: Conditions, earlier: Conditions, now: datetime) -> Conditions:
    """Keep the works that have just ended or been cancelled, for readings that arrive late."""
    ended = (replace(one, end=min(one.end, now)) for one in earlier.works if one not in basis.works)
    recent = (one for one in ended if one.start < one.end and now - one.end < MEASUREMENT_AGE)
    return replace(basis, works=(*basis.works, *recent))


def with_readings(
    model: SiteModel, basis: Conditions, seen: Observation, readings: Mapping[str, float]
) -> Observation:
    """Add the loggers and meters, but for those that the model cannot be expected to match."""
    site, time = model.site, seen.instant

    def read(names: Iterable[str], tag: Callable[[str], str]) -> dict[str, float]:
        in_use = (name for name in names if tag(name) not in basis.sensors_out_of_service)
        return {name: readings[tag(name)] for name in in_use if tag(name) in readings}

    flows = read((meter.link for meter in site.meter), tags.meter_flow)
    metered = {
        link: replace(state, flow_l_s=flows[link])
        for link, state in seen.equipment.items()
        if state.flow_l_s is not None and link in flows
    }
    under_way = _by_junction(w for w in basis.works if w.start - CREWS_TOLERANCE <= time <= w.end)
    found = replace(seen, flow_l_s=flows, equipment=seen.equipment | metered)
    measured = _measured_draws(model, basis, found, under_way)
    edges = (edge for one in basis.works if one.draw_l_s is None for edge in (one.start, one.end))
    if measured.keys() < under_way.keys() or any(abs(time - e) < CREWS_TOLERANCE for e in edges):
        return seen
    loggers = _comparable_loggers(model, seen, under_way)
    return replace(found, pressure_m=read(loggers, tags.logger_pressure), draw_l_s=measured)


def _comparable_loggers(model: SiteModel, seen: Observation, draws: Collection[str]) -> list[str]:
    """Leave out those that are dry, and those in the metered area of a draw.

    Meters give a draw only to within the area's error of demand, which is metres at a hydrant.
    """
    loggers = [logger.junction for logger in model.site.logger]
    if seen.links_shut or seen.equipment:
        dry = observed_links(model, seen)[1]
        loggers = [junction for junction in loggers if not dry[model.junction_index[junction]]]
    if not draws:
        return loggers
    area_of, index = _metered_areas(model), model.network.node_index
    drawn_on = {area_of[index[junction]] for junction in draws}
    return [junction for junction in loggers if area_of[index[junction]] not in drawn_on]


def _by_junction(works: Iterable[Works]) -> dict[str, float]:
    draws: dict[str, float] = {}
    for one in works:
        if one.draw_l_s is not None:
            draws[one.element] = draws.get(one.element, 0.0) + one.draw_l_s
    return draws


def _measured_draws(
    model: SiteModel, basis: Conditions, seen: Observation, announced: Mapping[str, float]
) -> dict[str, float]:
    """Return what meters show of each announced draw, up to its size.

    A crew may be late, or draw less. Taken at its word, it would make demand seem low, and the
    next plan would supply too little.
    """
    area_of, found = _metered_areas(model), {}
    for junction, draw in announced.items():
        inside = area_of == area_of[model.network.node_index[junction]]
        if (inflow := _inflow(model, seen, inside)) is not None:
            junctions = [model.junctions[k] for k in np.flatnonzero(inside[model.supplied])]
            surplus = inflow - _expected_outflow(model, basis, seen, junctions)
            total = sum(announced.get(name, 0.0) for name in junctions)
            found[junction] = round(draw * min(max(surplus / total, 0.0), 1.0), 3) if total else 0.0
    return found


@lru_cache(4)
def _metered_areas(model: SiteModel) -> Ints:
    return areas_between(model.network, (meter.link for meter in model.site.meter))


def _inflow(model: SiteModel, seen: Observation, inside: Bools) -> float | None:
    """Return the net flow into these nodes; None unless every way in was read."""
    ends = inside[model.network.link_ends].astype(int)
    inwards = (ends[:, 1] - ends[:, 0]) * passable_links(model.network)
    ways = {model.links[link]: int(inwards[link]) for link in np.flatnonzero(inwards)}
    if ways.keys() <= seen.flow_l_s.keys():
        return sum(sign * seen.flow_l_s[link] for link, sign in ways.items())
    return None


def _expected_outflow(
    model: SiteModel, basis: Conditions, seen: Observation, junctions: Sequence[str]
) -> float:
    step = step_index(model.site, basis.start, seen.time)
    zone_demand = [
        basis.zone_demand_l_s[zone][step]
        + sum(basis.demand_correction_l_s.get(zone, ())[step:][:1])
        for zone in model.zones
    ]
    shares, outside_zones = spread_of_demand(model, seen.time)
    demand = outside_zones + np.array(zone_demand) @ shares
    bursts = {one.element: one.size for one in basis.suspects if one.kind == "burst"}
    return sum(
        float(demand[model.junction_index[k]]) + bursts.get(k, 0.0) + seen.flush_l_s.get(k, 0.0)
        for k in junctions
    )
