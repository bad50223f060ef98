"""Join the site's equipment to the network's links."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from mpcd.errors import InputError
from mpcd.model.element_names import find
from mpcd.model.equipment.controls import LinkControls, read_controls
from mpcd.network.codes import Link, LinkKind, Node, NodeKind
from mpcd.network.epanet.toolkit import EpanetError, Project
from mpcd.network.hydraulics.graph import SHUT_LOSS_COEFFICIENT
from mpcd.network.network import LinkSetting, Network
from mpcd.records.equipment import PUMP, VALVE, Equipment, EquipmentState, listed_equipment
from mpcd.site.schema import Site

TRICKLE_L_S = 0.1  # a meter on a shut link may read this much
_IDLE_SHARE = 0.03  # of a pump's usual flow: far under any duty, and over a meter's zero error
_WITHOUT_SETTING = (LinkKind.PIPE, LinkKind.GPV)


@dataclass(frozen=True)
class EquipmentLink:
    """Its indexes are those of the fitted network."""

    equipment: Equipment
    index: int
    link_kind: LinkKind
    open_setting: float
    """The model's setting for it while it is open; NaN for fully open."""
    starts_open: bool
    idle_l_s: float
    """The most that its meter reads while it is shut."""
    controls: LinkControls | None
    """None if the model never moves it."""
    limiters: tuple[int, int] | None
    """For a metered valve, the added FCVs that limit its flow forwards and backwards."""

    @property
    def link(self) -> str:
        return self.equipment.link

    @property
    def has_setting(self) -> bool:
        return self.link_kind not in _WITHOUT_SETTING

    @property
    def modelled(self) -> EquipmentState:
        """Its state at the model's time zero."""
        setting = None if math.isnan(self.open_setting) else self.open_setting
        return EquipmentState(self.starts_open, setting)

    def link_settings(self, state: EquipmentState) -> dict[int, LinkSetting]:
        """Return what puts the network in this state.

        A valve that is known by its flow passes that much, or as much of it as the heads can drive.
        So no plan counts on water that would have to run uphill.
        """
        if not state.is_open:
            return {self.index: LinkSetting(True, self.open_setting)}
        if state.flow_l_s is not None and self.limiters:
            forwards, backwards = self.limiters
            return {
                self.index: LinkSetting(False, math.nan),
                forwards: LinkSetting(False, max(state.flow_l_s, 0.0)),
                backwards: LinkSetting(False, max(-state.flow_l_s, 0.0)),
            }
        setting = state.setting if self.has_setting else None
        return {self.index: LinkSetting(False, self.open_setting if setting is None else setting)}


def fit_equipment(site: Site, network: Network, project: Project) -> tuple[EquipmentLink, ...]:
    """Check the site's tables, and add to the project what metered valves need."""
    _check_tables(site, network)
    metered = [meter.link for meter in site.meter]
    pumps = (k for k in metered if network.link_kind[network.link_index[k]] == LinkKind.PUMP)
    followed = dict.fromkeys([*listed_equipment(site), *(Equipment(PUMP, k) for k in pumps)])
    controls = read_controls(project, [network.link_index[one.link] + 1 for one in followed])
    try:
        limiters = fit_limiters(project, metered_valves(site))
    except EpanetError:
        raise InputError(
            f"{site.path}: valve: a metered valve ends where a pressure sustaining valve begins, "
            "which EPANET cannot model. Put a short pipe between them."
        ) from None
    return tuple(
        EquipmentLink(
            one,
            index := network.link_index[one.link],
            LinkKind(network.link_kind[index]),
            _open_setting(network, index),
            starts_open=not network.initial.closed[index],
            idle_l_s=_idle_flow(network, index),
            controls=controls.get(index + 1),
            limiters=limiters.get(one.link),
        )
        for one in followed
    )


def metered_valves(site: Site) -> list[str]:
    metered = {meter.link for meter in site.meter}
    return [valve.link for valve in site.valve if valve.link in metered]


def fit_limiters(project: Project, links: Iterable[str]) -> dict[str, tuple[int, int]]:
    """End each link in two open FCVs, back to back. Each passes reverse flow freely."""
    found = {}
    for link in links:
        index = project.integer("getlinkindex", link)
        ends = [project.name("getnodeid", n) for n in project.get("getlinknodes", "ii", index)]
        second = project.integer("getnodeindex", ends[1])
        side = int(project.integer("getnodetype", second) == NodeKind.JUNCTION)
        end, inner, middle = ends[side], f"inner~{index}", f"middle~{index}"
        place = project.integer("getnodeindex", end)
        elevation = project.number("getnodevalue", place, Node.ELEVATION)
        for name in (inner, middle):
            node = project.integer("addnode", name, NodeKind.JUNCTION)
            project.call("setnodevalue", node, Node.ELEVATION, elevation)
        ends[side] = inner
        project.call("setlinknodes", index, *(project.integer("getnodeindex", n) for n in ends))
        diameter = project.number("getlinkvalue", index, Link.DIAMETER)
        added = []
        for name, outlet in ((f"out~{index}", end), (f"in~{index}", inner)):
            added.append(project.integer("addlink", name, LinkKind.FCV, middle, outlet))
            project.call("setlinkvalue", added[-1], Link.DIAMETER, diameter)
            project.call("setlinkvalue", added[-1], Link.INITIAL_STATUS, 1.0)
        found[link] = (added[1 - side] - 1, added[side] - 1)
    return found


def _check_tables(site: Site, network: Network) -> None:
    for kind in (PUMP, VALVE):
        for k, entry in enumerate(getattr(site, kind.name)):
            key = f"{kind.name}.{k}.link"
            link_kind = network.link_kind[find(site, key, entry.link, "link", network.link_ids)]
            where = f"{site.path}: {key}: '{entry.link}'"
            if kind is PUMP and link_kind != LinkKind.PUMP:
                raise InputError(f"{where} is no pump in the model. List it under [[valve]].")
            if kind is VALVE and link_kind == LinkKind.PUMP:
                raise InputError(f"{where} is a pump in the model. List it under [[pump]].")
            if link_kind == LinkKind.CHECK_VALVE:
                raise InputError(f"{where} is a check valve, which nobody sets. Leave it out.")
            if kind is VALVE and any(valve.link == entry.link for valve in site.pcv):
                raise InputError(f"{where} is a [[pcv]] too, which mpcd sets. Keep one of the two.")


def _open_setting(network: Network, link: int) -> float:
    kind, setting = network.link_kind[link], float(network.initial.setting[link])
    if kind == LinkKind.PUMP:
        return setting or 1.0
    is_throttled_shut = kind == LinkKind.TCV and setting >= SHUT_LOSS_COEFFICIENT
    return math.nan if is_throttled_shut or kind in _WITHOUT_SETTING else setting


def _idle_flow(network: Network, link: int) -> float:
    if network.link_kind[link] == LinkKind.PUMP and link in network.curves:
        return max(_IDLE_SHARE * float(network.curves[link][0].mean()), TRICKLE_L_S)
    return TRICKLE_L_S
