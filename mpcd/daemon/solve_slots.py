"""Bound how many daemons on one host solve at once.

A slot is a name among Linux's abstract sockets. It needs no shared folder, so it works across
systemd's sandboxes and users, and the kernel frees it when its process dies.
"""

import asyncio
import os
import random
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import structlog

from mpcd.errors import InputError

log = structlog.get_logger()

SETTING = "MPCD_SOLVES_AT_ONCE"
LONGEST_WAIT_S = 120.0
"""By the plant's clock. A daemon that hangs in its slot must not cost another site its plan."""
_RETRY_S = 0.2


class SolveSlots:
    def __init__(self, count: int, group: str = "mpcd") -> None:
        self._names = [f"\0{group}-solve-{number}" for number in range(count)]

    @asynccontextmanager
    async def turn(self, patience_s: float, is_urgent: Callable[[], bool]) -> AsyncIterator[None]:
        """Wait for a slot, but go on without one once patience ends or the work is urgent."""
        deadline = time.monotonic() + patience_s
        while (slot := self._take()) is None and self._names and not is_urgent():
            if time.monotonic() >= deadline:
                log.warning("Solving out of turn, since the host is busy", waited_s=patience_s)
                break
            await asyncio.sleep(random.uniform(0.5, 1.5) * _RETRY_S)
        try:
            yield
        finally:
            if slot:
                slot.close()

    def _take(self) -> socket.socket | None:
        for name in self._names:
            slot = socket.socket(socket.AF_UNIX)
            try:
                slot.bind(name)
                return slot
            except OSError:
                slot.close()
        return None


def host_slots() -> SolveSlots:
    """One for each core, unless the environment says otherwise. With 0 there is no bound."""
    given = os.environ.get(SETTING, "").strip()
    if given and not given.isdecimal():
        raise InputError(f"{SETTING}: '{given}' is no count. Give a whole number, or 0 for any.")
    return SolveSlots(int(given) if given else len(os.sched_getaffinity(0)))
