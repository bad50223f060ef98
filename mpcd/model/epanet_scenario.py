"""An EPANET project that runs one horizon: its conditions, and a schedule or no control."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.boundary_conditions import BoundaryConditions, boundary_conditions
from mpcd.model.site_model import SiteModel, fit_pcvs, open_as_it_stands
from mpcd.network.codes import Count, Link, LinkKind, Node, Option, Time
from mpcd.network.demands import DAY_S
from mpcd.network.epanet.edit import advance_timers, obey_rules_from_the_start, set_at
from mpcd.network.epanet.toolkit import Project
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule


@contextmanager
def open_scenario(
    model: SiteModel, conditions: Conditions, schedule: Schedule | None, steps: int
) -> Iterator[Project]:
    load = boundary_conditions(model, conditions, steps)
    with open_as_it_stands(model.site, model.inp) as project:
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
                for step, setpoint in enumerate(schedule.pressure_m[valve.link]):
                    set_at(project, link, float(setpoint - droop), step * schedule.step_s)
        if load.model_s[0]:
            obey_rules_from_the_start(project)
        yield project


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
    return {node: series for node, series in flows.items() if series.any()}


def _set_times(project: Project, model: SiteModel, load: BoundaryConditions) -> int:
    """Make the horizon's start the project's time zero, and return the periods in a step."""
    step_s, patterns, start_s = model.site.horizon.step_s, model.patterns, int(load.model_s[0])
    period_s = hydraulic_s = step_s
    if model.has_tanks_or_controls:  # what happens within a step then matters to the next
        period_s = math.gcd(step_s, patterns.step_s, (patterns.start_s + start_s) // 60 * 60)
        hydraulic_s = min(period_s, project.seconds("gettimeparam", Time.HYDRAULIC_STEP))
    if start_s:
        days = max(project.seconds("gettimeparam", Time.DURATION) // DAY_S, 1)
        advance_timers(project, start_s, days * DAY_S)
    for code, seconds in (
        (Time.DURATION, len(load.model_s) * step_s),
        (Time.PATTERN_START, 0),
        (Time.PATTERN_STEP, period_s),
        (Time.REPORT_START, 0),
        (Time.REPORT_STEP, step_s),
        (Time.HYDRAULIC_STEP, hydraulic_s),
        (Time.START_CLOCK, (patterns.clock_s + start_s) % DAY_S),
    ):
        project.call("settimeparam", code, seconds)
    return step_s // period_s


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
    within_step = np.arange(periods) * (model.site.horizon.step_s // periods)
    factors = model.patterns.at((load.model_s[:, None] + within_step).ravel())
    for pattern in project.indexes(Count.PATTERNS):
        project.call("setpattern", pattern, factors[:, pattern].copy(), len(factors))

    demands, zone_of = model.demands, load.zone_of_demand
    is_scaled = np.abs(load.zone_scale - 1).max(axis=0) > 1e-12
    scaled_patterns: dict[tuple[int, int], int] = {}
    for k in np.flatnonzero(is_scaled[zone_of]):
        pattern, zone = key = demands.pattern[k], zone_of[k]
        if key not in scaled_patterns:
            scaled = factors[:, pattern] * np.repeat(load.zone_scale[:, zone], periods)
            scaled_patterns[key] = _add_pattern(project, scaled)
        place = (demands.junction[k] + 1, demands.category[k])
        project.call("setdemandpattern", *place, scaled_patterns[key])
    # EPANET would draw a cut-off junction's demand through the closed links.
    for k in np.flatnonzero(~np.isin(demands.junction, model.supplied)):
        project.call("setbasedemand", demands.junction[k] + 1, demands.category[k], 0.0)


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
            node = network.node_index[name] + 1
            low, high = (
                project.number("getnodevalue", node, c) for c in (Node.MIN_LEVEL, Node.MAX_LEVEL)
            )
            level = np.clip(conditions.tank_level_m[name], low + 1e-9, high - 1e-9)
            project.call("setnodevalue", node, Node.LEVEL, float(level))
    for link in np.flatnonzero(network.switched):
        is_open = conditions.link_open.get(network.link_ids[link])
        if is_open is not None and is_open == network.initial.closed[link]:
            project.call("setlinkvalue", link + 1, Link.INITIAL_STATUS, float(is_open))
            if is_open and network.link_kind[link] == LinkKind.PUMP:
                speed = float(network.initial.setting[link]) or 1.0
                project.call("setlinkvalue", link + 1, Link.INITIAL_SETTING, speed)


def _add_pattern(project: Project, factors: Floats) -> int:
    index = len(project.indexes(Count.PATTERNS)) + 1
    project.call("addpattern", f"mpcd~{index}")
    project.call("setpattern", index, np.ascontiguousarray(factors, dtype=float), len(factors))
    return index
