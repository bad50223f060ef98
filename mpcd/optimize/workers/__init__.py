"""Where subproblems run. Nothing here loads NumPy, so workers can start before it is loaded."""

from mpcd.optimize.workers.cluster import DaskPool
from mpcd.optimize.workers.port import Workers
from mpcd.optimize.workers.processes import ProcessPool


def start_workers(count: int | None, scheduler: str | None) -> Workers:
    return DaskPool(scheduler) if scheduler else ProcessPool(count)
