"""Screen every possible fault by its first-order effect, and propose the few that could fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.feedback.diagnosis.fit import (
    UNKNOWN_SIZE,
    Hypothesis,
    ReadingFit,
    ReadingSet,
    squared_length,
)
from mpcd.network.hydraulics.newton import State
from mpcd.records.field import Suspect, SuspectKind

WORTH_A_LOOK = 9.0
"""The least that a candidate must explain to first order, in squared standard errors."""
NEARLY_AS_GOOD = 4.0
"""In squared standard errors: no reading tells apart two faults whose fits differ by less."""

_DROOP_ERROR_M = 5.0  # a valve that falls much further short has failed in some other way
_STUCK_ERROR_M = 10.0
_SHORTFALLS_TRIED_M = (1, 2, 3, 4, 5, 6.5, 8, 10, 12, 14, 17, 20, 25, 30)
_PIPES_TRIED = 12  # for each of the two rankings
_PIPES_FITTED = 2
_ALTERNATIVES = 3
_ALTERNATIVES_TRIED = 16
_WILD_M = 1e3  # a lower head means that a closure would cut customers off


@dataclass(frozen=True, eq=False)
class Screening:
    """For each of some directions in the readings: the best size, and what that explains."""

    size: Floats
    gain: Floats


def candidates(readings: ReadingSet, base: ReadingFit) -> Iterator[Hypothesis]:
    """Propose one more suspect, besides those of `base`."""
    taken = {suspect.key for suspect in base.suspects}
    proposals = [*_sensors(readings, base), *_valves(readings, base), *_closures(readings, base)]
    for hypothesis in (*proposals, *_bursts(readings, base)):
        suspect = hypothesis.suspect
        on_its_valve = {("valve_droop", suspect.element), ("valve_stuck", suspect.element)}
        if not taken & (on_its_valve if suspect.key in on_its_valve else {suspect.key}):
            yield hypothesis


def _screen(readings: ReadingSet, base: ReadingFit, directions: Floats) -> Screening:
    present = readings.present
    weighted = np.linalg.solve(base.covariance[np.ix_(present, present)], directions[present])
    strength = (weighted * directions[present]).sum(axis=0) + 1e-12
    size = base.surprise[present] @ weighted / strength
    return Screening(size, size**2 * strength)


def _new(readings: ReadingSet, kind: SuspectKind, element: str, size: float) -> Suspect:
    return Suspect(kind, element, size, readings.network.seen.instant)


def _sensors(readings: ReadingSet, base: ReadingFit) -> Iterator[Hypothesis]:
    site = readings.network.sensors.model.site
    names: list[tuple[SuspectKind, str]] = [("logger", one.junction) for one in site.logger]
    names += [("meter", one.link) for one in site.meter]
    found = _screen(readings, base, np.eye(len(names)))
    for k in np.argsort(-found.gain)[:2]:
        if found.gain[k] > WORTH_A_LOOK:
            kind, element = names[k]
            yield Hypothesis(_new(readings, kind, element, float(found.size[k])), UNKNOWN_SIZE)


def _valves(readings: ReadingSet, base: ReadingFit) -> Iterator[Hypothesis]:
    seen, found = readings.network.seen, _screen(readings, base, base.response.by_setpoint)
    for k, valve in enumerate(readings.network.sensors.model.site.pcv):
        setpoint = seen.setpoint_m[valve.link]
        if found.gain[k] > WORTH_A_LOOK:
            stuck = _new(readings, "valve_stuck", valve.link, setpoint)
            delivered = _delivered_m(readings, base, stuck, float(np.sign(found.size[k])))
            yield Hypothesis(stuck, _STUCK_ERROR_M, delivered)
            if delivered < setpoint:
                droop = _new(readings, "valve_droop", valve.link, 0.0)
                yield Hypothesis(droop, _DROOP_ERROR_M, setpoint - delivered)


def _delivered_m(readings: ReadingSet, base: ReadingFit, stuck: Suspect, sign: float) -> float:
    """Try pressures ever further from the setpoint. First order fails once a valve shuts."""
    costs: dict[float, float] = {}
    state = base.solved.state
    for delivered in np.maximum(stuck.size + sign * np.array(_SHORTFALLS_TRIED_M), 0).tolist():
        suspects = (*base.suspects, replace(stuck, size=delivered))
        state = readings.network.solve(base.demand_l_s, suspects, state).state
        costs[delivered] = _cost_at(readings, base, state)
        if costs[delivered] > min(costs.values()):
            break
    return min(costs, key=lambda delivered: round(costs[delivered], 1))


def _cost_at(readings: ReadingSet, base: ReadingFit, state: State) -> float:
    change = readings.network.sensors.read(state) - base.response.predicted
    return squared_length(base.surprise - change, base.covariance, readings.present)


def _bursts(readings: ReadingSet, base: ReadingFit) -> Iterator[Hypothesis]:
    network, rates = readings.network, base.response.by_node_demand
    model, with_burst = network.sensors.model, {s.zone for s in base.suspects if s.kind == "burst"}
    spread, located = (
        _screen(readings, base, rates @ network.shares.T),
        _screen(readings, base, rates),
    )
    for k, (zone, members) in enumerate(model.zones.items()):
        if zone in with_burst or not len(members):
            continue
        if spread.size[k] > 0 and spread.gain[k] > WORTH_A_LOOK and not readings.is_learning[k]:
            yield Hypothesis(replace(_new(readings, "burst", "", 0.0), zone=zone), UNKNOWN_SIZE)
        gain = np.where(located.size[members] > 0, located.gain[members], 0)
        if gain.max() > WORTH_A_LOOK:
            junction = model.junctions[members[gain.argmax()]]
            burst = replace(_new(readings, "burst", junction, 0.0), zone=zone)
            yield Hypothesis(burst, UNKNOWN_SIZE)


def _closures(readings: ReadingSet, base: ReadingFit) -> Iterator[Hypothesis]:
    costs = _closure_costs(readings, base)
    for link in sorted(costs, key=costs.__getitem__)[:_PIPES_FITTED]:
        yield Hypothesis(_new(readings, "closed_link", link, 0.0), 1.0)


def _closure_costs(readings: ReadingSet, base: ReadingFit) -> dict[str, float]:
    """Close each likely pipe in turn. First order gives a closure's direction, but not its size."""
    network, found = readings.network, _screen(readings, base, base.response.by_resistance)
    model, layout = network.sensors.model, network.sensors.solver.layout
    gain = np.where(found.size > 0, found.gain, 0)
    likely = np.flatnonzero(gain > max(WORTH_A_LOOK, gain.max(initial=0) / 2))
    best_fitting = likely[np.argsort(-gain[likely])[:_PIPES_TRIED]]
    most_felt = likely[np.argsort(found.size[likely])[:_PIPES_TRIED]]
    branches = [*layout.pipes[best_fitting], *layout.pipes[most_felt]]
    valves = _screen(readings, base, base.response.by_setpoint)
    for valve in np.flatnonzero((valves.gain > WORTH_A_LOOK) & (valves.size < 0)):
        branches += list(_feeds(readings, base, int(valve)))
    costs = {}
    for link in dict.fromkeys(model.graph.links[branches].tolist() if branches else ()):
        if link < len(model.links):
            closed = (*base.suspects, _new(readings, "closed_link", model.links[link], 0.0))
            state = network.solve(base.demand_l_s, closed, base.solved.state).state
            if state.heads.min() > -_WILD_M:
                costs[model.links[link]] = _cost_at(readings, base, state)
    return costs


def _feeds(readings: ReadingSet, base: ReadingFit, valve: int) -> Ints:
    """Return the pipes at a PCV's ends, whose closure has no first-order effect while it acts."""
    layout, graph = readings.network.sensors.solver.layout, readings.network.sensors.model.graph
    ends = [graph.start_node[layout.pcvs[valve]], graph.end_node[layout.pcvs[valve]]]
    ends = [node for node in ends if node < len(base.solved.state.heads)]
    pipes = layout.pipes
    feeds: Ints = pipes[
        np.isin(graph.start_node[pipes], ends) | np.isin(graph.end_node[pipes], ends)
    ]
    return feeds


def alternatives(readings: ReadingSet, without: ReadingFit, suspect: Suspect) -> tuple[str, ...]:
    """Name other places that fit nearly as well, and would leave customers the least pressure."""
    network, model = readings.network, readings.network.sensors.model
    if suspect.kind == "closed_link":
        costs = _closure_costs(readings, without)
        bar = costs.get(suspect.element, 0) + NEARLY_AS_GOOD
        places = [link for link, cost in costs.items() if cost <= bar]
    elif suspect.kind == "burst" and suspect.element:
        members = model.zones[suspect.zone or ""]
        found = _screen(readings, without, without.response.by_node_demand[:, members])
        gain = np.where(found.size > 0, found.gain, 0)
        # First order is too rough to tell large effects apart as finely as small ones.
        near = members[gain >= 0.98 * gain.max() - NEARLY_AS_GOOD]
        room = _room_m(readings, without.solved.state.heads)[near]
        places = [model.junctions[k] for k in near[np.argsort(room)[:_ALTERNATIVES_TRIED]]]
    else:
        return ()

    def least_room_m(place: str) -> float:
        suspects = (*without.suspects, replace(suspect, element=place))
        solved = network.solve(readings.expected_l_s, suspects, without.solved.state)
        return float(_room_m(readings, solved.state.heads).min())

    others = sorted((place for place in places if place != suspect.element), key=least_room_m)
    return tuple(others[:_ALTERNATIVES])


def _room_m(readings: ReadingSet, heads: Floats) -> Floats:
    model = readings.network.sensors.model
    return heads[: len(model.junctions)] - model.elevation_m - model.min_pressure_m
