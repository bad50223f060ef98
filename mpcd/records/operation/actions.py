"""Who did what: every acknowledgement, note, shelving and override. None is ever changed."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.overrides import TimedOverride, title_of
from mpcd.records.operation.responses import headline_of, response_to

ActionKind = Literal["acknowledge", "note", "shelve", "unshelve", "override", "end_override"]
Identification = Literal["password", "proxy", "shared password", "terminal", "unknown"]
"""How a name is known. Only the first two prove it: with the others, it is as it was typed."""


@dataclass(frozen=True)
class Person:
    name: str
    identified_by: Identification = "terminal"


@dataclass(frozen=True)
class OperatorAction:
    id: str
    site: str
    time: datetime
    """By the plant's clock."""
    wall_time: datetime
    name: str
    identified_by: Identification
    kind: ActionKind
    subject: str
    """The id of the alarm or the override."""
    title: str
    """What that is, in words."""
    text: str = ""
    """The operator's note or reason."""
    code: str | None = None
    """With `place` and `until`, what a shelf covers. Taking it off the shelf repeats them."""
    place: str | None = None
    until: datetime | None = None


def new_action(
    kind: ActionKind,
    subject: Episode | TimedOverride,
    time: datetime,
    person: Person,
    text: str = "",
) -> OperatorAction:
    return OperatorAction(
        *(secrets.token_hex(6), subject.site, time, datetime.now(UTC)),
        *(person.name, person.identified_by, kind, subject.id),
        headline_of(subject.code, subject.place)
        if isinstance(subject, Episode)
        else title_of(subject),
        text,
    )


def find_shelf(
    episode: Episode, actions: Iterable[OperatorAction], now: datetime
) -> OperatorAction | None:
    """Return the shelving that covers an alarm now. `actions` are its site's, oldest first.

    A shelf also covers later alarms with the same code and place, or chatter would escape it.
    An alarm that cleared on a shelf stays there, so the shelf's end brings back only what is open.
    """
    if not response_to(episode.code).may_shelve:
        return None
    shelf, then = None, episode.cleared or now
    for action in actions:
        is_alike = (action.code, action.place) == (episode.code, episode.place)
        came_later = episode.cleared is not None and action.time > episode.cleared
        if action.until and (action.subject == episode.id or (is_alike and not came_later)):
            shelf = action if action.kind == "shelve" and then < action.until else None
    return shelf
