"""Each step's hydraulic data, from the conditions and EPANET's run of the tanks and controls."""

import numpy as np

from mpcd.arrays import Ints
from mpcd.model.boundary_conditions import boundary_conditions, junction_demands
from mpcd.model.epanet_scenario import point_draws
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.elements import (
    Regulators,
    Step,
    build_laws,
    build_regulators,
    build_step,
)
from mpcd.network.hydraulics.graph import HydraulicGraph
from mpcd.network.hydraulics.headloss import HeadLoss
from mpcd.network.network import LinkStates, Network
from mpcd.optimize.problem import Layout
from mpcd.records.conditions import Conditions


def pcv_branches(model: SiteModel) -> Ints:
    links = [model.fitted.link_index[prv] for prv in model.prvs]
    return np.searchsorted(model.graph.links, links)


def build_layout(model: SiteModel) -> Layout:
    links = model.graph.links
    pipes = np.flatnonzero(model.fitted.is_pipe[links])
    return Layout(
        model.graph,
        model.elevation_m,
        pcvs=pcv_branches(model),
        droop=model.droop_m,
        flush_nodes=np.array([model.junction_index[v.node] for v in model.site.afv], dtype=np.intp),
        pipes=pipes,
        flow_at_1_m_s=model.fitted.flow_at_1_m_s[links[pipes]],
        watch_speeds=model.site.limits.max_velocity_m_s is not None,
    )


def build_steps(
    model: SiteModel, conditions: Conditions, count: int, trajectory: EpanetResults | None
) -> tuple[Step, ...]:
    """`trajectory` gives tank levels and link states, and is needed if the model has either."""
    network, graph, pcvs = model.fitted, model.graph, pcv_branches(model)
    load = boundary_conditions(model, conditions, count)
    demands = np.zeros((count, len(graph.junctions)))
    demands[:, : len(model.supplied)] = junction_demands(model, load)[:, model.supplied]
    for node, flows in point_draws(model, conditions, None, count).items():
        demands[:, model.junction_index[node]] += flows
    heads = trajectory.fixed_heads if trajectory else load.fixed_heads

    built: dict[bytes, tuple[HeadLoss, Regulators]] = {}
    steps = []
    for k in range(count):
        states = network.initial
        if trajectory and trajectory.states:
            states = _fitted_states(network, graph, pcvs, trajectory.states[k])
        key = states.closed.tobytes() + states.setting.tobytes()
        if key not in built:
            built[key] = (
                build_laws(network, graph, states, pcvs),
                build_regulators(network, graph, states, pcvs),
            )
        steps.append(build_step(network, graph, *built[key], demands[k], heads[k]))
    return tuple(steps)


def _fitted_states(
    network: Network, graph: HydraulicGraph, pcvs: Ints, ran: LinkStates
) -> LinkStates:
    """Take a run's states, except for our valves and links whose controls are set aside."""
    closed, setting = network.initial.closed.copy(), network.initial.setting.copy()
    count = len(ran.closed)
    closed[:count] = ran.closed
    setting[:count] = np.where(network.switched[:count], ran.setting, setting[:count])
    closed[graph.links[pcvs]] = False
    return LinkStates(closed, setting)
