"""Each kind of element as a head-loss law, with EPANET's constants."""

from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.network.codes import Formula, LinkKind
from mpcd.network.epanet.toolkit import KW_PER_HORSEPOWER
from mpcd.network.hydraulics.graph import HydraulicGraph
from mpcd.network.hydraulics.headloss import (
    CUBIC_FOOT,
    FOOT,
    ConstantPower,
    DarcyWeisbach,
    HeadLoss,
    LossTerm,
    Polyline,
    PressureBreak,
)
from mpcd.network.network import LinkStates, Network

_LEAST_SLOPE = 1e-7  # keeps a valve with no loss from having an infinite conductance
_SMOOTHED_LOSS_M = 3e-6  # smoothing changes a branch's loss by less than this
_WATER_VISCOSITY = 1.1e-5 * FOOT**2


@dataclass(frozen=True, eq=False)
class Regulators:
    """PRVs and PSVs, which throttle to hold the head at one of their ends."""

    branch: Ints
    node: Ints
    head: Floats
    side: Floats
    """1 where the head is a ceiling downstream, and -1 where it is a floor upstream."""


@dataclass(frozen=True, eq=False)
class Step:
    """One steady state's data. The first regulators are our PCVs, whose heads are controls."""

    laws: HeadLoss
    regulators: Regulators
    demand: Floats
    fixed_drop: Floats
    """What fixed heads add to the drop in head along each branch."""


def build_regulators(
    network: Network, graph: HydraulicGraph, states: LinkStates, pcvs: Ints
) -> Regulators:
    """`pcvs` are the branches of our valves."""
    links = graph.links
    regulating = np.isin(network.link_kind[links], (LinkKind.PRV, LinkKind.PSV))
    regulating &= ~states.closed[links] & ~np.isnan(states.setting[links])
    regulating[pcvs] = False
    branch = np.concatenate([pcvs, np.flatnonzero(regulating)])
    reducing = network.link_kind[links[branch]] == LinkKind.PRV
    node = np.where(reducing, graph.end_node[branch], graph.start_node[branch])
    head = network.elevation[graph.junctions[node]] + states.setting[links[branch]]
    return Regulators(branch, node, head, side=np.where(reducing, 1.0, -1.0))


def build_step(
    network: Network,
    graph: HydraulicGraph,
    laws: HeadLoss,
    regulators: Regulators,
    demand: Floats,
    fixed_heads: Floats,
) -> Step:
    """`demand` is by node of the graph, and `fixed_heads` by reservoir and tank."""
    heads = np.concatenate([np.zeros(network.junction_count), fixed_heads])
    tails, tips = network.link_ends[graph.links].T
    outflows = graph.outflows
    open_air = network.elevation[graph.junctions[outflows.node]]
    if model := network.pressure_demand:
        open_air = open_air + model.none_m * outflows.is_demand
        nodes = outflows.node[outflows.is_demand]
        full = np.maximum(demand[nodes], 0)
        laws = _with_demands(laws, full, model.full_m - model.none_m)
        demand = demand.copy()
        demand[nodes] -= full
    return Step(laws, regulators, demand, np.concatenate([heads[tails] - heads[tips], -open_air]))


def _with_demands(laws: HeadLoss, full: Floats, span_m: float) -> HeadLoss:
    """Size the last branches, which are demands, to give `full` over a span of pressure."""
    resistance, smoothing = laws.resistance.copy(), laws.smoothing.copy()
    highest, typical = laws.highest.copy(), laws.typical_flow.copy()
    last, last_bounded = len(resistance) - len(full), len(highest) - len(full)
    size = np.maximum(full, 1e-6)
    resistance[last:] = span_m / size ** laws.exponent[last:]
    smoothing[last:] = 1e-4 * size
    highest[last_bounded:] = typical[last:] = full
    return replace(
        laws, resistance=resistance, smoothing=smoothing, highest=highest, typical_flow=typical
    )


def build_laws(network: Network, graph: HydraulicGraph, states: LinkStates, pcvs: Ints) -> HeadLoss:
    links, outflows = graph.links, graph.outflows
    kind, setting, closed = network.link_kind[links], states.setting[links], states.closed[links]
    offset = np.zeros(len(links))
    resistance, exponent, terms = _friction(network, links)
    quadratic = _minor_losses(network, links, setting)
    typical = 0.3 * network.flow_at_1_m_s[links]
    lowest = np.where(np.isin(kind, (LinkKind.CHECK_VALVE, LinkKind.PUMP)), 0, -np.inf)
    # A PCV is its own check valve, and one just before it would hide its reverse flow.
    inlets = graph.start_node[pcvs]
    lone = inlets[(inlets < len(graph.junctions))]
    lone = lone[np.diff(graph.balance.indptr)[lone] == 2]
    lowest[np.isin(graph.end_node[: len(links)], lone) & (kind == LinkKind.CHECK_VALVE)] = -np.inf
    highest = np.where((kind == LinkKind.FCV) & ~np.isnan(setting), setting, np.inf)
    lowest[closed] = highest[closed] = 0
    one_way = np.broadcast_to(states.one_way, states.closed.shape)[links]
    lowest[one_way < 0], highest[one_way > 0] = -np.inf, np.inf

    for branch in np.flatnonzero(np.isin(kind, (LinkKind.PUMP, LinkKind.GPV, LinkKind.PBV))):
        only, link, value = np.array([branch]), int(links[branch]), setting[branch]
        if closed[branch]:
            continue
        if kind[branch] == LinkKind.GPV:
            terms.append(_loss_curve(only, network.curves[link]))
            quadratic[branch] = 0
        elif kind[branch] == LinkKind.PBV:
            if value > 0:
                terms.append(PressureBreak(only, setting[only], quadratic[only]))
                quadratic[branch] = 0
        elif link not in network.curves:
            horsepower = network.power_kw[links[only]] / KW_PER_HORSEPOWER
            terms.append(ConstantPower(only, 8.814 * FOOT * CUBIC_FOOT * horsepower * value**3))
            typical[branch] = horsepower[0]
        else:
            flows, lifts = network.curves[link]
            typical[branch] = value * flows.mean()
            if fitted := _power_curve(flows * value, lifts * value**2):
                offset[branch], resistance[branch], exponent[branch] = fitted
            else:
                terms.append(Polyline(only, flows * value, -lifts * value**2, odd=False))

    def join_outflows(for_links: Floats, for_outflows: Floats | float) -> Floats:
        return np.concatenate([for_links, np.broadcast_to(for_outflows, len(outflows.node))])

    with np.errstate(divide="ignore"):
        smoothing = np.minimum.reduce(
            [
                (_SMOOTHED_LOSS_M / resistance) ** (1 / np.maximum(exponent, 1)),
                np.sqrt(_SMOOTHED_LOSS_M / quadratic),
                np.full(len(links), 0.1),
            ]
        )
    lowest = join_outflows(lowest, 0.0)
    highest = join_outflows(highest, np.inf)
    bounded = np.flatnonzero(np.isfinite(lowest) | np.isfinite(highest))
    return HeadLoss(
        offset=join_outflows(offset, 0.0),
        linear=np.full(len(lowest), _LEAST_SLOPE),
        quadratic=join_outflows(quadratic, 0.0),
        resistance=join_outflows(resistance, outflows.coefficient ** (-1 / outflows.exponent)),
        exponent=join_outflows(exponent, 1 / outflows.exponent),
        smoothing=join_outflows(smoothing, 1e-3 * outflows.coefficient),
        terms=tuple(terms),
        bounded=bounded,
        lowest=lowest[bounded],
        highest=highest[bounded],
        typical_flow=join_outflows(typical * ~closed, outflows.coefficient * 10**outflows.exponent),
    )


def _friction(network: Network, links: Ints) -> tuple[Floats, Floats, list[LossTerm]]:
    """Return each link's resistance and exponent, or a term in their place."""
    pipes = np.flatnonzero(network.is_pipe[links])
    length, diameter = network.length[links[pipes]] / FOOT, network.diameter[links[pipes]] / FOOT
    roughness = network.roughness[links[pipes]]
    area = np.pi / 4 * diameter**2
    resistance, exponent = np.zeros(len(links)), np.full(len(links), 2.0)
    if network.formula == Formula.DARCY_WEISBACH:
        viscosity = network.viscosity * _WATER_VISCOSITY / FOOT**2
        term = DarcyWeisbach(
            pipes,
            resistance=length / (64.4 * diameter * area**2) * FOOT / CUBIC_FOOT**2,
            relative_roughness=roughness / 1000 / FOOT / diameter,
            reynolds_per_flow=diameter / (area * viscosity * CUBIC_FOOT),
        )
        return resistance, exponent, [term]
    if network.formula == Formula.HAZEN_WILLIAMS:
        exponent[pipes] = 1.852
        in_feet = 4.727 * length / (roughness**1.852 * diameter**4.871)
    else:
        in_feet = (roughness / (1.49 * area)) ** 2 * (diameter / 4) ** -1.333 * length
    resistance[pipes] = in_feet * FOOT / CUBIC_FOOT ** exponent[pipes]
    return resistance, exponent, []


def _minor_losses(network: Network, links: Ints, setting: Floats) -> Floats:
    kind, has_setting = network.link_kind[links], ~np.isnan(setting)
    coefficient = np.where((kind == LinkKind.TCV) & has_setting, setting, network.minor_loss[links])
    diameter = np.where(kind == LinkKind.PUMP, np.inf, network.diameter[links] / FOOT)
    in_feet: Floats = 0.02517 * coefficient / diameter**4
    for branch in np.flatnonzero((kind == LinkKind.POSITIONAL) & has_setting & (setting < 100)):
        opening, capacity = network.curves.get(int(links[branch]), np.empty((2, 0)))
        percent = np.interp(setting[branch], [0, *opening, 100], [0, *capacity, 100])
        if len(opening) and setting[branch] > opening[-1]:  # EPANET aims at (1, 1), not (100, 100)
            percent = 1 + (setting[branch] - 1) * (capacity[-1] - 1) / (opening[-1] - 1)
        in_feet[branch] = (
            min(in_feet[branch] / min(percent / 100, 1) ** 2, 1e8) if percent > 0 else 1e8
        )
    return in_feet * FOOT / CUBIC_FOOT**2


def _loss_curve(branch: Ints, curve: Floats) -> Polyline:
    """Start a general valve's curve from no loss at no flow, so that it has no jump there."""
    flows, losses = curve
    if len(flows) == 1:
        return Polyline(branch, np.array([0, flows[0]]), np.array([0, losses[0]]), odd=True)
    trickle = np.array([1e-3])
    first_loss = np.maximum(Polyline(branch, flows, losses, odd=True)(trickle)[0], 0)
    beyond = flows > trickle
    points = np.hstack([np.zeros((2, 1)), [trickle, first_loss], curve[:, beyond]])
    return Polyline(branch, points[0], points[1], odd=True)


def _power_curve(flows: Floats, lifts: Floats) -> tuple[float, float, float] | None:
    """Fit `loss = offset + resistance q^exponent` to a pump's curve, where EPANET would."""
    if len(flows) == 1:
        flows, lifts = flows * [0, 1, 2], lifts * [1.33334, 1, 0]
    if len(flows) != 3 or flows[0] != 0:
        return None
    drops = lifts[0] - lifts
    exponent = np.log(drops[2] / drops[1]) / np.log(flows[2] / flows[1])
    return -lifts[0], drops[1] / flows[1] ** exponent, exponent
