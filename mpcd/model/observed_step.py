"""The hydraulic data of an observed moment: its heads, levels, equipment and announced works."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.boundary_conditions import boundary_conditions, junction_demands
from mpcd.model.shut_links import observed_links
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel, TankLevels
from mpcd.model.step_data import fitted_states, pcv_branches
from mpcd.network.codes import LinkKind
from mpcd.network.hydraulics.elements import (
    Regulators,
    Step,
    build_laws,
    build_regulators,
    build_step,
)
from mpcd.network.hydraulics.headloss import HeadLoss
from mpcd.network.network import LinkStates
from mpcd.records.conditions import Conditions, Observation

_REMEMBERED_STEPS = 128  # more than a day of 15-minute steps
_REMEMBERED_STATES = 16
_AT_ITS_LIMIT_M = 0.01  # a tank this near to full or empty has shut its links one way
_ONE_WAY = (LinkKind.CHECK_VALVE, LinkKind.PUMP, LinkKind.PRV, LinkKind.PSV, LinkKind.FCV)


@dataclass(frozen=True, eq=False)
class ObservedStep:
    """Arrays are by node of the graph."""

    model: SiteModel
    laws: HeadLoss
    regulators: Regulators
    fixed_heads: Floats
    shares: Floats
    """How each zone's demand is spread, as [zone, node]. The share of a dry node is not drawn."""
    fixed_demand: Floats
    """What no zone's demand covers: announced draws, inflows, and junctions in no zone."""
    dry: Bools
    """The nodes that shut links and stopped pumps leave with no supply."""

    def demand(self, zone_demand_l_s: Floats) -> Floats:
        return self.fixed_demand + zone_demand_l_s @ self.shares

    def step(self, demand: Floats) -> Step:
        network, graph, drawn = self.model.fitted, self.model.graph, demand * ~self.dry
        return build_step(network, graph, self.laws, self.regulators, drawn, self.fixed_heads)


def observed_step(
    model: SiteModel, seen: Observation, uncorrected: SiteModel | None = None
) -> ObservedStep:
    """EPANET runs only if the model moves some link whose state the observation does not give.

    Give the model that a corrected one was made from, and they share what is remembered.
    """
    plain, network = uncorrected or model, model.network
    shares, fixed_demand, heads = _as_modelled(plain, seen.time)
    heads, fixed_demand = heads - plain.head_error_m, fixed_demand.copy()
    for source, head in seen.source_head_m.items():
        heads[network.node_index[source] - network.junction_count] = head
    for tank, initial_m in zip(model.tanks, model.tank_levels.initial_m, strict=True):
        node = network.node_index[tank]
        level = seen.tank_level_m.get(tank, initial_m)
        heads[node - network.junction_count] = network.elevation[node] + level
    heads += model.head_error_m
    for junction in seen.draw_l_s.keys() & model.junction_index.keys():
        fixed_demand[model.junction_index[junction]] += seen.draw_l_s[junction]

    unread, states = _unread_links(plain, seen), model.fitted.initial
    if unread.any():
        states = _by_controls(plain, seen)
    closed, setting = states.closed.copy(), states.setting.copy()
    held, cut_off = observed_links(plain, seen)
    for link, one in held.items():
        if one.closed or closed[link] or not unread[link]:
            closed[link], setting[link] = one.closed, one.setting
    dry = np.zeros(len(fixed_demand), dtype=bool)
    dry[: len(cut_off)] = cut_off
    laws, regulators = _laws(model, _with_tank_limits(model, seen, closed, setting))
    return ObservedStep(model, laws, regulators, heads, shares * ~dry, fixed_demand * ~dry, dry)


def zone_shares(model: SiteModel, junction_demand: Floats) -> Floats:
    """Return how each zone's demand is spread over the graph's nodes, as [zone, node]."""
    shares = np.zeros((len(model.zones), len(model.graph.junctions)))
    for row, members in zip(shares, model.zones.values(), strict=True):
        drawn = np.maximum(junction_demand[model.supplied[members]], 0)
        weights = drawn if drawn.any() else model.azp_weights[members] + 1e-12
        row[members] = weights / weights.sum()
    return shares


def spread_of_demand(model: SiteModel, time: datetime) -> tuple[Floats, Floats]:
    """Return the zones' shares at a time, and the model's demand outside them."""
    return _as_modelled(model, time)[:2]


@lru_cache(_REMEMBERED_STEPS)
def _as_modelled(model: SiteModel, time: datetime) -> tuple[Floats, Floats, Floats]:
    """Return the zones' shares, the demand outside them, and the fixed heads."""
    load = boundary_conditions(model, Conditions(time), 1)
    modelled = junction_demands(model, load)[0]
    fixed = np.zeros(len(model.graph.junctions))
    fixed[: len(model.supplied)] = modelled[model.supplied]
    for members in model.zones.values():
        fixed[members] = np.minimum(fixed[members], 0)
    return zone_shares(model, modelled), fixed, load.fixed_heads[0]


def _unread_links(model: SiteModel, seen: Observation) -> Bools:
    """Mark the links that the model moves, and whose state or setting is not observed."""
    unread = model.fitted.switched.copy()
    for one in model.equipment:
        if one.controls and (state := seen.equipment.get(one.link)):
            is_told = not state.is_open or (state.setting, state.flow_l_s) != (None, None)
            unread[one.index] = one.controls.change_its_setting and not is_told
    return unread


def _find_one_way_links(model: SiteModel, seen: Observation) -> Floats:
    """Return the sign of the only flow that each link at a full or an empty tank can pass."""
    tanks, network = model.tank_levels, model.fitted
    levels = np.array([seen.tank_level_m.get(tank, np.nan) for tank in model.tanks])
    is_full = (levels > tanks.empty_m + tanks.depth_m - _AT_ITS_LIMIT_M) & ~tanks.overflows
    is_empty = levels < tanks.empty_m + _AT_ITS_LIMIT_M
    outwards = np.zeros(len(network.node_ids))
    outwards[[network.node_index[tank] for tank in model.tanks]] = 1.0 * is_full - is_empty
    return np.asarray(np.sign(outwards[network.link_ends] @ (1, -1)))


def _with_tank_limits(
    model: SiteModel, seen: Observation, closed: Bools, setting: Floats
) -> LinkStates:
    """A full tank takes no water, and an empty one gives none. The heads say which way it runs."""
    one_way, kind = _find_one_way_links(model, seen) * ~closed, model.fitted.link_kind
    one_way[np.isin(kind, _ONE_WAY) & (one_way > 0)] = 0  # it runs that way in any case
    return LinkStates(closed | (one_way != 0), setting, one_way * ~np.isin(kind, _ONE_WAY))


def _by_controls(model: SiteModel, seen: Observation) -> LinkStates:
    levels = tuple(
        (tank, _rough_level_m(model.tank_levels, k, seen.tank_level_m[tank]))
        for k, tank in enumerate(model.tanks)
        if tank in seen.tank_level_m
    )
    link_open = seen.link_open | {link: state.is_open for link, state in seen.equipment.items()}
    return _one_step(model, seen.time, levels, tuple(link_open.items()))


def _rough_level_m(tanks: TankLevels, tank: int, level_m: float) -> float:
    """Round it, so that runs can be remembered, but not past a switching level or onto a limit."""
    rough_m, empty_m = round(level_m, 1), tanks.empty_m[tank]
    switches_m = np.append(tanks.switch_m[tank], tanks.rule_m[tank])
    if (np.sign(rough_m - switches_m) != np.sign(level_m - switches_m)).any():
        rough_m = level_m
    full_m = empty_m + tanks.depth_m[tank]
    return float(np.clip(rough_m, empty_m + _AT_ITS_LIMIT_M, full_m - _AT_ITS_LIMIT_M))


@lru_cache(_REMEMBERED_STEPS)
def _one_step(
    model: SiteModel,
    time: datetime,
    levels: tuple[tuple[str, float], ...],
    link_open: tuple[tuple[str, bool], ...],
) -> LinkStates:
    conditions = Conditions(time, tank_level_m=dict(levels), link_open=dict(link_open))
    return fitted_states(model, simulate(model, conditions, None, 1).states[0])


def _laws(model: SiteModel, states: LinkStates) -> tuple[HeadLoss, Regulators]:
    """Limiters change with every reading, so only the rest is remembered.

    A flow that was measured is a fact, even if the model's heads are too far off to drive it. So a
    limiter may also lift its flow, by as much as a head can plausibly be wrong.
    """
    limiters = np.array([link for one in model.equipment for link in one.limiters or ()], np.intp)
    setting, unlimited = states.setting, states.setting.copy()
    unlimited[limiters] = 0
    parts = (np.asarray(part).tobytes() for part in (states.closed, unlimited, states.one_way))
    laws, regulators = _remembered_laws(model, *parts)
    if len(limiters):
        limiters = limiters[np.isin(limiters, model.graph.links)]
        limits, branches = setting[limiters], np.searchsorted(model.graph.links, limiters)
        highest, offset = laws.highest.copy(), laws.offset.copy()
        highest[np.searchsorted(laws.bounded, branches)] = np.nan_to_num(limits, nan=np.inf)
        offset[branches[limits > 0]] = -model.site.feedback.max_offset_m
        laws = replace(laws, highest=highest, offset=offset)
    return laws, regulators


@lru_cache(_REMEMBERED_STATES)
def _remembered_laws(
    model: SiteModel, closed: bytes, setting: bytes, one_way: bytes
) -> tuple[HeadLoss, Regulators]:
    states = LinkStates(
        np.frombuffer(closed, dtype=bool), np.frombuffer(setting), np.frombuffer(one_way)
    )
    parts = model.fitted, model.graph, states, pcv_branches(model)
    return build_laws(*parts), build_regulators(*parts)
