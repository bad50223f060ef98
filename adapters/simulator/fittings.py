"""What the plant adds to the model: valves that take setpoints, and places to draw water."""

from dataclasses import dataclass

from mpcd.network.codes import Count, Link, LinkKind, Node, NodeKind, Option
from mpcd.network.epanet.toolkit import Project
from mpcd.site.planning import Pcv

_STATUS = 11
_FLAT = "plant~flat"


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
    project.call("addpattern", _FLAT)


def fit_draw(project: Project, junction: str) -> Draw:
    node = project.integer("getnodeindex", junction)
    project.call("adddemand", node, 0.0, _FLAT, "")
    return Draw(project, node, project.integer("getnumdemands", node))


def stop_demands(project: Project, except_at: list[int]) -> None:
    """EPANET would draw the demand of a junction that is cut off through the closed links."""
    for node in set(project.indexes(Count.NODES)).difference(except_at):
        if project.integer("getnodetype", node) == NodeKind.JUNCTION:
            for category in range(project.integer("getnumdemands", node)):
                project.call("setbasedemand", node, category + 1, 0.0)
