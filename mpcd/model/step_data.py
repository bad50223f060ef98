"""Each step's hydraulic data, from the conditions and EPANET's run of the tanks and controls."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.model.boundary_conditions import BoundaryConditions, boundary_conditions, junction_demands
from mpcd.model.epanet_scenario import point_draws
from mpcd.model.extremes import HydraulicEvent
from mpcd.model.shut_links import shut_links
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
from mpcd.network.hydraulics.skeleton import Skeleton, build_skeleton
from mpcd.network.network import LinkStates
from mpcd.optimize.problem import Layout, StepEvent
from mpcd.records.conditions import Conditions


def pcv_branches(model: SiteModel) -> Ints:
    links = [model.fitted.link_index[prv] for prv in model.prvs]
    return np.searchsorted(model.graph.links, links)


def build_layout(model: SiteModel) -> Layout:
    links = model.graph.links
    pipes = np.flatnonzero(model.fitted.is_pipe[links])
    flush_nodes = tuple(model.junction_index[valve.node] for valve in model.site.afv)
    return Layout(
        model.graph,
        _skeleton(model.graph, flush_nodes),
        model.elevation_m,
        pcvs=pcv_branches(model),
        droop=model.droop_m,
        flush_nodes=np.array(flush_nodes, dtype=np.intp),
        pipes=pipes,
        flow_at_1_m_s=model.fitted.flow_at_1_m_s[links[pipes]],
        watch_speeds=model.site.limits.max_velocity_m_s is not None,
    )


@lru_cache(4)  # corrected models share their graph
def _skeleton(graph: HydraulicGraph, flush_nodes: tuple[int, ...]) -> Skeleton:
    return build_skeleton(graph, graph.plain, np.array(flush_nodes, dtype=np.intp))


def build_steps(
    model: SiteModel, conditions: Conditions, count: int, trajectory: EpanetResults | None
) -> tuple[Step, ...]:
    """`trajectory` gives tank levels and link states, and is needed if the model has either."""
    load = boundary_conditions(model, conditions, count)
    heads = trajectory.fixed_heads if trajectory else load.fixed_heads
    states = trajectory.states if trajectory and trajectory.states else [None] * count
    demands = _demands(model, conditions, load, None)
    return _steady_states(model, demands, list(heads), states, shut_links(model, conditions, count))


def build_events(
    model: SiteModel, conditions: Conditions, count: int, events: Sequence[HydraulicEvent]
) -> tuple[StepEvent, ...]:
    """Return the hydraulic data at events within the steps."""
    if not events:
        return ()
    seconds = np.array([event.seconds for event in events])
    steps = seconds // model.site.horizon.step_s
    hydraulics = _steady_states(
        model,
        _demands(model, conditions, boundary_conditions(model, conditions, count), seconds),
        [event.fixed_heads for event in events],
        [event.states for event in events],
        shut_links(model, conditions, count)[steps],
    )
    shares = seconds / model.site.horizon.step_s - steps
    return tuple(map(StepEvent, steps.tolist(), hydraulics, shares.tolist()))


def _demands(
    model: SiteModel, conditions: Conditions, load: BoundaryConditions, seconds: Ints | None
) -> Floats:
    """Return the demand at each of the graph's nodes, in each step or at these times."""
    count = len(load.model_s)
    steps = np.arange(count) if seconds is None else seconds // model.site.horizon.step_s
    demands = np.zeros((len(steps), len(model.graph.junctions)))
    demands[:, : len(model.supplied)] = junction_demands(model, load, seconds)[:, model.supplied]
    for node, flows in point_draws(model, conditions, None, count).items():
        demands[:, model.junction_index[node]] += flows[steps]
    return demands


def _steady_states(
    model: SiteModel,
    demands: Floats,
    fixed_heads: Sequence[Floats],
    link_states: Sequence[LinkStates | None],
    shut: Bools,
) -> tuple[Step, ...]:
    network, graph, pcvs = model.fitted, model.graph, pcv_branches(model)
    built: dict[bytes, tuple[HeadLoss, Regulators]] = {}
    steps = []
    for demand, heads, ran, held in zip(demands, fixed_heads, link_states, shut, strict=False):
        states = fitted_states(model, ran) if ran else network.initial
        one_way = np.zeros(len(held))
        if ran:
            one_way[: len(ran.closed)] = ran.one_way
        states = LinkStates(states.closed | held, states.setting, one_way * ~held)
        key = states.closed.tobytes() + states.setting.tobytes() + one_way[~held].tobytes()
        if key not in built:
            built[key] = (
                build_laws(network, graph, states, pcvs),
                build_regulators(network, graph, states, pcvs),
            )
        steps.append(build_step(network, graph, *built[key], demand, heads))
    return tuple(steps)


def fitted_states(model: SiteModel, ran: LinkStates) -> LinkStates:
    """Take a run's states, except for our valves and links whose controls are set aside."""
    network, count = model.fitted, len(ran.closed)
    closed, setting = network.initial.closed.copy(), network.initial.setting.copy()
    moved = network.switched.copy()
    moved[model.equipment_links] = True
    closed[:count] = ran.closed
    setting[:count] = np.where(moved[:count], ran.setting, setting[:count])
    closed[model.graph.links[pcv_branches(model)]] = False
    return LinkStates(closed, setting)
