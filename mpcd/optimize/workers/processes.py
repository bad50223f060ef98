"""A persistent pool of spawned processes, which outlives the death or hanging of any of them."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from importlib import import_module

from mpcd.optimize.workers.port import OutOfTime, Result, Task, WorkersLost
from mpcd.process import tune

_ATTEMPTS = 3


class ProcessPool:
    """Starts its workers at once, so that they load Ipopt while the caller does other work."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or min(len(os.sched_getaffinity(0)), 8)
        self._closed = False
        self._executor: ProcessPoolExecutor | None = self._start()

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self._processes() if process.pid and process.is_alive()]

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], timeout_s: float
    ) -> list[Result]:
        deadline = time.monotonic() + timeout_s
        for _ in range(_ATTEMPTS):
            if self._closed:
                break
            executor = self._executor = self._executor or self._start()
            try:
                futures = [executor.submit(function, task) for task in tasks]
                if wait(futures, deadline - time.monotonic()).not_done:
                    self._kill()
                    if not self._closed:  # so that the next solve does not wait for them
                        self._executor = self._start()
                    raise OutOfTime("the deadline passed")
                return [future.result() for future in futures]
            except BrokenProcessPool:
                self._kill()
        raise WorkersLost("the worker processes keep dying")

    def close(self) -> None:
        """End the workers, busy or not."""
        self._closed = True
        self._kill()

    def _start(self) -> ProcessPoolExecutor:
        for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
            os.environ.setdefault(variable, "1")
        executor = ProcessPoolExecutor(self.count, multiprocessing.get_context("spawn"), _prepare)
        for _ in range(self.count):  # the executor starts a worker only when it has a task for it
            executor.submit(int)
        return executor

    def _processes(self) -> list[multiprocessing.Process]:
        # Before Python 3.14 the executor offers no public way to its processes.
        return list((getattr(self._executor, "_processes", None) or {}).values())

    def _kill(self) -> None:
        processes, executor, self._executor = self._processes(), self._executor, None
        for process in processes:
            process.kill()
        if executor:
            executor.shutdown(cancel_futures=True)


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    tune()
    os.nice(5)  # the parent's heartbeats and start-up come first
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    import_module("mpcd.optimize.nlp.step_problem")


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
