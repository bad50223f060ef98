"""The long run of the whole controller under random faults: `python -m benchmarks.stories`.

Without arguments it plays 1,000 days of seeds that the tests do not use, in about 40 minutes.
With any, it is `python -m tests.stories`.
"""

import sys
from collections.abc import Sequence

from tests.stories.__main__ import main as play_stories


def main(arguments: Sequence[str] = ()) -> int:
    return int(play_stories(list(arguments) or ["30000:40000", "--days=1000", "--shrink"]))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
