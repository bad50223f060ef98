"""Where pressure control valves may go, and which are worth a plan."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.network.hydraulics.graph import SHUT_LOSS_COEFFICIENT
from mpcd.records.actuators import PCV
from mpcd.site.planning import Pcv
from mpcd.studies.placement.boundaries import zone_inlets
from mpcd.studies.placement.choice import Choice
from mpcd.studies.placement.operation import LinearStep, Operation
from mpcd.studies.placement.scheme import Addition, Lead, Scheme, is_buildable
from mpcd.studies.placement.throttling import Passage, ThrottlingProgram
from mpcd.studies.placement.variety import varied_order

_TWO_WAY = (LinkKind.PIPE, LinkKind.TCV)
_ONE_WAY = (LinkKind.CHECK_VALVE, LinkKind.PRV)
_REGULATORS = (LinkKind.PRV, LinkKind.PSV, LinkKind.FCV)
_MOST_MEASURED = 2000  # of the links, by their flow; each costs one linear solve
_MOST_ESTIMATED = 250  # of those, by their reach; each costs a linear program
_MOST_GROUPS = 150  # each costs a linear program too
_INLETS_LEFT_OPEN = 2  # a zone's pressure can still fall while its weakest inlets have no valve
_MOST_INLETS = 7  # of a zone whose inlets are tried in every combination
_FLOWING_L_S = 0.01
_ANYWHERE = Choice("pcv")


@dataclass(frozen=True)
class PcvSiting:
    count: int
    choice: Choice = _ANYWHERE

    kind = PCV
    works_in_groups = True

    def candidates(self, model: SiteModel) -> list[Addition]:
        return list(self._places(model).values())

    def screen(self, operation: Operation, most: int) -> list[Lead]:
        places = self._places(operation.model)
        program = ThrottlingProgram(operation)
        leads = _single_valves(operation, program, places)
        groups = [
            Lead(_valves_on(operation.model, group, places), program.gain(group))
            for group in _groups(operation, places, most)
        ]
        useful = (lead for lead in groups if lead.gain > 0 and is_buildable(lead.valves))
        return leads + sorted(useful, key=lambda lead: -lead.gain)

    def _places(self, model: SiteModel) -> dict[Passage, Addition]:
        """Leave out what the model switches, and outlets where EPANET allows no further PRV."""
        network, fitted = model.network, model.fitted
        shut = (network.link_kind == LinkKind.TCV) & (
            network.initial.setting >= SHUT_LOSS_COEFFICIENT
        )
        free = self.choice.links(model) & ~network.initial.closed & ~shut
        free &= ~network.switched | (network.link_kind == LinkKind.PRV)
        taken = [valve.link for valve in model.site.pcv] + [one.link for one in model.site.valve]
        free[[network.link_index[link] for link in taken]] = False
        regulators = np.isin(fitted.link_kind, _REGULATORS)
        regulated = fitted.at_nodes(regulators.astype(float))
        places = {}
        for branch, link in enumerate(model.graph.links.tolist()):
            if link >= len(free) or not free[link]:
                continue
            kind, (first, second) = network.link_kind[link], fitted.link_ends[link]
            ways = [(1, second), (-1, first)][: 2 * (kind in _TWO_WAY) + (kind in _ONE_WAY)]
            for sign, outlet in ways:
                if outlet < network.junction_count and (regulators[link] or not regulated[outlet]):
                    entry = Pcv(link=model.links[link], outlet=fitted.node_ids[outlet])
                    valve = Addition(PCV.name, entry.link, entry.outlet, entry)
                    places[Passage(branch, sign)] = valve
        return places


def _single_valves(
    operation: Operation, program: ThrottlingProgram, places: dict[Passage, Addition]
) -> list[Lead]:
    forward = {one: float((one.sign * program.flows[:, one.branch]).max()) for one in places}
    flowing = [passage for passage in places if forward[passage] > _FLOWING_L_S]
    flowing = sorted(flowing, key=lambda passage: -forward[passage])[:_MOST_MEASURED]
    if len(flowing) > _MOST_ESTIMATED:
        flowing.sort(key=lambda passage: -program.reach(passage.branch)[0])
    # A valve that faces the flow shuts its link, and feeds the other way once pressures fall.
    facing = [passage for passage in places if forward[passage] < -_FLOWING_L_S]
    passages = (flowing + facing)[:_MOST_ESTIMATED]
    gains = np.array([program.gain([passage]) for passage in passages])
    gains += _cleaning_gains(operation, passages)
    fitting = np.flatnonzero(np.isfinite(gains))
    effects = [passages[k].sign * program.reach(passages[k].branch)[1] for k in fitting]
    order = fitting[varied_order(gains[fitting].tolist(), effects)]
    return [Lead(frozenset([places[passages[k]]]), float(gains[k])) for k in order]


def _cleaning_gains(operation: Operation, passages: list[Passage]) -> Floats:
    """A valve in a loop sends water round other pipes, which may then clean themselves."""
    gains = np.zeros(len(passages))
    for sample in operation.samples(operation.cleaning, 1):
        response = LinearStep(operation, sample.step, regulating=True)
        now, fall = response.state.flows, operation.band_m(sample.step)[0]
        before = operation.cleaned(now).sum()
        for k, passage in enumerate(passages):
            heads, flows = response.to_throttling(passage.branch)
            if passage.sign * now[passage.branch] <= 0 or flows[passage.branch] > -1e-3:
                continue
            until_shut = -now[passage.branch] / flows[passage.branch]
            short = (-until_shut * heads[operation.layout.heads] / np.maximum(fall, 0.1)).max()
            furthest = until_shut * flows / max(short, 1)
            best = max(operation.cleaned(now + share * furthest).sum() for share in (0.5, 1))
            gains[k] = sample.weight * max(best - before, 0)
    return gains


def _groups(
    operation: Operation, places: dict[Passage, Addition], most: int
) -> list[tuple[Passage, ...]]:
    """List the inlets of each zone, with all but a few of them where they are too many."""
    if most < 2:
        return []
    model, ways = operation.model, list(_ways(operation))
    graph = model.graph
    ends = np.column_stack([graph.start_node, graph.end_node])
    arcs = np.array([ends[way.branch, :: way.sign] for way in ways], dtype=np.intp).reshape(-1, 2)
    weights, room = np.zeros(len(graph.junctions)), np.full(len(graph.junctions), 1e6)
    weights[: len(model.junctions)] = model.azp_weights
    room[: len(model.junctions)] = operation.room_m.mean(axis=0).clip(max=1e6)
    may_cut = np.array([way in places for way in ways])
    groups: set[tuple[Passage, ...]] = set()
    for inlets in zone_inlets(arcs, may_cut, weights, room):
        passages = sorted(ways[arc] for arc in inlets if may_cut[arc])
        fewest = len(inlets) - _INLETS_LEFT_OPEN * (len(inlets) <= _MOST_INLETS)
        for size in range(max(fewest, 2), most + 1):
            groups.update(combinations(passages, size))
        if len(groups) >= _MOST_GROUPS:
            break
    return sorted(groups)


def _valves_on(
    model: SiteModel, inlets: Iterable[Passage], places: dict[Passage, Addition]
) -> Scheme:
    """Two valves cannot share an outlet, so the narrower turns round, and keeps its link shut."""
    diameter = model.fitted.diameter[model.graph.links]
    valves: list[Addition] = []
    for inlet in sorted(inlets, key=lambda one: -diameter[one.branch]):
        taken = any(other.junction == places[inlet].junction for other in valves)
        turned = places.get(Passage(inlet.branch, -inlet.sign))
        valves.append(turned if taken and turned else places[inlet])
    return frozenset(valves)


def _ways(operation: Operation) -> Iterator[Passage]:
    """Yield each direction in which water may pass a link that none of our valves controls."""
    model = operation.model
    network, graph, ours = model.fitted, model.graph, set(operation.layout.pcvs.tolist())
    shut = (network.link_kind == LinkKind.TCV) & (network.initial.setting >= SHUT_LOSS_COEFFICIENT)
    passable = ~(network.initial.closed | shut) | network.switched
    one_way = np.isin(network.link_kind, (*_ONE_WAY, LinkKind.PUMP, LinkKind.PSV))
    for branch, link in enumerate(graph.links.tolist()):
        if passable[link] and branch not in ours:
            yield Passage(branch, 1)
            if not one_way[link]:
                yield Passage(branch, -1)
