"""`make bench`: the solver's benchmarks, and then the long run of the whole controller.

The trials, the closed loop, the soak and the log have their own commands.
"""

import sys

from benchmarks import hard, methods, scaling, speed, stories, warm

if __name__ == "__main__":
    for benchmark in (speed, hard, warm, scaling, methods):
        benchmark.main()
    sys.exit(stories.main())
