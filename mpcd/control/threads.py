"""Run blocking work beside the event loop, so that heartbeats never wait for it."""

import asyncio
import atexit
import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

_NAME = "mpcd-work"
_EXIT_WAIT_S = 10


async def in_thread(work: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but work that hangs cannot keep the process from exiting."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    in_context = contextvars.copy_context().run
    threading.Thread(target=in_context, args=(run,), name=_NAME, daemon=True).start()
    return await asyncio.wrap_future(outcome)


@atexit.register
def _let_work_end() -> None:
    """A thread that returns from a C++ solver while Python shuts down aborts the process."""
    deadline = time.monotonic() + _EXIT_WAIT_S
    for thread in threading.enumerate():
        if thread.name == _NAME:
            thread.join(max(deadline - time.monotonic(), 0))
