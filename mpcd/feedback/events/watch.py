"""A belief in at most one event."""

from dataclasses import dataclass, field
from datetime import datetime

from mpcd.arrays import Floats
from mpcd.feedback.events import filter as bayes
from mpcd.feedback.events.filter import EventBelief
from mpcd.feedback.events.hypotheses import (
    SHUT_PIPES,
    hypotheses_of,
)
from mpcd.feedback.events.places import (
    BurstPlace,
)
from mpcd.feedback.events.reading import LinearReading
from mpcd.model.site_model import SiteModel
from mpcd.records.field import Suspect


@dataclass(frozen=True, eq=False)
class EventWatch:
    """A belief in at most one event, besides those that other watches have found."""

    belief: EventBelief
    pipes: tuple[str, ...] = ("",) * SHUT_PIPES
    places: dict[str, BurstPlace] = field(default_factory=dict)
    """By zone."""
    added: Floats | None = None
    """What each hypothesis added to the sensors at the last reading."""
    linear: LinearReading | None = None

    @property
    def leader(self) -> int:
        return int(self.belief.probability.argmax())

    @property
    def certainty(self) -> float:
        """The probability that there is some event."""
        return 1 - float(self.belief.probability[0])


def fresh_watch(old: EventWatch) -> EventWatch:
    """Go on from the likeliest estimate of the states, with no event."""
    belief = old.belief
    rows = len(belief.probability)
    calm = bayes.no_event(belief.states[old.leader], belief.covariance, rows)
    return EventWatch(calm, linear=old.linear)


def name_event(model: SiteModel, watch: EventWatch, row: int, size: float) -> Suspect:
    """Describe a hypothesis of this size as a suspect."""
    table = hypotheses_of(model)
    cause = table.causes[table.cause[row]]
    since = datetime.fromtimestamp(round(watch.belief.began_s[row]), model.site.horizon.tz)
    if cause.kind == "closed_link":
        return Suspect(cause.kind, watch.pipes[cause.place], 0.0, since)
    if cause.kind != "burst":
        return Suspect(cause.kind, cause.element, round(size, 3), since)
    place = watch.places.get(cause.element)
    junction = place.likeliest if place else None
    element = "" if junction is None else model.junctions[junction]
    return Suspect(cause.kind, element, round(size, 3), since, cause.element)
