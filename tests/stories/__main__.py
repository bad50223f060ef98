"""Play random stories against the whole controller, or replay one.

python -m tests.stories 0:200                  the seeds from 0 to 199
python -m tests.stories 17 --shrink            one seed, and its shortest story that still fails
python -m tests.stories '[17,...]' --trace     that story, tick by tick
"""

import argparse
import os
import sys
import time
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.stories.story import Story, random_story, shrunk
from tests.stories.world import play


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stories", nargs="+", help="seeds, ranges of seeds, or stories in JSON")
    parser.add_argument("--days", type=float, help="stop after this many simulated days")
    parser.add_argument("--cpu-minutes", type=float, help="stop after this much CPU time")
    parser.add_argument("--shrink", action="store_true", help="shorten each story that fails")
    parser.add_argument("--trace", action="store_true", help="print each tick, event and run")
    parser.add_argument("--go-on", action="store_true", help="play on past a broken invariant")
    options = parser.parse_args(arguments)
    days, count, reached, broken = 0.0, 0, Counter(), Counter()
    for story in (story for text in options.stories for story in _stories(text)):
        trace = print if options.trace else None
        result = play(story, trace=trace, stop_at=lambda breach: not options.go_on)
        days, count, reached = days + result.days, count + 1, reached + result.reached
        for breach in result.breaches:
            broken[breach.rule] += 1
            print(f"Seed {story.seed} breaks {breach}", flush=True)
            if options.shrink:
                _show_shrunk(story, breach.rule)
        if count % 20 == 0:
            print(f"{count} stories, {days:.0f} days", file=sys.stderr, flush=True)
        if options.days and days >= options.days:
            break
        if options.cpu_minutes and time.process_time() >= 60 * options.cpu_minutes:
            break
    print(*(f"{times:8,} {what}" for what, times in sorted(reached.items())), sep="\n")
    print(f"{count} stories, {days:.1f} days, {time.process_time():.0f} s of CPU.")
    print(f"Broken: {dict(broken)}" if broken else "No invariant was broken.")
    return int(bool(broken))


def _stories(text):
    if text.startswith("["):
        return [Story.from_json(text)]
    first, _, last = text.partition(":")
    return map(random_story, range(int(first), int(last or int(first) + 1)))


def _show_shrunk(story, rule):
    def still_fails(shorter):
        result = play(shorter, stop_at=lambda breach: breach.rule == rule)
        return any(breach.rule == rule for breach in result.breaches)

    story = shrunk(story, still_fails)
    print(*(f"    {event}" for event in story.events), sep="\n")
    print(f"    python -m tests.stories '{story.to_json()}' --trace", flush=True)


if __name__ == "__main__":
    sys.exit(main())
