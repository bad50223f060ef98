"""Start the filter of events from what has been learned, and tell it what else becomes known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.channels import channels_of
from mpcd.feedback.demand.drift import BIAS, LEAK, TERMS, lasting_term
from mpcd.feedback.events import filter as bayes
from mpcd.feedback.events.filter import EventBelief
from mpcd.feedback.events.hypotheses import sensor_of
from mpcd.feedback.events.reading import FieldReading, state_layout
from mpcd.feedback.events.tracker import EventTracker, restore_tracker
from mpcd.feedback.learning import ZoneNow, balance_sizes
from mpcd.feedback.steady_state import SteadyState
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Conditions
from mpcd.records.field import Suspect
from mpcd.records.learned import Learned

_VACUUM_M = 30.0  # a model may be rougher than its pipes, but not by this much under zero
_LEARNED_ERROR = 0.2  # of a flow that an operator has called demand


def start_tracker(model: SiteModel, learned: Learned) -> EventTracker:
    layout = state_layout(model)
    mean = np.zeros(len(layout.bounds))
    for terms, zone in zip(layout.terms(mean), model.zones, strict=True):
        if zone in learned.drifts:
            terms[:] = learned.drifts[zone].terms
    return restore_tracker(model, mean, layout.correlation, learned.suspects)


def allow_for_old_mismatch(
    tracker: EventTracker, reading: FieldReading, zones: Sequence[ZoneNow]
) -> EventTracker:
    """However far a zone's first reading is from its forecast, that is a bias and not an event."""
    blamed, tags = set(map(sensor_of, tracker.suspects)), reading.network.sensors.tags
    is_used = np.isfinite(reading.values) & [tag not in blamed for tag in tags]
    channels = channels_of(reading.model, tuple(is_used.tolist()))
    is_new = balance_sizes(channels) < [zone.drift.balanced_among or np.inf for zone in zones]
    if not (balances := np.flatnonzero((channels.zones & is_new).any(axis=1))).size:
        return tracker
    linear = reading.linearise(tracker.suspects, tracker.states)
    at_forecast = reading.solve((), reading.forecast_l_s)
    if (
        _lowest_m(reading.model, linear.response.solved)
        < _lowest_m(reading.model, at_forecast) - _VACUUM_M
    ):
        return tracker  # the pipes could not carry that flow, so a meter is wrong
    residual = linear.residual
    added = np.zeros(len(tracker.states))
    for balance in balances:
        own = channels.zones[balance]
        share = residual[balance] / (np.abs(reading.forecast_l_s[own]).sum() + 1e-3)
        for zone in np.flatnonzero(own & is_new):
            added[zone * len(TERMS) + np.array([BIAS, LEAK])] = lasting_term(share) ** 2 * np.array(
                [1, 0.1]
            )
    return _with_states(tracker, 0 * added, added)


def _lowest_m(model: SiteModel, solved: SteadyState) -> float:
    """Return the lowest pressure, if it is under zero."""
    return min(float((solved.state.heads[: len(model.junctions)] - model.elevation_m).min()), 0)


def follow_operators(
    tracker: EventTracker, learned: Learned, basis: Conditions, reading: FieldReading
) -> tuple[EventTracker, Learned]:
    """Drop what an operator has explained. A flow that is no burst, or too small, is demand."""
    model = reading.model

    def is_demand(one: Suspect) -> bool:
        said = basis.not_a_burst.get(one.zone or "")
        is_small = one.size < (model.site.feedback.burst_l_s or 0)
        return one.kind == "burst" and (is_small or (said is not None and one.since <= said))

    def is_over(one: Suspect) -> bool:
        said = basis.repaired.get(one.zone or "")
        is_repaired = one.kind == "burst" and said is not None and one.since < said
        return is_repaired or is_demand(one) or sensor_of(one) in basis.sensors_out_of_service

    if not any(map(is_over, tracker.suspects)):
        return tracker, learned
    moved, errors = np.zeros(len(tracker.states)), dict(learned.sensor_errors)
    sensors, demand = reading.network.sensors, reading.demand_l_s(tracker.states)
    for burst in filter(is_demand, tracker.likeliest_events(model)):
        place = list(model.zones).index(burst.zone or "")
        moved[place * len(TERMS) + LEAK] = burst.size / reading.term_loadings[place, LEAK]
        # Demand is spread over its zone, and this flow is not. The difference is ordinary misfit.
        at_its_place, spread = (
            sensors.read(reading.solve([one], demand).state)
            for one in (burst, replace(burst, element=""))
        )
        for tag, misfit in zip(sensors.tags, (at_its_place - spread).tolist(), strict=True):
            if tag in errors:
                errors[tag] = replace(errors[tag], total=errors[tag].total + misfit**2)
    tracker = _with_states(tracker.without(is_over), moved, (_LEARNED_ERROR * moved) ** 2)
    if moved.any():
        tracker = forget_misfit(tracker, model)
    return tracker, replace(learned, sensor_errors=errors)


def forget_misfit(tracker: EventTracker, model: SiteModel) -> EventTracker:
    """New corrections leave other errors than those that the filter has followed."""
    layout = state_layout(model)
    misfit = np.arange(len(layout.bounds))[layout.misfit]
    return tracker.change_beliefs(lambda belief: bayes.restart_states(belief, misfit, 0))


def _with_states(tracker: EventTracker, moved: Floats, variance: Floats) -> EventTracker:
    def change(belief: EventBelief) -> EventBelief:
        covariance = belief.covariance + np.diag(variance)
        return replace(belief, states=belief.states + moved, covariance=covariance)

    return tracker.change_beliefs(change)
