"""Weigh every event against every other, and against none, at one reading."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from mpcd.arrays import Floats
from mpcd.feedback.events import filter as bayes
from mpcd.feedback.events.effects import WORTH_SOLVING, EventEffects
from mpcd.feedback.events.filter import EventBelief, Transitions, Weighing, WhitenedReading
from mpcd.feedback.events.hypotheses import (
    KINDS,
    Cause,
    Hypotheses,
    hypotheses_of,
)
from mpcd.feedback.events.places import BurstPlace
from mpcd.feedback.events.reading import FieldReading, LinearReading, state_layout
from mpcd.feedback.events.watch import EventWatch
from mpcd.records.field import Suspect

_SURPRISING_SIGMAS = 4.0  # a misfit from which shut pipes are looked for
_NEWS_NATS = 3.0  # what one reading must say for some event, for each kind's best to be solved
_PASSES = 2  # of solving and weighing, at a surprise
_GOOD_SPELL_HOURS = 0.5
_SETTLED = 0.9
_UNLIKELY = 0.005
_PLACE_KEPT_HOURS = 1.0
_IMPOSSIBLE = 1e-100


def advance_watch(watch: EventWatch, reading: FieldReading, known: Sequence[Suspect]) -> EventWatch:
    """Take in a reading, given the events that are `known` besides."""
    model, now_s = reading.model, reading.network.seen.instant.timestamp()
    table, layout = hypotheses_of(model), state_layout(model)
    belief = bayes.fade_states(watch.belief, *layout.fading(reading.term_fading, reading.hours))
    belief = bayes.mix_hypotheses(belief, _transitions(table, watch, reading, known), now_s)
    watch = replace(watch, belief=belief)
    unplaced_l_s = max((one.flow_l_s for one in watch.places.values() if one.is_new), default=0.0)
    linear = reading.linearise(known, belief.states[watch.leader], unplaced_l_s)
    if not len(linear.residual):
        return replace(watch, linear=linear, added=None)

    effects = EventEffects(watch, reading, linear)
    effects.solve(effects.located_bursts() | _likely_rows(table, belief.probability), belief.size)
    if is_surprising := effects.surprise() > _SURPRISING_SIGMAS:
        effects.add_closures()
    belief = effects.watch.belief
    white = bayes.whiten_reading(belief, linear.residual, linear.loading, linear.noise)
    weighing = bayes.weigh_hypotheses(belief, white, *effects.in_channels())

    # First order misjudges a large event, and knows no burst's place. Each kind gets a fair try.
    jumps = effects.bursts_by_balance()
    has_news = is_surprising or bool(jumps) or weighing.evidence.max() > _NEWS_NATS
    for _ in range(_PASSES if is_surprising else 1):
        rows = _likely_rows(table, weighing.probability)
        if has_news:
            fitting = _best_fitting_rows(table, weighing.evidence, belief.probability)
            rows = fitting | rows | jumps
        effects.locate(rows, weighing.size)
        if has_news or rows.keys() - effects.solved:
            effects.solve(rows, weighing.size)
            belief = effects.belief_after_choosing_places()
            weighing = bayes.weigh_hypotheses(belief, white, *effects.in_channels())

    if effects.watch.places or has_news:
        weighing = _weigh_flows_fairly(effects, belief, linear, white, weighing)
    weighing = _allow_for_good_spells(table, belief, white, weighing, reading.hours)
    belief = bayes.update_belief(belief, white, weighing, layout.bounds)
    places = _kept_places(table, effects.watch.places, belief.probability, reading.hours)
    return EventWatch(belief, effects.watch.pipes, places, effects.at(belief.size)[0], linear)


def _weigh_flows_fairly(
    effects: EventEffects,
    belief: EventBelief,
    linear: LinearReading,
    white: WhitenedReading,
    weighing: Weighing,
) -> Weighing:
    """Doubt about where a flow leaves must not hide what the loggers say of that flow itself.

    So a burst's place counts in full at its onset, and so do loggers that show a huge metered
    flow to be none. A wrong place counts nothing against a burst that its balance can judge alone.
    """
    table, placed = effects.table, linear.with_flow_placed()
    sharp = bayes.whiten_reading(belief, placed.residual, placed.loading, placed.noise)
    by_loggers = bayes.weigh_hypotheses(belief, sharp, *effects.in_channels()).evidence
    spread = bayes.weigh_hypotheses(belief, white, *effects.in_channels(first_order=True))
    is_misplaced = effects.bursts_beyond_drift() & (spread.evidence > weighing.evidence)
    weighing = bayes.choose_rows(is_misplaced, spread, weighing)
    evidence, is_new = weighing.evidence, np.isin(table.cause, effects.just_located())
    evidence = np.where(is_new, np.maximum(evidence, by_loggers), evidence)
    if effects.is_flow_implausible():
        evidence = np.where(np.isin(table.cause, table.of_kind("meter")), by_loggers, evidence)
    probability = softmax(np.log(belief.probability + 1e-300) + evidence)
    return replace(weighing, probability=probability, evidence=evidence)


def _allow_for_good_spells(
    table: Hypotheses, belief: EventBelief, white: WhitenedReading, weighing: Weighing, hours: float
) -> Weighing:
    """A logger with a loose wire reads true for a while, so one good reading is no repair."""
    is_blamed = np.isin(table.cause, table.of_kind("logger")) & (belief.probability > WORTH_SOLVING)
    if not is_blamed.any():
        return weighing
    no_effect = np.zeros_like(white.innovation)
    sound = bayes.weigh_hypotheses(belief, white, no_effect, no_effect)
    sound = replace(sound, evidence=sound.evidence + np.log(0.5) - hours / _GOOD_SPELL_HOURS)
    weighing = bayes.choose_rows(is_blamed & (sound.evidence > weighing.evidence), sound, weighing)
    probability = softmax(np.log(belief.probability + 1e-300) + weighing.evidence)
    return replace(weighing, probability=probability)


def _kept_places(
    table: Hypotheses, places: Mapping[str, BurstPlace], probability: Floats, hours: float
) -> dict[str, BurstPlace]:
    """An unlikely burst keeps its place for a while, since its evidence may still be to come."""
    chances, kept = table.by_cause(probability), {}
    for k in table.of_kind("burst"):
        if place := places.get(zone := table.causes[k].element):
            if chances[k] > _UNLIKELY:
                kept[zone] = replace(place, unlikely_hours=0)
            elif place.likeliest is not None and place.unlikely_hours < _PLACE_KEPT_HOURS:
                kept[zone] = replace(place, unlikely_hours=place.unlikely_hours + hours)
    return kept


def _transitions(
    table: Hypotheses, watch: EventWatch, reading: FieldReading, known: Sequence[Suspect]
) -> Transitions:
    seen, belief, hours = reading.network.seen, watch.belief, reading.hours
    taken = {_identity(one.kind, one.zone or one.element) for one in known}
    is_read = np.isfinite(reading.values)

    def is_possible(cause: Cause) -> bool:
        if cause.kind == "burst":
            return bool(reading.may_burst[cause.place])
        if cause.kind in ("logger", "meter"):
            return bool(is_read[cause.place])
        return cause.element not in seen.unread_pcvs

    def is_known(cause: Cause) -> bool:
        element = watch.pipes[cause.place] if cause.kind == "closed_link" else cause.element
        return _identity(cause.kind, element) in taken

    size, leader = table.size.copy(), watch.leader
    names = [_identity(cause.kind, cause.element) for cause in table.causes]
    leading = names[table.cause[leader]] if leader else None
    is_leading = np.array([*(name == leading for name in names), False])
    for k in table.of_kind("valve_stuck"):  # a valve sticks at what it last delivered
        delivered = reading.last_setpoint_m[table.causes[k].place]
        if is_leading[k]:
            is_stuck = table.cause[leader] == k
            delivered = belief.size[leader] if is_stuck else delivered - belief.size[leader]
        size[table.cause == k] = delivered
    possible = np.array([*map(is_possible, table.causes), False])[table.cause]
    # One event in two watches would have no effect in either, so that nothing could clear it.
    is_twice = np.array([*map(is_known, table.causes), False])[table.cause]
    possible &= ~is_twice
    is_over = is_twice | (belief.size * np.sign(table.size) < table.least)
    if belief.probability[np.isin(table.cause, table.of_kind("burst"))].sum() > _SETTLED:
        # No reading tells a meter that adds a steady flow from a burst just beyond that meter. It
        # would gain only by the model's errors, and the burst would lose its supply.
        adds_a_flow = np.isin(table.cause, table.of_kind("meter")) & (table.is_factor == 0)
        possible, is_over = possible & ~adds_a_flow, is_over | adds_a_flow
    spans = np.full(len(size), hours)
    if reading.is_first:
        # A meter may have been wrong for long before its first reading.
        spans[np.isin(table.cause, table.of_kind("meter"))] = 24 * KINDS["meter"].lasts_days
    return Transitions(
        onset=-np.expm1(-spans * table.onsets_an_hour) * possible,
        end=np.where(
            is_over,
            1,
            -np.expm1(-hours * table.ends_an_hour),
        ),
        change=min(hours, 1) * table.changes_an_hour * (is_leading[table.cause] & ~is_twice),
        size=size,
        size_variance=table.size_variance,
        wander=min(hours, 24) * (table.wander * belief.size) ** 2,
    )


def _identity(kind: str, element: str) -> tuple[str, str]:
    """A valve has one fault at a time, of either kind."""
    return kind.partition("_")[0], element


def _likely_rows(table: Hypotheses, probability: Floats) -> dict[int, int]:
    """Return, by cause, the likeliest hypothesis of each that is worth solving."""
    causes = np.flatnonzero(table.by_cause(probability) > WORTH_SOLVING).tolist()
    return {cause: table.likeliest_row(cause, probability) for cause in causes}


def _best_fitting_rows(table: Hypotheses, evidence: Floats, prior: Floats) -> dict[int, int]:
    """Return the hypothesis of each kind that the reading itself speaks for most."""
    found = {}
    for kind in ("burst", "valve_droop", "valve_stuck"):
        fits = np.isin(table.cause, table.of_kind(kind)) & (prior > _IMPOSSIBLE)
        if fits.any():
            row = int(np.where(fits, evidence, -np.inf).argmax())
            found[int(table.cause[row])] = row
    # The meters of one balance explain it equally well, until each has been solved.
    for cause in table.of_kind("meter"):
        row = table.likeliest_row(
            cause, np.where(prior > _IMPOSSIBLE, np.exp(evidence.clip(max=50)), 0)
        )
        if evidence[row] > _NEWS_NATS:
            found[cause] = row
    return found
