"""What one cycle leaves to the next. All of it is in the runs, so it survives a restart."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from mpcd.records.plan import Plan, WarmStart
from mpcd.records.run import ADOPTED, Run


@dataclass(frozen=True)
class RunHistory:
    last: Run | None = None
    last_read: Run | None = None
    """The latest run that has inputs and conditions."""
    plan: Plan | None = None
    """The latest plan that was taken up."""
    warm_start: WarmStart | None = None

    def after(self, run: Run) -> "RunHistory":
        memory = replace(self, last=run, last_read=run if run.conditions else self.last_read)
        if run.outcome in ADOPTED:
            memory = replace(memory, plan=run.plan)
        if run.plan and run.plan.status != "failed":
            memory = replace(memory, warm_start=run.plan.warm_start)
        return memory


def recall(newest_first: Iterable[Run]) -> RunHistory:
    memory = RunHistory()
    for run in reversed(list(newest_first)):
        memory = memory.after(run)
    return memory
