"""Deal the steps' tasks out to the workers."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpcd.optimize.context import SolveContext
from mpcd.optimize.nlp.tasks import StepResult, StepTask
from mpcd.optimize.problem import Layout
from mpcd.optimize.step_model import StepModel

_BATCHES_PER_WORKER = 3  # more than one, so that a slow batch leaves no worker idle for long


@dataclass(frozen=True, eq=False)
class Batch:
    layout: Layout
    tasks: tuple[StepTask, ...]


def run_tasks(context: SolveContext, layout: Layout, tasks: Sequence[StepTask]) -> list[StepResult]:
    """Solve the tasks in the pool. They are dealt out in turn, as slow ones come in runs."""
    context.check_time()
    count = min(len(tasks), _BATCHES_PER_WORKER * context.workers.count)
    batches = [Batch(layout, tuple(tasks[first::count])) for first in range(count)]
    solved = context.workers.map(solve_batch, batches, context.time_left_s())
    return [solved[k % count][k // count] for k in range(len(tasks))]


def solve_batch(batch: Batch) -> list[StepResult]:
    # Only workers need Ipopt, which is slow to import.
    from mpcd.optimize.nlp.step_problem import solve_step

    model = StepModel(batch.layout)
    return [solve_step(model, task) for task in batch.tasks]
