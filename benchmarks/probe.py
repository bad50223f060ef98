"""`mpcd run`, which also prints the CPU time of each stage so far, as JSON after each cycle.

Workers import this module again, so it imports nothing of mpcd until it runs.
"""

import json
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

STAGES = {
    "mpcd.control.async_planner": "Solve, outside the workers",
    "mpcd.control.read.observer": "Estimator",
    "mpcd.feedback": "Estimator",
    "mpcd.control.guard": "Guard",
    "mpcd.control": "Conditions and checks",
    "mpcd.daemon": "Log, lock and overrides",
}
"""By the module that hands the work to a thread. The first that fits counts."""
START_UP, LOOP, OTHER = "Start-up", "Event loop: OPC UA and bookkeeping", "Spool, and other threads"


def main() -> None:
    from mpcd.process import tune

    tune()
    from mpcd.control import threads

    seconds: Counter[str] = Counter()
    in_thread, counting = threads.in_thread, threading.Lock()

    def timed(work: Callable[[], Any]) -> Any:
        module = getattr(work, "func", work).__module__ or ""
        try:
            return work()
        finally:
            with counting:
                stage = next((STAGES[m] for m in STAGES if module.startswith(m)), OTHER)
                seconds[stage] += time.thread_time()

    threads.in_thread = lambda work: in_thread(partial(timed, work))
    from mpcd import cli
    from mpcd.cli import wiring

    def report(run: Any) -> None:
        with counting:
            seconds[LOOP] = time.thread_time() - seconds[START_UP]
            seconds[OTHER] += time.process_time() - seconds.total()
            facts = {"trigger": run.trigger, "outcome": run.outcome, "cpu_s": seconds}
            when = {"started": run.started.timestamp(), "was_early": "early" in run.seconds}
            print(json.dumps(facts | when), flush=True)

    def wired(*arguments: Any, wired: Any = wiring.wired) -> Any:
        seconds[START_UP] = time.thread_time()
        return wired(*arguments, on_run=report)

    wiring.wired = wired
    cli.main()


if __name__ == "__main__":
    main()
