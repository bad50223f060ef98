"""A pool of spawned processes, which outlives the death or hanging of any, and keeps none idle."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from importlib import import_module
from types import ModuleType

from mpcd.optimize.workers.port import OutOfTime, Result, Task, WorkersLost
from mpcd.process import tune

_ATTEMPTS = 3
_UNUSED_MODULE = "cyipopt.scipy_interface"
# A worker holds some 50 MB, and takes about half a second of CPU to start.
_IDLE_S = 15.0
_WORK_PER_WORKER_S = 2.0


class ProcessPool:
    """Starts its workers at once, so that they load Ipopt while the caller does other work.

    They leave when they have been idle for `idle_s`. The next tasks bring back only as many as the
    last spell of work called for, and the rest if that proves too few.
    """

    def __init__(self, count: int | None = None, idle_s: float = _IDLE_S) -> None:
        self.count = self._size = count or min(len(os.sched_getaffinity(0)), 8)
        self._idle_s, self._worked_s, self._closed = idle_s, 0.0, False
        self._busy = threading.Lock()
        self._executor: ProcessPoolExecutor | None = self._start()
        self._timer = self._start_timer()

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self._processes() if process.pid and process.is_alive()]

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], timeout_s: float
    ) -> list[Result]:
        if not tasks:
            return []
        with self._busy:
            self._timer.cancel()
            if self._size < self.count and self._worked_s > self._size * _WORK_PER_WORKER_S:
                self._kill()
                self._size = self.count
            try:
                return self._run(function, tasks, time.monotonic() + timeout_s)
            finally:
                self._timer = self._start_timer()

    def close(self) -> None:
        """End the workers, busy or not."""
        self._closed = True
        self._timer.cancel()
        self._kill()

    def _run(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], deadline: float
    ) -> list[Result]:
        for _ in range(_ATTEMPTS):
            if self._closed:
                break
            executor = self._executor = self._executor or self._start()
            try:
                futures = [executor.submit(_run_timed, function, task) for task in tasks]
                if wait(futures, deadline - time.monotonic()).not_done:
                    self._kill()
                    self._size = self.count
                    if not self._closed:  # so that the next solve does not wait for them
                        self._executor = self._start()
                    raise OutOfTime("the deadline passed")
                results, seconds = zip(*(future.result() for future in futures), strict=True)
                self._worked_s += sum(seconds)
                return list(results)
            except BrokenProcessPool:
                self._kill()
        raise WorkersLost("the worker processes keep dying")

    def _start_timer(self) -> threading.Timer:
        timer = threading.Timer(self._idle_s, self._let_workers_go)
        timer.daemon = True
        if not self._closed:
            timer.start()
        return timer

    def _let_workers_go(self) -> None:
        with self._busy:
            if threading.current_thread() is self._timer:  # or tasks have come since it fired
                self._kill()
                needed = math.ceil(self._worked_s / _WORK_PER_WORKER_S)
                self._size, self._worked_s = min(max(needed, 1), self.count), 0.0

    def _start(self) -> ProcessPoolExecutor:
        for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
            os.environ.setdefault(variable, "1")
        executor = ProcessPoolExecutor(self._size, multiprocessing.get_context("spawn"), _prepare)
        for _ in range(self._size):  # the executor starts a worker only when it has a task for it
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


def _run_timed(function: Callable[[Task], Result], task: Task) -> tuple[Result, float]:
    began = time.process_time()
    return function(task), time.process_time() - began


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    tune()
    os.nice(5)  # the parent's heartbeats and start-up come first
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # Nothing here uses cyipopt's `minimize`, whose scipy.optimize is half of a worker's start-up.
    sys.modules.setdefault(_UNUSED_MODULE, ModuleType(_UNUSED_MODULE))
    import_module("mpcd.optimize.nlp.step_problem")


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
