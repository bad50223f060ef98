"""The same tasks on a Dask cluster, which reruns those of a worker that it loses."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from mpcd.errors import InputError
from mpcd.optimize.workers.port import OutOfTime, Result, Task, WorkersLost

_CONNECT_S = 10


class DaskPool:
    def __init__(self, scheduler: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "solver.scheduler needs Dask. Install mpcd's `dask` extra, or remove the key."
            ) from None
        self._dask = distributed
        self._scheduler = scheduler
        self._client: Any = None
        self.count = 1
        self.pids: list[int] = []

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], timeout_s: float
    ) -> list[Result]:
        deadline = time.monotonic() + timeout_s
        try:
            self._client = self._client or self._dask.Client(
                self._scheduler, timeout=min(_CONNECT_S, timeout_s), set_as_default=False
            )
            self.count = max(len(self._client.nthreads()), 1)
            futures = [self._client.submit(function, task, pure=False) for task in tasks]
            # Dask's own `wait` works only through a default client, which is not ours to set.
            return [future.result(max(deadline - time.monotonic(), 0.001)) for future in futures]
        except TimeoutError:
            self.close()
            raise OutOfTime("the deadline passed") from None
        except (OSError, CancelledError, self._dask.KilledWorker) as error:
            self.close()
            raise WorkersLost(f"the Dask cluster at {self._scheduler} failed: {error}") from None

    def close(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()
