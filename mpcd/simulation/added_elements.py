"""What the plant adds to the model: valves that take setpoints, and places to draw water."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from mpcd.model.site_model import SiteModel
from mpcd.network.codes import Count, Link, LinkKind, Node, NodeKind, Option
from mpcd.network.epanet.toolkit import Project
from mpcd.simulation.troubles import Troubles
from mpcd.site.planning import Pcv

_STATUS = 11
FLAT = "plant~flat"


@dataclass(frozen=True)
class Regulator:
    """A PRV for remote setpoints, beside a gate that lets the model's own link feed the outlet.

    One of the two is always shut. The model's link keeps its setting and its controls throughout,
    so they are there to fall back on.
    """

    project: Project
    link: int
    gate: int
    prv: int
    bypasses_link: bool
    """Whether the model's link is a PRV itself, which remote control takes the place of."""

    def set(self, pressure_m: float | None) -> None:
        """Hold the outlet at a pressure; None leaves it to the model."""
        self.project.call("setlinkvalue", self.gate, _STATUS, float(pressure_m is None))
        if pressure_m is None:
            self.project.call("setlinkvalue", self.prv, _STATUS, 0.0)
        else:
            self.project.call("setlinkvalue", self.prv, Link.SETTING, float(pressure_m))

    @property
    def own_setting_m(self) -> float | None:
        """The model's setting; None for a pipe, or a valve that is fixed open or shut."""
        setting = self.project.number("getlinkvalue", self.link, Link.SETTING)
        return setting if self.bypasses_link and setting > 0 else None


def fit_regulator(project: Project, valve: Pcv) -> Regulator:
    link = project.integer("getlinkindex", valve.link)
    is_prv = project.integer("getlinktype", link) == LinkKind.PRV
    name = f"plant~{link}"
    before_gate = project.integer("addnode", name, NodeKind.JUNCTION)
    outlet = project.integer("getnodeindex", valve.outlet)
    elevation = project.number("getnodevalue", outlet, Node.ELEVATION)
    project.call("setnodevalue", before_gate, Node.ELEVATION, elevation)
    ends = project.get("getlinknodes", "ii", link)
    project.call("setlinknodes", link, *(before_gate if end == outlet else end for end in ends))

    inlet = project.name("getnodeid", ends[0]) if is_prv else name
    gate = project.integer("addlink", f"{name}~gate", LinkKind.TCV, name, valve.outlet)
    prv = project.integer("addlink", f"{name}~prv", LinkKind.PRV, inlet, valve.outlet)
    diameter = project.number("getlinkvalue", link, Link.DIAMETER)
    for added in (gate, prv):
        project.call("setlinkvalue", added, Link.DIAMETER, diameter)
    if is_prv and (loss := project.number("getlinkvalue", link, Link.MINOR_LOSS)):
        project.call("setlinkvalue", prv, Link.MINOR_LOSS, loss)
    return Regulator(project, link, gate, prv, is_prv)


def fit_gate(project: Project, link: str) -> int:
    """Put a gate before a link. It stops the flow, whatever the link's own controls then do."""
    index = project.integer("getlinkindex", link)
    name = f"plant~{index}~stop"
    after_gate = project.integer("addnode", name, NodeKind.JUNCTION)
    first, second = project.get("getlinknodes", "ii", index)
    elevation = project.number("getnodevalue", first, Node.ELEVATION)
    project.call("setnodevalue", after_gate, Node.ELEVATION, elevation)
    project.call("setlinknodes", index, after_gate, second)
    return project.integer("addlink", name, LinkKind.TCV, project.name("getnodeid", first), name)


@dataclass(frozen=True)
class Draw:
    """A demand of the plant's own, at one junction."""

    project: Project
    node: int
    category: int

    def set(self, flow_l_s: float) -> None:
        multiplier = self.project.number("getoption", Option.DEMAND_MULTIPLIER)
        self.project.call("setbasedemand", self.node, self.category, flow_l_s / multiplier)


def prepare_draws(project: Project) -> None:
    """Add a flat pattern: a demand without one would follow the model's default pattern."""
    project.call("addpattern", FLAT)


def fit_draw(project: Project, junction: str, pattern: str = FLAT) -> Draw:
    node = project.integer("getnodeindex", junction)
    project.call("adddemand", node, 0.0, pattern, "")
    return Draw(project, node, project.integer("getnumdemands", node))


class AddedElements:
    """The valves, bursts and shut pipes: what each is asked to do, and what it really does."""

    def __init__(self, project: Project, model: SiteModel) -> None:
        self._project = project
        self.regulators = {valve.link: fit_regulator(project, valve) for valve in model.site.pcv}
        self._gates = {one.link: fit_gate(project, one.link) for one in model.equipment}
        self._moved: dict[str, tuple[float, float]] = {}
        """The status and the setting that each valve had, before a trouble moved it."""
        prepare_draws(project)
        self.setpoint_m: dict[str, float] = {}
        """What the PLC asks of the PCVs that are not on their own profile."""
        self.flow_l_s = {valve.node: 0.0 for valve in model.site.afv}
        """What it asks of the AFVs."""
        self.flushed_l_s = dict(self.flow_l_s)
        self.burst_l_s: dict[str, float] = {}
        self.shut: frozenset[str] = frozenset()
        self._held_m: dict[str, float | None] = {}
        self._draws: dict[str, Draw] = {}

    def reset(self) -> None:
        """Follow EPANET, which has just put every link back as the model has it."""
        self.shut, self._held_m = frozenset(), dict.fromkeys(self.regulators)
        self._moved = {}
        for regulator in self.regulators.values():
            regulator.set(None)

    def shut_links(self, links: frozenset[str]) -> None:
        for name in links ^ self.shut:
            link = self._gates.get(name) or self._project.integer("getlinkindex", name)
            self._project.call("setlinkvalue", link, _STATUS, float(name not in links))
        self.shut = links

    def _move_valves(self, settings: Mapping[str, float]) -> None:
        project = self._project
        for name in self._moved.keys() | settings.keys():
            link = project.integer("getlinkindex", name)
            status, setting = (
                project.number("getlinkvalue", link, c) for c in (_STATUS, Link.SETTING)
            )
            status, setting = self._moved.setdefault(name, (status, setting))
            if name in settings:
                project.call("setlinkvalue", link, Link.SETTING, settings[name])
                continue
            del self._moved[name]
            project.call(
                "setlinkvalue", link, *((Link.SETTING, setting) if setting else (_STATUS, status))
            )

    def drive(self, troubles: Troubles, dry: Collection[str]) -> None:
        """Move the valves as far as their troubles allow. No water leaves a `dry` junction."""
        self._move_valves(troubles.sizes("valve_moved"))
        stuck, droop_m = troubles.sizes("valve_stuck"), troubles.sizes("valve_droop")
        for link, regulator in self.regulators.items():
            held_m = self._held_m[link] if link in stuck else self.setpoint_m.get(link)
            if held_m is None and (link in stuck or link in droop_m):
                held_m = regulator.own_setting_m
            if held_m is not None and link not in stuck:
                held_m = max(held_m - droop_m.get(link, 0.0), 0.0)
            if held_m != self._held_m[link]:
                regulator.set(held_m)
                self._held_m[link] = held_m
        for node, asked in self.flow_l_s.items():
            # A link and a node may share an ID, and then it names the PCV.
            if node not in stuck or node in self.regulators:
                self.flushed_l_s[node] = asked
            if node in dry:
                self.flushed_l_s[node] = 0.0
        self.burst_l_s = {node: q for node, q in troubles.sizes("burst").items() if node not in dry}
        for node in {*self.flushed_l_s, *self.burst_l_s, *self._draws}:
            if node not in self._draws:
                self._draws[node] = fit_draw(self._project, node)
            self._draws[node].set(self.flushed_l_s.get(node, 0.0) + self.burst_l_s.get(node, 0.0))


def stop_demands(project: Project) -> None:
    for node in project.indexes(Count.NODES):
        if project.integer("getnodetype", node) == NodeKind.JUNCTION:
            for category in range(project.integer("getnumdemands", node)):
                project.call("setbasedemand", node, category + 1, 0.0)
