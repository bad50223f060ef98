"""An EPANET project that runs one horizon: its conditions, and a schedule or no control."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.boundary_conditions import (
    BoundaryConditions,
    boundary_conditions,
    demand_factors,
    demand_kinds,
    pattern_factors,
)
from mpcd.model.equipment.links import fit_limiters, metered_valves
from mpcd.model.shut_links import cut_off
from mpcd.model.site_model import SiteModel, fit_pcvs, open_as_it_stands
from mpcd.network.codes import Count, Link, LinkKind, Node, Option, Time
from mpcd.network.demands import DAY_S
from mpcd.network.epanet.edit import (
    advance_timers,
    fit_prv,
    lower_settings,
    obey_rules_from_the_start,
    set_aside_controls,
    set_at,
    set_level,
)
from mpcd.network.epanet.toolkit import Project
from mpcd.network.network import Network
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule

# EPANET holds a tank's inflow through a hydraulic step, so a long one misplaces what the tank does.
_TANK_STEP_S = 300


@contextmanager
def open_scenario(
    model: SiteModel, conditions: Conditions, schedule: Schedule | None, steps: int
) -> Iterator[Project]:
    load = boundary_conditions(model, conditions, steps)
    with open_as_it_stands(model.site, model.inp) as project:
        project.call("setoption", Option.EMITTER_BACKFLOW, 0.0)  # a leak is no supply
        periods = _set_times(project, model, load)
        _set_resistances(project, model)
        _set_demands(project, model, load, periods)
        _set_boundaries(project, model, conditions, load, periods)
        for node, flows in point_draws(model, conditions, schedule, steps).items():
            pattern = _add_pattern(project, np.repeat(flows, periods))
            base = 1 / project.number("getoption", Option.DEMAND_MULTIPLIER)
            index, name = (
                project.integer("getnodeindex", node),
                project.name("getpatternid", pattern),
            )
            project.call("adddemand", index, base, name, "flushing")
        if schedule:
            prvs, _ = fit_pcvs(model.site, project)
            for valve, prv, droop in zip(model.site.pcv, prvs, model.droop_m, strict=True):
                link = project.integer("getlinkindex", prv)
                setpoints = np.array(schedule.pressure_m[valve.link]) - droop
                # Each control makes EPANET find the valve's state anew, so none repeats the last.
                for step in np.flatnonzero(np.diff(setpoints, prepend=np.inf)).tolist():
                    set_at(project, link, float(setpoints[step]), step * schedule.step_s)
        else:
            _hand_back(project, model, conditions)
        fit_limiters(project, metered_valves(model.site))
        if load.model_s[0]:
            obey_rules_from_the_start(project)
        yield project


@contextmanager
def at_own_demand(project: Project) -> Iterator[None]:
    """Give zones that have a profile their steps' own demand, which their patterns hold too."""
    project.call("settimeparam", Time.PATTERN_START, project.seconds("gettimeparam", Time.DURATION))
    yield
    project.call("settimeparam", Time.PATTERN_START, 0)


def point_draws(
    model: SiteModel, conditions: Conditions, schedule: Schedule | None, steps: int
) -> dict[str, Floats]:
    """Return what AFVs and bursts draw, by junction. A disabled AFV stays as it is."""
    flows = {}
    for node in (valve.node for valve in model.site.afv):
        if node in conditions.disabled_afvs:
            flows[node] = np.full(steps, conditions.flow_in_force_l_s.get(node, 0.0), dtype=float)
        elif schedule:
            flows[node] = np.array(schedule.flow_l_s[node], dtype=float)
    for node, draw in conditions.draw_l_s.items():
        flows[node] = flows.get(node, 0.0) + np.array(draw[:steps], dtype=float)
    supplied = ~cut_off(model, conditions, steps)
    flows = {node: draw * supplied[:, model.junction_index[node]] for node, draw in flows.items()}
    return {node: draw for node, draw in flows.items() if draw.any()}


def network_of(model: SiteModel, conditions: Conditions, schedule: Schedule | None) -> Network:
    """Return the network whose nodes and links the scenario's project has."""
    is_fitted = schedule or _held_m(conditions) or metered_valves(model.site)
    return model.fitted if is_fitted else model.network


def _held_m(conditions: Conditions) -> dict[str, float]:
    in_force = conditions.setpoint_in_force_m
    return {link: in_force[link] for link in conditions.disabled_pcvs if link in in_force}


def _hand_back(project: Project, model: SiteModel, conditions: Conditions) -> None:
    """Leave the PCVs as the model has them, but for their droop and those that are disabled."""
    held = _held_m(conditions)
    set_aside_controls(project, held)
    is_fitted = network_of(model, conditions, None) is model.fitted
    for valve, droop in zip(model.site.pcv, model.droop_m.tolist(), strict=True):
        is_prv = model.network.link_kind[model.network.link_index[valve.link]] == LinkKind.PRV
        if not (is_prv or is_fitted):
            continue
        prv = project.integer("getlinkindex", fit_prv(project, valve.link, valve.outlet))
        if valve.link in held:
            project.call("setlinkvalue", prv, Link.INITIAL_SETTING, float(held[valve.link] - droop))
        elif not is_prv:
            project.call("setlinkvalue", prv, Link.INITIAL_STATUS, 1.0)
        elif droop:
            lower_settings(project, prv, droop)


def _set_times(project: Project, model: SiteModel, load: BoundaryConditions) -> int:
    """Make the horizon's start the project's time zero, and return the periods in a step."""
    step_s, patterns, start_s = model.site.horizon.step_s, model.patterns, int(load.model_s[0])
    period_s = hydraulic_s = _period_s(model, load)
    if model.has_tanks_or_controls:
        hydraulic_s = min(period_s, project.seconds("gettimeparam", Time.HYDRAULIC_STEP))
    report_s = math.gcd(step_s, _TANK_STEP_S) if model.tanks else step_s
    if start_s:
        days = max(project.seconds("gettimeparam", Time.DURATION) // DAY_S, 1)
        advance_timers(project, start_s, days * DAY_S)
    for code, seconds in (
        (Time.DURATION, len(load.model_s) * step_s),
        (Time.PATTERN_START, 0),
        (Time.PATTERN_STEP, period_s),
        (Time.REPORT_START, 0),
        (Time.REPORT_STEP, report_s),
        (Time.HYDRAULIC_STEP, min(hydraulic_s, report_s)),
        (Time.START_CLOCK, (patterns.clock_s + start_s) % DAY_S),
    ):
        project.call("settimeparam", code, seconds)
    return step_s // period_s


def _period_s(model: SiteModel, load: BoundaryConditions) -> int:
    """Return the longest part of a step through which every pattern and profile is constant."""
    step_s, patterns = model.site.horizon.step_s, model.patterns
    offset_s = (patterns.start_s + int(load.model_s[0])) // 60 * 60
    seconds = np.arange(0, len(load.model_s) * step_s, math.gcd(step_s, patterns.step_s, offset_s))
    changes = np.diff(pattern_factors(model, load, seconds), axis=0).any(axis=1)
    parts_s = (step_s // ratios.shape[1] for ratios in load.profiles.values())
    return math.gcd(step_s, *seconds[1:][changes].tolist(), *parts_s)


def _set_resistances(project: Project, model: SiteModel) -> None:
    """Give pipes the lengths that stand for their corrected resistances, and keep their leakage."""
    network, corrected = model.network, model.fitted.length[: len(model.links)]
    for link in np.flatnonzero(corrected != network.length).tolist():
        project.call("setlinkvalue", link + 1, Link.LENGTH, corrected[link])
        for code, leak in (
            (Link.LEAK_AREA, network.leak_area),
            (Link.LEAK_EXPANSION, network.leak_expansion),
        ):
            if leak[link]:
                project.call(
                    "setlinkvalue",
                    link + 1,
                    code,
                    leak[link] * network.length[link] / corrected[link],
                )


def _set_demands(
    project: Project, model: SiteModel, load: BoundaryConditions, periods: int
) -> None:
    seconds = np.arange(len(load.model_s) * periods) * (model.site.horizon.step_s // periods)
    factors = pattern_factors(model, load, seconds)
    for pattern in project.indexes(Count.PATTERNS):
        project.call("setpattern", pattern, factors[:, pattern].copy(), len(factors))

    demands = model.demands
    kinds, kind = demand_kinds(load, demands.pattern)
    scaled = demand_factors(model, load, kinds, seconds)
    own = np.repeat(demand_factors(model, load, kinds, None), periods, axis=0)
    for k, (pattern, zone) in enumerate(kinds):
        series = scaled[:, k]
        if zone in load.profiles:  # the second half lies past the horizon, for `at_own_demand`
            series = np.append(series, own[:, k])
        entries = np.flatnonzero(kind == k)
        if zone not in load.profiles and np.abs(series - factors[:, pattern]).max() < 1e-12:
            entries = entries[load.cut_off[:, demands.junction[entries]].any(axis=0)]
        added: dict[bytes, int] = {}
        for junction, category in zip(
            demands.junction[entries].tolist(), demands.category[entries].tolist(), strict=True
        ):
            dry = load.cut_off[:, junction]
            if (key := dry.tobytes()) not in added:
                supplied = np.resize(np.repeat(~dry, periods), len(series))
                added[key] = _add_pattern(project, series * supplied)
            project.call("setdemandpattern", junction + 1, category, added[key])
    # EPANET would draw a cut-off junction's demand through the closed links.
    for entry in np.flatnonzero(~np.isin(demands.junction, model.supplied)):
        project.call("setbasedemand", demands.junction[entry] + 1, demands.category[entry], 0.0)


def _set_boundaries(
    project: Project,
    model: SiteModel,
    conditions: Conditions,
    load: BoundaryConditions,
    periods: int,
) -> None:
    network = model.network
    for name in conditions.source_head_m:
        node = network.node_index[name]
        heads = np.repeat(load.fixed_heads[:, node - network.junction_count], periods)
        project.call("setnodevalue", node + 1, Node.ELEVATION, 1.0)
        project.call("setnodevalue", node + 1, Node.PATTERN, float(_add_pattern(project, heads)))
    for name in model.tanks:
        if name in conditions.tank_level_m:
            set_level(project, network.node_index[name] + 1, conditions.tank_level_m[name])
    for link in np.flatnonzero(network.switched):
        is_open = conditions.link_open.get(network.link_ids[link])
        if is_open is not None and is_open == network.initial.closed[link]:
            project.call("setlinkvalue", link + 1, Link.INITIAL_STATUS, float(is_open))
            if is_open and network.link_kind[link] == LinkKind.PUMP:
                speed = float(network.initial.setting[link]) or 1.0
                project.call("setlinkvalue", link + 1, Link.INITIAL_SETTING, speed)
    for one in model.equipment:
        state = conditions.equipment.get(one.link)
        if state and state.is_open and state.setting is not None and one.has_setting:
            project.call("setlinkvalue", one.index + 1, Link.INITIAL_SETTING, float(state.setting))


def _add_pattern(project: Project, factors: Floats) -> int:
    index = len(project.indexes(Count.PATTERNS)) + 1
    project.call("addpattern", f"mpcd~{index}")
    project.call("setpattern", index, np.ascontiguousarray(factors, dtype=float), len(factors))
    return index
