"""An interacting multiple-model filter (Blom and Bar-Shalom, 1988) over events and their sizes.

Each hypothesis has its own estimate of the demand and of the model's passing errors. They share one
covariance, and each adds its size by Friedland's separate-bias method. Hypothesis 0 is "no event".
"""

from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Bools, Floats, Ints

_DEGREES_OF_FREEDOM = 5.0  # of the Student-t that scores each whitened residual
_LARGEST_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class EventBelief:
    """Arrays have one row for each hypothesis."""

    covariance: Floats
    states: Floats
    by_size: Floats
    """How each state's estimate would move with the event's size."""
    probability: Floats
    size: Floats
    size_variance: Floats
    began_s: Floats
    """The expected time of onset, in Unix seconds."""


@dataclass(frozen=True, eq=False)
class Transitions:
    """What may happen between two readings. Arrays are by hypothesis."""

    onset: Floats
    """The probability that it begins, if there is no event."""
    end: Floats
    change: Floats
    """The probability that the likeliest hypothesis turns into this one."""
    size: Floats
    """With `size_variance`, the prior at an onset or a change."""
    size_variance: Floats
    wander: Floats
    """What a size's variance grows by."""


@dataclass(frozen=True, eq=False)
class WhitenedReading:
    """One reading, beside each hypothesis's estimate of the states."""

    loading: Floats
    innovation: Floats
    """As [hypothesis, channel], before any event's effect is taken off."""
    through_states: Floats
    whitening: Floats
    gain: Floats


@dataclass(frozen=True, eq=False)
class Weighing:
    """How well each hypothesis explains a reading."""

    probability: Floats
    size: Floats
    size_variance: Floats
    innovation: Floats
    slope: Floats
    evidence: Floats
    """The reading's log-likelihood, over that with no event."""


def no_event(mean: Floats, covariance: Floats, hypotheses: int) -> EventBelief:
    zeros = np.zeros(hypotheses)
    states, certain = np.tile(mean, (hypotheses, 1)), np.eye(1, hypotheses)[0]
    return EventBelief(covariance, states, 0 * states, certain, zeros, zeros, zeros)


def fade_states(belief: EventBelief, kept: Floats, added: Floats) -> EventBelief:
    """Keep this share of each state, and add this covariance."""
    covariance = belief.covariance * np.outer(kept, kept) + added
    return replace(
        belief, covariance=covariance, states=belief.states * kept, by_size=belief.by_size * kept
    )


def restart_states(belief: EventBelief, which: Ints, values: Floats | float) -> EventBelief:
    """Give some states these values under every hypothesis, with the doubt of their prior."""
    kept = np.ones(len(belief.covariance))
    kept[which] = 0
    restarted = fade_states(belief, kept, np.diag(1 - kept))
    restarted.states[:, which] = values
    return restarted


def mix_hypotheses(belief: EventBelief, may: Transitions, now_s: float) -> EventBelief:
    """Let events end, begin and change. One that begins takes over the states as they stand."""
    before, leader = belief.probability, int(belief.probability.argmax())
    ended, changed = before * may.end, before[leader] * may.change
    none = before[0] + ended.sum() + 1e-300
    calm = (before[0] * belief.states[0] + ended @ belief.states) / none
    begun, stays = none * may.onset, before - ended
    stays[leader] = max(stays[leader] - changed.sum(), 0)
    after = stays + begun + changed + 1e-300
    weights = np.array([stays, begun + 1e-300, changed]) / after
    weights[:, 0], after[0] = (0, 1, 0), max(none - begun.sum(), none / 2)
    old, new = weights[0], 1 - weights[0]
    variance = old * (belief.size_variance + may.wander) + new * may.size_variance
    return EventBelief(
        belief.covariance,
        old[:, None] * belief.states + weights[1:].T @ [calm, belief.states[leader]],
        old[:, None] * belief.by_size,
        after / after.sum(),
        old * belief.size + new * may.size,
        variance + old * new * (belief.size - may.size) ** 2,
        old * belief.began_s + weights[1] * now_s + weights[2] * belief.began_s[leader],
    )


def begin_hypothesis(
    belief: EventBelief, row: int, probability: float, size: float, began_s: float
) -> EventBelief:
    """Start one hypothesis afresh, from the states of "no event"."""

    def changed(values: Floats, value: Floats | float) -> Floats:
        values = values.copy()
        values[row] = value
        return values

    return replace(
        belief,
        states=changed(belief.states, belief.states[0]),
        by_size=changed(belief.by_size, 0),
        probability=changed(belief.probability, probability),
        size=changed(belief.size, size),
        began_s=changed(belief.began_s, began_s),
    )


def whitening_of(covariance: Floats) -> Floats:
    """The symmetric root keeps each residual near its own channel, so a wild one is one outlier."""
    sigma = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    whitening: Floats = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T / sigma
    return whitening


def whiten_reading(
    belief: EventBelief, residual: Floats, loading: Floats, noise: Floats
) -> WhitenedReading:
    """With no event, `residual = loading @ states`, but for noise of this covariance."""
    shared = loading @ belief.covariance
    whitening = whitening_of(shared @ loading.T + noise)
    return WhitenedReading(
        loading,
        residual - belief.states @ loading.T,
        belief.by_size @ loading.T,
        whitening,
        shared.T @ whitening.T @ whitening,
    )


def weigh_hypotheses(
    belief: EventBelief, reading: WhitenedReading, effect: Floats, slope: Floats
) -> Weighing:
    """`effect` is what each event adds to the channels at its size, and `slope` by its size."""
    innovation, slope = reading.innovation - effect, slope + reading.through_states
    white, direction = innovation @ reading.whitening.T, slope @ reading.whitening.T
    sharpening = 1 + (direction**2).sum(axis=1) * belief.size_variance
    # One wild reading must not carry a size beyond all that was believed of it.
    most = _LARGEST_SIGMAS / np.sqrt(belief.size_variance + 1e-12)
    pull = ((direction * white).sum(axis=1) / sharpening).clip(-most, most)
    step = pull * belief.size_variance
    evidence = student_log_likelihood(white - direction * step[:, None])
    evidence -= (pull * step + np.log(sharpening)) / 2
    log_weight = evidence + np.log(belief.probability + 1e-300)
    weight = np.exp(log_weight - log_weight.max())
    variance = belief.size_variance / sharpening
    return Weighing(
        weight / weight.sum(),
        belief.size + step,
        variance,
        innovation,
        slope,
        evidence - evidence[0],
    )


def choose_rows(rows: Bools, these: Weighing, others: Weighing) -> Weighing:
    """Take some hypotheses from another weighing. The probabilities must then be made anew."""
    pairs = zip(vars(these).values(), vars(others).values(), strict=True)
    return Weighing(*(np.where(rows, chosen.T, other.T).T for chosen, other in pairs))


def student_log_likelihood(white: Floats) -> Floats:
    """Score residuals of unit variance along the last axis, but for a constant."""
    degrees = _DEGREES_OF_FREEDOM
    scores: Floats = -(degrees + 1) / 2 * np.log1p(white**2 / (degrees - 2)).sum(axis=-1)
    return scores


def update_belief(
    belief: EventBelief, reading: WhitenedReading, weighing: Weighing, bounds: Floats
) -> EventBelief:
    """No state takes up more than its bound, so a large error goes on counting as evidence."""
    covariance = belief.covariance - reading.gain @ (reading.loading @ belief.covariance)
    by_size = belief.by_size - weighing.slope @ reading.gain.T
    states = belief.states + weighing.innovation @ reading.gain.T
    states += by_size * (weighing.size - belief.size)[:, None]
    return EventBelief(
        (covariance + covariance.T) / 2,
        states.clip(-bounds, bounds),
        by_size,
        weighing.probability,
        weighing.size,
        weighing.size_variance,
        belief.began_s,
    )
