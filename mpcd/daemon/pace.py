"""Sleep until there is something to do, by the plant's clock."""

import asyncio
import math
from contextlib import suppress
from datetime import datetime, timedelta

from mpcd.control.controller import WATCH_S
from mpcd.control.ports import Clock
from mpcd.model.timeline import step_start
from mpcd.site.schema import Site

SHORTEST_S = 0.1
"""The least real time between two turns of a loop, however fast the plant's clock runs."""


class Wakeup:
    """Lets one task sleep until a time, or until another has news for it."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._news = asyncio.Event()

    def set(self) -> None:
        self._news.set()

    async def wait(self, plant_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(max(plant_s / self._clock.speed, SHORTEST_S)):
                await self._news.wait()
        self._news.clear()


def until_tick_s(site: Site, last: datetime, now: datetime) -> float:
    """A tick is due at each heartbeat, each look at the loggers, and each step."""
    every_s = min(site.control.heartbeat_s, WATCH_S if site.logger else math.inf)
    return _until_s(site, last, now, every_s)


def until_heartbeat_s(site: Site, last: datetime, now: datetime) -> float:
    return _until_s(site, last, now, site.control.heartbeat_s)


def _until_s(site: Site, last: datetime, now: datetime, every_s: float) -> float:
    if now < last:  # The clock was set back.
        return 0.0
    next_step = step_start(site, last) + timedelta(seconds=site.horizon.step_s)
    return min(every_s - (now - last).total_seconds(), (next_step - now).total_seconds())
