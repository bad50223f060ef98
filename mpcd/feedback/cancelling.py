"""Drop what only cancels something else that is believed, since no reading could ever clear it.

Learned demand may have been a burst that ran at the first reading, or customers who were cut off.
A correction may have been a fault. When such a trouble ends, a false event makes up for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.feedback.corrections.corrected_model import corrected_model
from mpcd.feedback.demand.drift import LEAK, SETTLING, STEPS, TERMS
from mpcd.feedback.events import filter as bayes
from mpcd.feedback.events.frozen import reads_zero
from mpcd.feedback.events.hypotheses import KINDS, LOGGER_ERROR_M, sensor_of
from mpcd.feedback.events.reading import FieldReading, state_layout
from mpcd.feedback.events.tracker import EventTracker
from mpcd.feedback.learning import ZoneNow
from mpcd.feedback.sensor_checks import is_far_off
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout, readings
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Observation
from mpcd.records.learned import DemandDrift, Learned

_LASTS_HOURS = 24 * KINDS["burst"].lasts_days  # since a burst is what it most often was
_UNDONE_WITHIN = timedelta(hours=6)  # the jump itself may have been a glitch or a short shut-off
_FITS_M = LOGGER_ERROR_M[0] / 2  # nearer to no fault than to the smallest
LIKE_CORRECTIONS = ("logger", "valve_droop", "valve_stuck", "closed_link")
"""The faults that a correction can stand for."""


def follow_demand(
    tracker: EventTracker, reading: FieldReading, zones: Sequence[ZoneNow]
) -> tuple[EventTracker, Sequence[ZoneNow]]:
    """Let a zone's demand jump back to what it has been, if that is the likelier.

    Bursts and blamed meters are left out of the comparison. One that only makes up for a wrong
    demand would otherwise prove itself for ever.
    """
    layout, states = state_layout(reading.model), tracker.states
    others = [one.suspect for one in tracker.found if one.suspect.kind not in ("burst", "meter")]
    linear = reading.linearise(others, states).with_flow_placed()
    if not len(linear.residual):
        return tracker, zones
    fading = layout.fading(reading.term_fading, reading.hours)
    belief = bayes.fade_states(tracker.watching.belief, *fading)
    white = bayes.whiten_reading(belief, linear.residual, linear.loading, linear.noise)
    leader, now, after = tracker.watching.leader, reading.network.seen.instant, list(zones)
    for place, (name, zone) in enumerate(zip(reading.model.zones, zones, strict=True)):
        own = place * len(TERMS) + np.arange(len(TERMS))
        terms = belief.states[leader, own]
        returns = _possible_returns(terms, zone.drift, now)
        left = white.innovation[leader] - (returns - terms) @ linear.loading[:, own].T
        scores = bayes.student_log_likelihood(left @ white.whitening.T)
        scores[1:] -= np.log1p(_LASTS_HOURS / reading.hours)
        if best := int(scores.argmax()):
            tracker = _start_again(tracker, name, own, returns[best])
            dropped = tuple(terms[SETTLING].round(3).tolist())
            after[place] = replace(zone, drift=replace(zone.drift, dropped=dropped, dropped_at=now))
    return tracker, after


def _possible_returns(terms: Floats, drift: DemandDrift, now: datetime) -> Floats:
    """Return the terms as they stand, with no leak, as they had settled, and before a late jump."""
    is_late = drift.dropped_at is not None and abs(now - drift.dropped_at) < _UNDONE_WITHIN
    earlier = [drift.settled, *[drift.dropped] * is_late]
    found = np.array([terms, terms, *[0 * terms] * len(earlier)])
    found[1, LEAK] = min(terms[LEAK], 0)
    found[2:, STEPS], found[2:, SETTLING] = terms[STEPS], earlier
    return found


def _start_again(tracker: EventTracker, zone: str, own: Ints, terms: Floats) -> EventTracker:
    """A burst that the readings still show is found again."""
    tracker = tracker.without(lambda suspect: suspect.kind == "burst" and suspect.zone == zone)
    return tracker.change_beliefs(lambda belief: bayes.restart_states(belief, own, terms))


def hear_blamed_loggers(tracker: EventTracker, reading: FieldReading) -> EventTracker:
    """Drop the faults in valves and pipes if a blamed logger fits the model only without them.

    They are otherwise weighed without that logger, which may have been blamed for denying them.
    """
    found = [one.suspect for one in tracker.found]
    faults = [one for one in found if one.kind != "burst" and not sensor_of(one)]
    if not faults or all(one.kind != "logger" for one in found):
        return tracker
    others = [one for one in found if one not in faults and one.kind != "logger"]
    is_read = reading.network.sensors.is_logger & np.isfinite(reading.values)
    sound_m, faulty_m = (
        np.abs(reading.values - reading.level - linear.response.predicted)[is_read].max(initial=0)
        for linear in (reading.linearise(x, tracker.states) for x in (others, [*others, *faults]))
    )
    return tracker.without(faults.__contains__) if sound_m < _FITS_M <= faulty_m / 2 else tracker


def only_undoes_corrections(
    model: SiteModel, learned: Learned, seen: Observation, raw: Observation
) -> bool:
    """Tell whether a fault stands, while the loggers fit the plain model and not the corrected one.

    `raw` has the readings of blamed loggers too.
    """
    corrections, loggers = learned.corrections, slice(len(model.site.logger))
    is_suspected = any(one.confirmed and one.kind in LIKE_CORRECTIONS for one in learned.suspects)
    if not corrections or not (is_suspected or is_far_off(model, learned).any()):
        return False
    if reads_zero(read_m := readings(model, raw)[loggers]).any():
        return False  # a dead logger fits no model, and would cost a solve at every reading

    def predicted_m(sensors: SensorLayout) -> Floats:
        network = ObservedNetwork(sensors, seen)
        return sensors.read(network.solve(network.demand_l_s).state)[loggers]

    plain_m = predicted_m(SensorLayout(model))
    if not (np.abs(read_m - plain_m) < _FITS_M).all():
        return False
    sensors = SensorLayout(corrected_model(model, corrections), model)
    levels_m = [corrections.level.get(tag, 0.0) for tag in sensors.tags[loggers]]
    return bool((np.abs(predicted_m(sensors) + levels_m - plain_m) >= _FITS_M).any())
