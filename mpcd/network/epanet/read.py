"""Read an open EPANET project into arrays."""

import ctypes

import numpy as np

from mpcd.arrays import Floats
from mpcd.network.codes import (
    REGULATING,
    Count,
    Formula,
    Link,
    LinkKind,
    Node,
    NodeKind,
    Option,
    Time,
)
from mpcd.network.demands import Demands, Patterns
from mpcd.network.epanet.toolkit import EpanetError, Project
from mpcd.network.network import LinkStates, Network, PressureDemand

_CURVE_OF = {
    LinkKind.PUMP: Link.HEAD_CURVE,
    LinkKind.GPV: Link.LOSS_CURVE,
    LinkKind.POSITIONAL: Link.OPENING_CURVE,
}


def read_network(project: Project) -> Network:
    nodes, links = project.indexes(Count.NODES), project.indexes(Count.LINKS)
    link_kind = project.table("getlinktype", "i", zip(links))[:, 0].astype(np.intp)
    first_source = len(nodes) - len(project.indexes(Count.SOURCES_AND_TANKS))
    node_kind = np.full(len(nodes), NodeKind.JUNCTION, dtype=np.intp)
    node_kind[first_source:] = [project.integer("getnodetype", n) for n in nodes[first_source:]]
    pressure_driven, *pressure_demand = project.get("getdemandmodel", "iddd")
    return Network(
        node_ids=project.names("getnodeid", nodes),
        node_kind=node_kind,
        elevation=project.node_values(Node.ELEVATION),
        emitter=project.node_values(Node.EMITTER),
        link_ids=project.names("getlinkid", links),
        link_kind=link_kind,
        link_ends=project.table("getlinknodes", "ii", zip(links)).astype(np.intp) - 1,
        length=project.link_values(Link.LENGTH) * (link_kind <= LinkKind.PIPE),
        diameter=project.link_values(Link.DIAMETER) / 1000,
        roughness=project.link_values(Link.ROUGHNESS),
        minor_loss=project.link_values(Link.MINOR_LOSS),
        leak_area=project.link_values(Link.LEAK_AREA),
        leak_expansion=project.link_values(Link.LEAK_EXPANSION),
        power_kw=project.link_values(Link.POWER),
        curves={
            int(link): read_curve(project, curve)
            for kind, code in _CURVE_OF.items()
            for link in np.flatnonzero(link_kind == kind)
            if (curve := int(project.number("getlinkvalue", link + 1, code)))
        },
        initial=_read_initial_states(project, link_kind),
        switched=(project.link_values(Link.IN_CONTROL) + project.link_values(Link.PATTERN)) > 0,
        formula=Formula(int(project.number("getoption", Option.HEADLOSS_FORMULA))),
        viscosity=project.number("getoption", Option.VISCOSITY),
        emitter_exponent=project.number("getoption", Option.EMITTER_EXPONENT),
        pressure_demand=PressureDemand(*pressure_demand) if pressure_driven else None,
    )


def read_curve(project: Project, index: int) -> Floats:
    points = np.empty((2, project.integer("getcurvelen", index)))
    name, count = ctypes.create_string_buffer(64), ctypes.c_int()
    project.call("getcurve", index, name, ctypes.byref(count), points[0], points[1])
    return points


def _read_initial_states(project: Project, link_kind: np.ndarray) -> LinkStates:
    status = project.link_values(Link.INITIAL_STATUS)
    fixed_valve = (link_kind > LinkKind.PUMP) & (status != REGULATING)
    setting = np.where(fixed_valve, np.nan, project.link_values(Link.INITIAL_SETTING))
    return LinkStates((status == 0) | ((link_kind == LinkKind.PUMP) & (setting == 0)), setting)


def read_patterns(project: Project) -> Patterns:
    factors = [np.ones(1)]
    for index in project.indexes(Count.PATTERNS):
        periods = range(1, project.integer("getpatternlen", index) + 1)
        values = project.table("getpatternvalue", "d", ((index, k) for k in periods))[:, 0]
        factors.append(values if len(values) else np.ones(1))
    step, start, clock = (
        project.seconds("gettimeparam", code)
        for code in (Time.PATTERN_STEP, Time.PATTERN_START, Time.START_CLOCK)
    )
    return Patterns(tuple(factors), step, start, clock)


def read_demands(project: Project, junction_count: int) -> Demands:
    default = int(project.number("getoption", Option.DEFAULT_PATTERN))
    multiplier = project.number("getoption", Option.DEMAND_MULTIPLIER)
    nodes = range(1, junction_count + 1)
    counts = project.table("getnumdemands", "i", zip(nodes))[:, 0].astype(np.intp).tolist()
    entries = [
        (node, k + 1) for node, count in zip(nodes, counts, strict=True) for k in range(count)
    ]
    bases = project.table("getbasedemand", "d", entries)[:, 0]
    drawn = np.array(entries, dtype=np.intp).reshape(-1, 2)[bases != 0]
    patterns = project.table("getdemandpattern", "i", drawn.tolist())[:, 0].astype(np.intp)
    patterns[patterns == 0] = default
    return Demands(drawn[:, 0] - 1, drawn[:, 1], bases[bases != 0] * multiplier, patterns)


def read_coordinates(project: Project) -> dict[str, tuple[float, float]]:
    coordinates = {}
    for node in project.indexes(Count.NODES):
        try:
            x, y = project.get("getcoord", "dd", node)
        except EpanetError:  # the node has none
            continue
        coordinates[project.name("getnodeid", node)] = (x, y)
    return coordinates
