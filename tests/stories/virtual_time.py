"""An event loop whose time moves only when it is told to, and threads that take turns on it."""

import asyncio
import heapq
import threading
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import patch

_MOST_TURNS = 20_000  # of the loop within one tick: more is a livelock


class Livelock(Exception):
    """The daemon never came to rest within one tick."""


class VirtualLoop(asyncio.SelectorEventLoop):
    """Timers fire at the first tick at or after their time, so each poll runs once a tick."""

    def __init__(self):
        super().__init__()
        self.seconds = 0.0
        self.before_a_thread = lambda: None

    def time(self):
        return self.seconds

    def run_until_idle(self):
        for _ in range(_MOST_TURNS):
            timers = self._scheduled
            while timers and timers[0].cancelled():
                heapq.heappop(timers)._scheduled = False
                self._timer_cancelled_count -= 1
            if not self._ready and not (timers and timers[0].when() <= self.seconds):
                return
            self.stop()
            self.run_forever()
        raise Livelock

    def _write_to_self(self):
        """No other thread ever has to wake this loop."""


class VirtualClock:
    speed = 1.0

    def __init__(self, loop, start):
        self._loop, self.start = loop, start

    def now(self):
        return self.start + timedelta(seconds=self._loop.seconds)


@contextmanager
def virtual_loop():
    """While it is open, `time.monotonic` is the loop's, and `in_thread` runs on the loop."""
    loop = VirtualLoop()

    def thread(target, args, **_):
        loop.before_a_thread()
        return SimpleNamespace(start=lambda: loop.call_soon(target, *args))

    threads = SimpleNamespace(Thread=thread, enumerate=threading.enumerate)
    with ExitStack() as stack:
        stack.callback(loop.close)
        stack.enter_context(patch("time.monotonic", loop.time))
        stack.enter_context(patch("mpcd.control.threads.threading", threads))
        stack.enter_context(patch("os.fsync", lambda descriptor: None))
        yield loop
