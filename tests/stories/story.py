"""A story is a seed, which makes the site, and a list of events. It replays exactly."""

import json
from dataclasses import astuple, dataclass, replace
from random import Random

from tests.stories.events import KINDS
from tests.stories.sites import random_layout

TROUBLED_MINUTES = 16 * 60
"""Events begin within this time. Then they end, and the controller must recover."""
_LASTS_MINUTES = (0, 15, 30, 60, 120, 240, 480, 720)
_MOST_CALLS = 40  # about one cycle's


@dataclass(frozen=True)
class Event:
    minute: int
    kind: str
    element: str | None
    size: float | None
    lasts_minutes: int
    after_calls: int
    """It comes after this many calls to the plant, the database or a thread in its tick."""

    def __str__(self):
        what = " ".join(str(x) for x in (self.kind, self.element, self.size) if x is not None)
        within = f", after {self.after_calls} calls" * bool(self.after_calls)
        return f"minute {self.minute}{within}: {what}, for {self.lasts_minutes} minutes"


@dataclass(frozen=True)
class Story:
    seed: int
    events: tuple[Event, ...]

    def to_json(self):
        return json.dumps([self.seed, *map(astuple, self.events)], separators=(",", ":"))

    @classmethod
    def from_json(cls, text):
        seed, *events = json.loads(text)
        return cls(seed, tuple(Event(*event) for event in events))


def random_story(seed):
    """Half of the kinds are left out of each story, so that the others come often and together."""
    layout, random = random_layout(seed), Random(f"story {seed}")
    kinds = {
        name: kind
        for name, kind in KINDS.items()
        if kind.elements(layout) and Random(f"{name} {seed}").random() < 0.5
    }
    weights, step = (
        [kind.weight for kind in kinds.values()],
        layout.table["horizon"]["step_minutes"],
    )
    events = []
    for name in random.choices(list(kinds), weights, k=random.randrange(6, 18)):
        minute = random.choice(
            (
                random.randrange(TROUBLED_MINUTES),
                random.randrange(0, TROUBLED_MINUTES, step),  # within a cycle
                (events[-1].minute if events else 0) + random.randrange(45),  # on top of another
            )
        )
        minute = min(minute, TROUBLED_MINUTES) // layout.tick_minutes * layout.tick_minutes
        element, size = map(random.choice, (kinds[name].elements(layout), kinds[name].sizes))
        calls = random.choice(
            (0, random.randrange(_MOST_CALLS // 3), random.randrange(_MOST_CALLS))
        )
        events.append(Event(minute, name, element, size, random.choice(_LASTS_MINUTES), calls))
    return Story(seed, tuple(sorted(events, key=lambda event: event.minute)))


def shrunk(story, still_fails):
    """Leave out each event in turn, and then its place within a tick, while the story fails."""
    for simpler in (lambda event: (), lambda event: (replace(event, after_calls=0),)):
        for event in story.events[::-1]:
            place = story.events.index(event)
            events = (*story.events[:place], *simpler(event), *story.events[place + 1 :])
            if events != story.events and still_fails(replace(story, events=events)):
                story = replace(story, events=events)
    return story
