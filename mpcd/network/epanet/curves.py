"""Find curves that EPANET accepts, although no tank or valve can have them."""

import numpy as np

from mpcd.network.codes import Count, Link, LinkKind, Node, NodeKind
from mpcd.network.epanet.read import read_curve
from mpcd.network.epanet.toolkit import Project

_VALVE_CURVES = {
    LinkKind.GPV: (Link.LOSS_CURVE, "head loss", "flow"),
    LinkKind.POSITIONAL: (Link.OPENING_CURVE, "capacity", "opening"),
}


def impossible_curve(project: Project) -> tuple[str, str] | None:
    """Return the first such curve's ID, and what is wrong with it."""
    uses = []
    nodes, sources = project.indexes(Count.NODES), len(project.indexes(Count.SOURCES_AND_TANKS))
    for node in nodes[len(nodes) - sources :]:
        if project.integer("getnodetype", node) == NodeKind.TANK:
            curve = project.number("getnodevalue", node, Node.VOLUME_CURVE)
            uses.append(
                (int(curve), f"tank '{project.name('getnodeid', node)}'", "volume", "level")
            )
    for kind, (code, what, by) in _VALVE_CURVES.items():
        curves = project.link_values(code).astype(int)
        for link in (np.flatnonzero(curves) + 1).tolist():
            if project.integer("getlinktype", link) == kind:
                valve = f"valve '{project.name('getlinkid', link)}'"
                uses.append((curves[link - 1], valve, what, by))
    for curve, owner, what, by in (use for use in uses if use[0]):
        values, name = read_curve(project, curve)[1], project.name("getcurveid", curve)
        if values.min() < 0:
            return name, f"gives {owner} a {what} under 0"
        # A valve's curve may be level in places, but a tank holds more with every rise.
        if (np.diff(values) <= 0 if what == "volume" else np.diff(values) < 0).any():
            return name, f"gives {owner} a {what} that does not rise with its {by}"
    return None
