"""A site's network, with everything that the site file says about it resolved to arrays."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.errors import InputError, suggestion
from mpcd.files import read_text
from mpcd.model.element_names import check_elements, find, node_ids, select, zone_members
from mpcd.model.equipment.controls import read_switch_levels
from mpcd.model.equipment.links import EquipmentLink, fit_equipment
from mpcd.network.codes import Count, Link, Node, NodeKind
from mpcd.network.demands import Demands, Patterns
from mpcd.network.epanet.edit import close_link, fit_prv, set_aside_controls
from mpcd.network.epanet.read import (
    read_coordinates,
    read_demands,
    read_network,
    read_patterns,
)
from mpcd.network.epanet.tidy_inp import tidy
from mpcd.network.epanet.toolkit import EpanetError, Project, open_project
from mpcd.network.hydraulics.graph import HydraulicGraph, build_graph, supplied_nodes
from mpcd.network.network import Network
from mpcd.site.schema import Site

MAX_JUNCTION_STEPS = 20_000_000
_LISTED = 5  # junctions named in a warning

# Where the plant, the log and the workers are makes no difference to a plan.
_NOT_FINGERPRINTED: dict[str, bool | dict[str, bool]] = {
    **dict.fromkeys(("control", "opcua", "tags", "simulation", "log", "console"), True),
    **dict.fromkeys(("display", "leakage", "notify"), True),
    "network": {"inp": True},
    "solver": {"workers": True, "scheduler": True},
}


@dataclass(frozen=True, eq=False)
class TankLevels:
    """By tank, above its floor."""

    initial_m: Floats
    depth_m: Floats
    """From empty to full."""
    reserve_m: Floats
    switch_m: tuple[Floats, ...]
    """The levels at which the model's controls act."""
    empty_m: Floats
    area_m2: Floats
    """The mean, if the tank has a volume curve."""
    overflows: Bools
    """Whether it spills when it is full. The others shut their inlets."""
    rule_m: tuple[Floats, ...]
    """The levels at which the model's rules act."""

    @property
    def refill_m(self) -> Floats:
        """The lowest level at which a control acts; NaN if none watches the tank."""
        return np.array([min(levels, default=np.nan) for levels in self.switch_m])


@dataclass(frozen=True, eq=False)
class SiteModel:
    """Arrays by junction cover `junctions`: those that have a supply."""

    site: Site
    inp: str
    warnings: tuple[str, ...]
    network: Network
    """The model as it stands."""
    fitted: Network
    """With a PRV for each PCV, and FCVs for metered valves. What is added follows the rest."""
    prvs: tuple[str, ...]
    graph: HydraulicGraph
    """Of the fitted network. Its first nodes are `junctions`."""
    demands: Demands
    patterns: Patterns
    head_patterns: Ints
    """Each reservoir's and tank's."""
    supplied: Ints
    """The network's index of each of `junctions`."""
    zones: dict[str, Ints]
    draws_water: Bools
    min_pressure_m: Floats
    no_worse: Bools
    """The weak customers, who need only what no control gives them where that is less."""
    tank_levels: TankLevels
    azp_weights: Floats
    scc_weights: Floats
    droop_m: Floats
    """How much less than its setpoint each PCV delivers. Only feedback makes it other than 0."""
    head_error_m: Floats
    """Likewise, how far each reservoir's and tank's head lies over what is read or modelled."""
    equipment: tuple[EquipmentLink, ...]

    @cached_property
    def fingerprint(self) -> str:
        settings = self.site.model_dump_json(exclude=_NOT_FINGERPRINTED, exclude_defaults=True)
        settings += f"{self.site.control.takeover} {self.site.control.interval_minutes}"
        return hashlib.sha256((settings + self.inp).encode()).hexdigest()[:16]

    @cached_property
    def junctions(self) -> tuple[str, ...]:
        return tuple(self.network.node_ids[node] for node in self.supplied)

    @cached_property
    def junction_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.junctions)}

    @cached_property
    def elevation_m(self) -> Floats:
        return self.network.elevation[self.supplied]

    @property
    def links(self) -> tuple[str, ...]:
        return self.network.link_ids

    @cached_property
    def link_ends(self) -> tuple[tuple[str, str], ...]:
        names = self.network.node_ids
        return tuple((names[first], names[second]) for first, second in self.network.link_ends)

    @cached_property
    def sources(self) -> tuple[str, ...]:
        return node_ids(self.network, NodeKind.RESERVOIR)

    @cached_property
    def tanks(self) -> tuple[str, ...]:
        return node_ids(self.network, NodeKind.TANK)

    @property
    def has_tanks_or_controls(self) -> bool:
        """Whether a tank, a control or equipment can change the network from step to step."""
        return bool(self.tanks or self.equipment) or bool(self.network.switched.any())

    @cached_property
    def equipment_links(self) -> Ints:
        """The links of the fitted network that equipment's states decide."""
        links = (link for one in self.equipment for link in (one.index, *(one.limiters or ())))
        return np.fromiter(links, dtype=np.intp)

    @cached_property
    def coordinates(self) -> dict[str, tuple[float, float]]:
        with open_project(self.inp) as project:
            return read_coordinates(project)


def load_model(site: Site, inp: str | None = None) -> SiteModel:
    """Read the site's INP file, or take `inp` as its text."""
    path = site.resolve(site.network.inp)
    tidied = tidy(read_text(path, "network file") if inp is None else inp, str(path))
    with open_as_it_stands(site, tidied.text) as project:
        network = read_network(project)
        count = network.junction_count
        has_supply = supplied_nodes(network)
        supplied = np.flatnonzero(has_supply[:count])
        _check_size(site, len(supplied))
        check_elements(site, network, has_supply)
        demands, patterns = read_demands(project, count), read_patterns(project)
        head_patterns = project.node_values(Node.PATTERN)[count:].astype(np.intp)
        tank_levels = _tank_levels(site, project, network)
        prvs, set_aside = fit_pcvs(site, project)
        equipment = fit_equipment(site, network, project)
        fitted = read_network(project)

    warnings = [*tidied.warnings]
    warnings += [
        f"{path}: the controls on '{link}' are set aside: it is a PCV." for link in set_aside
    ]
    if cut_off := [network.node_ids[node] for node in np.flatnonzero(~has_supply[:count])]:
        warnings.append(f"{path}: closed links cut off {_some(cut_off)}, which plans leave out.")
    junctions = network.node_ids[:count]
    zones = zone_members(site, network)
    draws_water = _draws_water(demands, patterns, count)
    minimum, no_worse = _min_pressures(site, junctions, draws_water, zones)
    if exempt := [junctions[k] for k in supplied if draws_water[k] and minimum[k] == -np.inf]:
        warnings.append(
            f"{site.path}: limits.override: exempt lets a plan leave customers dry at "
            f"{_some(exempt)}. With no_worse = true they keep what they have with no control."
        )
    return SiteModel(
        site,
        tidied.text,
        tuple(warnings),
        network,
        fitted,
        prvs,
        build_graph(fitted, supplied_nodes(fitted), demands.junction),
        demands,
        patterns,
        head_patterns,
        supplied,
        zones={name: np.flatnonzero(np.isin(supplied, members)) for name, members in zones.items()},
        draws_water=draws_water[supplied],
        min_pressure_m=minimum[supplied],
        no_worse=no_worse[supplied],
        tank_levels=tank_levels,
        azp_weights=_azp_weights(network, supplied),
        scc_weights=_scc_weights(site, network),
        droop_m=np.zeros(len(site.pcv)),
        head_error_m=np.zeros(len(network.node_ids) - count),
        equipment=equipment,
    )


@contextmanager
def open_as_it_stands(site: Site, inp: str) -> Iterator[Project]:
    """Open the model, with the links shut that the site file closes."""
    with open_project(inp) as project:
        for name in site.network.closed:
            try:
                link = project.integer("getlinkindex", name)
            except EpanetError:
                known = [project.name("getlinkid", k) for k in project.indexes(Count.LINKS)]
                link = find(site, "network.closed", name, "link", known)
            close_link(project, link)
        yield project


def fit_pcvs(site: Site, project: Project) -> tuple[tuple[str, ...], list[str]]:
    """Return each PCV's PRV, and the links whose controls had to be set aside."""
    set_aside = set_aside_controls(project, [valve.link for valve in site.pcv])
    prvs = []
    for k, valve in enumerate(site.pcv):
        try:
            prvs.append(fit_prv(project, valve.link, valve.outlet))
        except EpanetError:
            raise InputError(
                f"{site.path}: pcv.{k}: EPANET allows no PRV at '{valve.outlet}', where another "
                "pressure or flow control valve ends. Put a short pipe between them."
            ) from None
        index = project.integer("getlinkindex", prvs[-1])
        project.call("setlinkvalue", index, Link.INITIAL_SETTING, 0.0)
    return tuple(prvs), set_aside


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def _check_size(site: Site, junctions: int) -> None:
    if not junctions:
        raise InputError(f"{site.path}: no junction has a supply. Open the links to a source.")
    if junctions * site.horizon.steps > MAX_JUNCTION_STEPS:
        raise InputError(
            f"{site.path}: horizon.steps: {site.horizon.steps:,} steps of {junctions:,} junctions "
            f"are over the limit of {MAX_JUNCTION_STEPS:,} in all. Use fewer, longer steps."
        )


def _draws_water(demands: Demands, patterns: Patterns, count: int) -> Bools:
    extremes = np.array([(factors.min(), factors.max()) for factors in patterns.factors])
    draws = (demands.base[:, None] * extremes[demands.pattern] > 0).any(axis=1)
    return np.isin(np.arange(count), demands.junction[draws])


def _min_pressures(
    site: Site, junctions: tuple[str, ...], draws_water: Bools, zones: dict[str, Ints]
) -> tuple[Floats, Bools]:
    """Return each junction's minimum, and whether it gives way to what no control delivers."""
    usual = np.where(draws_water, site.limits.min_pressure_m, 0.0)
    minimum, no_worse = usual.copy(), np.zeros(len(usual), dtype=bool)
    for k, override in enumerate(site.limits.override):
        key = f"limits.override.{k}"
        chosen = select(site, f"{key}.junctions", override.junctions, "junction", junctions)
        if override.zone is not None:
            if override.zone not in zones:
                remedy = suggestion(override.zone, zones, "Define it with [[zone]].")
                raise InputError(
                    f"{site.path}: {key}.zone: there is no zone '{override.zone}'. {remedy}"
                )
            # A zone's minimum is for its customers; its exemption is for every junction.
            chosen[zones[override.zone]] |= override.exempt | draws_water[zones[override.zone]]
        own = usual[chosen] if override.min_pressure_m is None else override.min_pressure_m
        minimum[chosen] = -np.inf if override.exempt else own
        no_worse[chosen] = override.no_worse
    return minimum, no_worse


def _tank_levels(site: Site, project: Project, network: Network) -> TankLevels:
    tanks, names = network.node_kind == NodeKind.TANK, node_ids(network, NodeKind.TANK)
    reserve, full = np.full(len(names), -np.inf), project.node_values(Node.MAX_LEVEL)[tanks]
    for k, entry in enumerate(site.limits.reserve):
        key = f"limits.reserve.{k}"
        chosen = select(site, f"{key}.tanks", entry.tanks, "tank", names)
        for tank in np.flatnonzero(chosen & (entry.level_m > full)):
            raise InputError(
                f"{site.path}: {key}.level_m: tank '{names[tank]}' is full at {full[tank]:g} m. "
                "Give a level above its floor, not a head."
            )
        reserve[chosen] = entry.level_m
    switches, rules = read_switch_levels(project, names, [valve.link for valve in site.pcv])
    area = np.pi / 4 * project.node_values(Node.DIAMETER)[tanks] ** 2
    initial, empty = (project.node_values(code)[tanks] for code in (Node.LEVEL, Node.MIN_LEVEL))
    overflows = project.node_values(Node.CAN_OVERFLOW)[tanks] > 0
    return TankLevels(initial, full - empty, reserve, switches, empty, area, overflows, rules)


def _azp_weights(network: Network, supplied: Ints) -> Floats:
    touching = network.at_nodes(network.length)[supplied]
    weights = touching if touching.any() else np.ones(len(supplied))
    return weights / float(weights.sum())


def _scc_weights(site: Site, network: Network) -> Floats:
    length = network.length.copy()
    if cleaning := site.cleaning:
        if cleaning.pipes:
            length *= select(site, "cleaning.pipes", cleaning.pipes, "pipe", network.link_ids)
        millimetres = np.round(1000 * network.diameter, 3)
        length *= millimetres >= cleaning.min_diameter_mm
        length *= millimetres <= (cleaning.max_diameter_mm or np.inf)
        if not length.any():
            raise InputError(f"{site.path}: cleaning: no pipe is chosen. Widen the choice.")
    return 100 * length / (float(length.sum()) or 1)
