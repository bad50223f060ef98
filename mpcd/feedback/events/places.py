"""Where an event lies: the pipes that could be shut, and the junctions that could have burst."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from mpcd.arrays import Floats, Ints
from mpcd.feedback.events.filter import student_log_likelihood, whitening_of
from mpcd.feedback.events.reading import FieldReading, LinearReading
from mpcd.feedback.sensor_model import SensorResponse
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.newton import HydraulicsError
from mpcd.records.field import Suspect

_PIPES_TRIED = 5  # for each of two rankings
_WORTH_A_SOLVE = 9.0  # in squared standard errors, by a pipe's first-order effect
_WILD_M = 1e3  # a lower head means that a closure would cut customers off
_EFFECT_ERROR = 0.2  # of what a burst does to a sensor, from errors in the pipes near it
_INDEPENDENT_HOURS = 2.0  # closer readings share their errors
_MOST_READINGS = 3.0  # errors in the pipes last, so more readings than this teach no more
_REMEMBERED_READINGS = 12.0  # a day's
_PLACES_SOLVED = 3
_FASTEST_M_S = 5.0  # no burst draws more than its junction's pipes carry at this speed
_LOCATED_NATS = 0.5  # by which some junction must beat a spread flow, for a burst to be put there
_SAVED_NATS = 10.0  # the same, as it is taken to have been before a restart


@dataclass(frozen=True, eq=False)
class PlainMisfit:
    """A reading against the corrected model, with no credit for the misfit of earlier readings."""

    residual: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class BurstPlace:
    """What the readings say of where a zone's burst is. Arrays are by the zone's junctions."""

    junctions: Ints
    log_prior: Floats
    log_likelihood: Floats
    """The mean over the readings, against a flow that is spread over the zone."""
    readings: float = 0.0
    """How many independent ones they are worth."""
    flow_l_s: float = 0.0
    """The size that it was last located at."""
    unlikely_hours: float = 0.0
    """How long that burst has been unlikely."""

    @property
    def is_new(self) -> bool:
        """Whether more readings will still change the place."""
        return self.readings < _MOST_READINGS

    @property
    def probability(self) -> Floats:
        weight = min(self.readings, _MOST_READINGS)
        found: Floats = softmax(self.log_prior + weight * self.log_likelihood)
        return found

    @property
    def share_that_fits(self) -> float:
        """The share of the zone that explains the readings as well as the chosen place does."""
        if self.likeliest is None:
            return 1.0
        return float(
            softmax(self.log_prior) @ np.exp(self.log_likelihood - self.log_likelihood.max())
        )

    @property
    def likeliest(self) -> int | None:
        """Return a junction, unless the readings say too little to choose one."""
        evidence = min(self.readings, _REMEMBERED_READINGS) * self.log_likelihood
        scores = log_softmax(self.log_prior) + evidence
        is_located = logsumexp(scores) > _LOCATED_NATS
        return int(self.junctions[scores.argmax()]) if is_located else None


def unknown_place(model: SiteModel, zone: str, flow_l_s: float) -> BurstPlace:
    """Every metre of pipe that could carry the flow is as likely as any other."""
    members = model.zones[zone]
    carried = _FASTEST_M_S * _capacity_l_s(model)[members] >= flow_l_s
    weights = (model.azp_weights[members] + 1e-12) * np.where(carried, 1, 1e-6)
    return BurstPlace(members, np.log(weights), np.zeros(len(members)))


def believed_place(model: SiteModel, burst: Suspect) -> BurstPlace:
    """Take up a saved burst's places, as if one reading had shown them."""
    place = unknown_place(model, burst.zone or "", burst.size)
    chances = burst.places or {burst.element: 1.0}
    after = np.array([chances.get(model.junctions[k], 1e-6) for k in place.junctions])
    scores = np.log(after + 1e-12) - place.log_prior
    return replace(
        place, log_likelihood=scores - scores.max() + _SAVED_NATS, readings=1, flow_l_s=burst.size
    )


@lru_cache(4)
def _capacity_l_s(model: SiteModel) -> Floats:
    network = model.network
    return network.at_nodes(np.where(network.is_pipe, network.flow_at_1_m_s, 0))[model.supplied]


def locate_burst(
    place: BurstPlace,
    field: FieldReading,
    linear: LinearReading,
    plain: PlainMisfit,
    burst: Suspect,
) -> BurstPlace:
    """Add one reading. Head loss is not linear, so the burst is solved at its best place."""
    weight = min(field.hours / _INDEPENDENT_HOURS, 1) if place.readings else 1
    share = weight / min(place.readings + weight, _REMEMBERED_READINGS)
    tried: set[str] = set()
    while burst.element not in tried and len(tried) < _PLACES_SOLVED:
        tried.add(burst.element)
        scores = _score_places(place.junctions, field, linear, plain, burst)
        mean = place.log_likelihood + share * (scores - place.log_likelihood)
        found = replace(
            place, log_likelihood=mean, readings=place.readings + weight, flow_l_s=burst.size
        )
        if scores.max() > _LOCATED_NATS / 2:
            burst = replace(burst, element=field.model.junctions[place.junctions[mean.argmax()]])
    return found


def _score_places(
    junctions: Ints, field: FieldReading, linear: LinearReading, plain: PlainMisfit, burst: Suspect
) -> Floats:
    """Return the log-likelihood of the burst at each junction, over that of a spread flow."""
    matrix, zone = linear.channels.matrix, list(field.model.zones).index(burst.zone or "")
    rates, spread = linear.response.by_node_demand, burst.size * linear.by_zone[:, zone]
    if burst.element:
        solved = field.solve_event(linear, burst, spread)[0]
        rates = (rates + SensorResponse(field.network.sensors, solved).by_node_demand) / 2
    effects = np.vstack([burst.size * rates[:, junctions].T, spread]) @ matrix.T
    # A balance tells the size, and nothing of the place.
    doubt = _EFFECT_ERROR * np.abs(plain.residual - effects[-1])
    doubt[: len(linear.channels.zones)] = 0
    covariance = plain.covariance + np.diag(doubt**2)
    covariance += _EFFECT_ERROR**2 * np.outer(effects[-1], effects[-1])
    scores = student_log_likelihood((plain.residual - effects) @ whitening_of(covariance).T)
    gains: Floats = scores[:-1] - scores[-1]
    return gains


def closure_effect(field: FieldReading, linear: LinearReading, link: str) -> Floats | None:
    """Return what shutting a pipe does to the sensors; None if it would cut customers off."""
    shut = Suspect("closed_link", link, 0.0, field.network.seen.instant)
    try:
        solved, effect = field.solve_event(linear, shut, 0 * linear.response.predicted)
    except HydraulicsError:
        return None
    return effect if solved.state.heads.min() > -_WILD_M else None


def likely_closures(
    field: FieldReading, linear: LinearReading, plain: PlainMisfit
) -> dict[str, tuple[float, Floats]]:
    """Return some pipes, the likeliest first, each with its share of all closures and its effect.

    First order gives the direction of a closure's effect, but not its size. A PCV's own feed has no
    first-order effect while it acts, and is shut far more often than other pipes.
    """
    model, layout = field.model, field.network.sensors.solver.layout
    whitening = whitening_of(plain.covariance)
    white, seen_as = whitening @ plain.residual, whitening @ linear.channels.matrix

    def screen(rates: Floats) -> tuple[Floats, Floats]:
        directions = seen_as @ rates
        strength = (directions**2).sum(axis=0) + 1e-12
        size = white @ directions / strength
        return size, np.where(size > 0, size**2 * strength, 0)

    size, gain = screen(linear.response.by_resistance)
    likely = np.flatnonzero(gain > max(_WORTH_A_SOLVE, gain.max(initial=0) / 2))
    best = [likely[np.argsort(key[likely])[:_PIPES_TRIED]] for key in (-gain, size)]
    shares = dict.fromkeys(layout.pipes[np.concatenate(best)].tolist(), 0.5 / len(layout.pipes))
    for valve in np.flatnonzero(screen(-linear.response.by_setpoint)[1] > _WORTH_A_SOLVE):
        ends = [layout.graph.start_node[layout.pcvs[valve]], layout.outlets[valve]]
        ends = [node for node in ends if node < layout.graph.node_count]
        at_valve = np.isin(layout.graph.start_node, ends) | np.isin(layout.graph.end_node, ends)
        feeds = layout.pipes[at_valve[layout.pipes]].tolist()
        shares |= dict.fromkeys(feeds, 0.5 / len(layout.pcvs) / max(len(feeds), 1))

    found, scores = {}, {}
    for branch, share in shares.items():
        link = int(model.graph.links[branch])
        name = model.links[link] if link < len(model.links) else None
        if name and (effect := closure_effect(field, linear, name)) is not None:
            found[name] = share, effect
            scores[name] = np.log(share) + student_log_likelihood(white - seen_as @ effect)
    return {name: found[name] for name in sorted(found, key=lambda name: -scores[name])}
