"""A minute of random stories. `python -m benchmarks.stories` plays a thousand days of them."""

import pytest

from tests.stories.events import KINDS
from tests.stories.story import Story, random_story, shrunk
from tests.stories.world import play

# In the last four, a trouble that was learned as demand ends.
SEEDS = (*range(16), 9227, 11217, 11751, 11921)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_invariant_is_broken(seed):
    breaches = play(random_story(seed)).breaches
    assert not breaches, f"{breaches[0]}\nRun: python -m tests.stories {seed} --shrink"


def test_every_kind_of_event_comes_about():
    assert {event.kind for seed in range(100) for event in random_story(seed).events} == set(KINDS)


def test_a_story_shrinks_to_the_events_that_matter_and_survives_json():
    story = random_story(0)
    needed = [(event.minute, event.kind) for event in story.events[1:4:2]]
    short = shrunk(story, lambda one: set(needed) <= {(e.minute, e.kind) for e in one.events})
    assert [(event.minute, event.kind) for event in short.events] == needed
    assert Story.from_json(short.to_json()) == short
