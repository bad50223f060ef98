"""Follow several events at once: one watch for each that has been found, and one for the next."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.events import filter as bayes
from mpcd.feedback.events.evidence import describe_evidence
from mpcd.feedback.events.hypotheses import KINDS, hypotheses_of
from mpcd.feedback.events.places import believed_place
from mpcd.feedback.events.reading import FieldReading
from mpcd.feedback.events.watch import EventWatch, fresh_watch, name_event
from mpcd.feedback.events.weighing import advance_watch
from mpcd.model.site_model import SiteModel
from mpcd.records.field import Suspect

_NEARLY_CERTAIN = 0.99  # an alarm costs a call-out
_CLEARED_UNDER = 0.5
_STILL_PLANNED = 0.25  # of the probability at which plans began to allow for an event
_RENAMED_AT = 5.0  # how much likelier another cause must be, to take a found event's name
_MOST_FOUND = 6
_LISTED_PLACES = 0.95  # of a burst's probability
_ALTERNATIVES = 3
_RESTORED_ERROR = 0.1  # of the size of an event that is taken up again after a restart


@dataclass(frozen=True, eq=False)
class FoundEvent:
    watch: EventWatch
    cause: int
    suspect: Suspect


@dataclass(frozen=True, eq=False)
class EventTracker:
    watching: EventWatch
    found: tuple[FoundEvent, ...] = ()
    possible: tuple[Suspect, ...] = ()
    """What `watching` holds likely enough to plan for."""

    @property
    def suspects(self) -> tuple[Suspect, ...]:
        return (*(one.suspect for one in self.found), *self.possible)

    @property
    def states(self) -> Floats:
        """The likeliest estimate of the demand and the model's passing errors."""
        states: Floats = self.watching.belief.states[self.watching.leader]
        return states

    def planned_states(self, model: SiteModel) -> Floats:
        """Return the states beside a possible burst, so that plans do not supply its flow twice."""
        table, belief = hypotheses_of(model), self.watching.belief
        zones = {one.zone for one in self.possible}
        bursts = [k for k in table.of_kind("burst") if table.causes[k].element in zones]
        row = np.where(np.isin(table.cause, bursts), belief.probability, 0).argmax()
        return belief.states[row] if bursts else self.states

    def likeliest_events(self, model: SiteModel) -> tuple[Suspect, ...]:
        """List the events that go with `states`."""
        watch, row = self.watching, self.watching.leader
        own = [name_event(model, watch, row, float(watch.belief.size[row]))] if row else []
        return (*(one.suspect for one in self.found), *own)

    def change_beliefs(
        self, change: Callable[[bayes.EventBelief], bayes.EventBelief]
    ) -> "EventTracker":
        def changed(watch: EventWatch) -> EventWatch:
            return replace(watch, belief=change(watch.belief))

        found = tuple(replace(one, watch=changed(one.watch)) for one in self.found)
        return replace(self, watching=changed(self.watching), found=found)

    def without(self, is_over: Callable[[Suspect], bool]) -> "EventTracker":
        """Forget some events. If the readings still show them, they are found again."""
        found = tuple(one for one in self.found if not is_over(one.suspect))
        if any(map(is_over, self.possible)):
            return EventTracker(fresh_watch(self.watching), found)
        return replace(self, found=found)


def track_events(tracker: EventTracker, reading: FieldReading) -> EventTracker:
    """Each found event is weighed again, given the others. Then the next is looked for."""
    found, watching = list(tracker.found), None
    for old in tracker.found:
        others = [one.suspect for one in found if one is not old]
        watch = advance_watch(old.watch, reading, others)
        if watch.certainty < _CLEARED_UNDER:
            found.remove(old)
            watching = watch
            continue
        found[found.index(old)] = new = _name_found(watch, reading, old)
        if new.cause != old.cause:
            watching = fresh_watch(watch)
    watch = watching or advance_watch(tracker.watching, reading, [one.suspect for one in found])
    if watch.certainty >= _NEARLY_CERTAIN and len(found) < _MOST_FOUND:
        found.append(_name_found(watch, reading, None))
        return EventTracker(fresh_watch(watch), tuple(found))
    return EventTracker(watch, tuple(found), tuple(_possible(watch, reading, tracker.suspects)))


def _name_found(watch: EventWatch, reading: FieldReading, old: FoundEvent | None) -> FoundEvent:
    chances = hypotheses_of(reading.model).by_cause(watch.belief.probability)
    cause = int(chances.argmax())
    if old and chances[cause] < _RENAMED_AT * chances[old.cause]:
        cause = old.cause
    suspect = _describe(watch, reading, cause, with_places=True)
    since = old.suspect.since if old and old.cause == cause else suspect.since
    lasts = timedelta(minutes=reading.model.site.feedback.event_minutes)
    is_due = watch.certainty >= _NEARLY_CERTAIN and reading.network.seen.instant - since >= lasts
    confirmed = is_due or bool(old and old.suspect.confirmed)
    return FoundEvent(watch, cause, replace(suspect, since=since, confirmed=confirmed))


def _possible(
    watch: EventWatch, reading: FieldReading, before: Sequence[Suspect]
) -> Iterator[Suspect]:
    table = hypotheses_of(reading.model)
    planned = {(one.kind, one.zone or one.element) for one in before}
    for k, chance in enumerate(table.by_cause(watch.belief.probability).tolist()):
        cause = table.causes[k]
        element = watch.pipes[cause.place] if cause.kind == "closed_link" else cause.element
        share = _STILL_PLANNED if (cause.kind, element) in planned else 1
        if chance >= share * KINDS[cause.kind].planned_from:
            suspect = _describe(watch, reading, k, with_places=False)
            # A valve that seems to deliver too much is no reason to lower it.
            if suspect.kind != "valve_droop" or suspect.size > 0:
                yield suspect


def _describe(watch: EventWatch, reading: FieldReading, cause: int, with_places: bool) -> Suspect:
    model, belief, seen = reading.model, watch.belief, reading.network.seen
    table = hypotheses_of(model)
    row = table.likeliest_row(cause, belief.probability)
    chance = float(np.clip(table.by_cause(belief.probability)[cause], 1e-9, 1 - 1e-9))
    size = belief.size[row]
    if table.is_factor[row] and watch.added is not None:
        size = watch.added[row, table.causes[cause].place]
    suspect = replace(
        name_event(model, watch, row, float(size)),
        support=round(2 * float(np.log(chance / (1 - chance))), 1),
        established=True,
        probability=round(chance, 4),
        evidence=describe_evidence(watch, reading, row),
    )
    if suspect.kind in ("valve_droop", "valve_stuck"):
        return replace(suspect, setpoint_m=seen.setpoint_m[suspect.element])
    if suspect.kind == "closed_link":
        return replace(suspect, alternatives=_other_pipes(model, watch, cause))
    if suspect.kind != "burst" or not (place := watch.places.get(suspect.zone or "")):
        return suspect
    probability = place.probability
    order = np.argsort(-probability)
    listed = order[: np.searchsorted(probability[order].cumsum(), _LISTED_PLACES) + 1]
    junctions = place.junctions[listed]
    if suspect.element and watch.linear:
        room = watch.linear.response.solved.state.heads[junctions]
        room = room - (model.elevation_m + model.min_pressure_m)[junctions]
        weakest = [model.junctions[k] for k in junctions[np.argsort(room)]]
        others = [junction for junction in weakest if junction != suspect.element]
        suspect = replace(suspect, alternatives=tuple(others[:_ALTERNATIVES]))
    chances = (float(f"{chance:.2g}") for chance in probability[listed])
    places = dict(zip((model.junctions[k] for k in junctions), chances, strict=True))
    return replace(suspect, places=places if with_places else {})


def _other_pipes(model: SiteModel, watch: EventWatch, cause: int) -> tuple[str, ...]:
    table = hypotheses_of(model)
    chances = table.by_cause(watch.belief.probability)
    return tuple(
        pipe
        for k, pipe in zip(table.of_kind("closed_link"), watch.pipes, strict=True)
        if pipe and k != cause and _RENAMED_AT * chances[k] >= chances[cause]
    )


def restore_tracker(
    model: SiteModel, mean: Floats, covariance: Floats, suspects: Sequence[Suspect]
) -> EventTracker:
    """Take up the events of a saved state. One that was merely possible goes on as such."""
    table = hypotheses_of(model)
    calm = EventWatch(bayes.no_event(mean, covariance, len(table.cause)))
    found, possible, watching = [], [], calm
    for suspect in suspects:
        chance = min(suspect.probability or _NEARLY_CERTAIN, 1 - 1e-6)
        if suspect.confirmed or chance >= _NEARLY_CERTAIN:
            watch, cause = _believe(model, calm, suspect, max(chance, _NEARLY_CERTAIN))
            found.append(FoundEvent(watch, cause, suspect))
        else:
            watching = _believe(model, watching, suspect, chance)[0]
            possible.append(suspect)
    return EventTracker(watching, tuple(found), tuple(possible))


def _believe(
    model: SiteModel, watch: EventWatch, suspect: Suspect, chance: float
) -> tuple[EventWatch, int]:
    table, is_pipe = hypotheses_of(model), suspect.kind == "closed_link"
    element = "" if is_pipe else suspect.zone if suspect.kind == "burst" else suspect.element
    cause = next(k for k in table.of_kind(suspect.kind) if table.causes[k].element == element)
    row = table.likeliest_row(cause, (1 - table.is_factor) / (1 + abs(table.size - suspect.size)))
    size = 1.0 if is_pipe else suspect.size
    belief = bayes.begin_hypothesis(watch.belief, row, chance, size, suspect.since.timestamp())
    belief.probability[0] = max(1 - belief.probability[1:].sum(), 1e-9)
    variance = belief.size_variance.copy()
    variance[row] = min(table.size_variance[row], (_RESTORED_ERROR * size) ** 2)
    watch = replace(watch, belief=replace(belief, size_variance=variance))
    if is_pipe:
        return replace(watch, pipes=(suspect.element, *watch.pipes[1:])), cause
    if suspect.kind == "burst" and suspect.element:
        place = believed_place(model, suspect)
        return replace(watch, places=watch.places | {suspect.zone or "": place}), cause
    return watch, cause
