"""When cycles are due: APScheduler, set by the plant's clock."""

import hashlib
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import structlog
from apscheduler.events import EVENT_JOB_ERROR, EVENT_JOB_MAX_INSTANCES, EVENT_JOB_MISSED
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.interval import IntervalTrigger

from mpcd.control.ports import Clock
from mpcd.model.timeline import step_start
from mpcd.runlog.address import address_of
from mpcd.site.schema import Site

log = structlog.get_logger()

CLOCK_STEP_S = 30
"""A smaller jump of the clock changes nothing that a plan depends on."""
_SHARED_LOG_SPREAD_MINUTES = 5  # Sites that log to a server are likely to share a host.
_LEAST_LEAD = 0.2  # of the spread, so that the last solve too ends before its step


def lead_of(site: Site) -> timedelta:
    """Return how long before each cycle the site solves. Its name decides, so that it is stable."""
    minutes = site.control.spread_minutes
    if minutes is None:
        minutes = 0 if address_of(site).file else _SHARED_LOG_SPREAD_MINUTES
    # The plan's readings must still be of the step just before its own.
    minutes = min(minutes, site.control.interval_minutes / 2, site.horizon.step_minutes / 2)
    place = int.from_bytes(hashlib.sha256(site.name.encode()).digest()[:4]) / 2**32
    return timedelta(minutes=minutes * (_LEAST_LEAD + (1 - _LEAST_LEAD) * place))


def next_cycle(site: Site, now: datetime) -> datetime:
    """Return the first cycle after `now`. Cycles fall on step boundaries where they can."""
    interval = timedelta(minutes=site.control.interval_minutes)
    epoch = datetime(2000, 1, 1, tzinfo=UTC)
    origin = epoch + (step_start(site, now) - epoch) % timedelta(seconds=site.horizon.step_s)
    return origin + ((now - origin) // interval + 1) * interval


class CycleScheduler:
    """Calls `on_due` with a trigger's name. It needs a running event loop.

    The job only asks for a cycle, so a cycle that hangs cannot suppress later jobs.
    """

    def __init__(self, site: Site, clock: Clock, on_due: Callable[[str], None]) -> None:
        self._site = site
        self._clock = clock
        self._on_due = on_due
        self._scheduler = AsyncIOScheduler(timezone=UTC)
        self._scheduler.add_listener(
            lambda event: log.warning("The scheduler dropped a job", code=event.code),
            EVENT_JOB_ERROR | EVENT_JOB_MAX_INSTANCES | EVENT_JOB_MISSED,
        )
        self._scheduler.start()
        self._arm()

    def close(self) -> None:
        self._scheduler.shutdown(wait=False)

    def watch(self) -> None:
        """Follow a clock that has jumped or changed speed, and revive a timer that has died."""
        now, speed = self._clock.now(), self._clock.speed
        then, ticks, armed_speed = self._armed
        jump_s = (now - then).total_seconds() - (time.monotonic() - ticks) * speed
        if speed == armed_speed and abs(jump_s) > CLOCK_STEP_S * speed:
            log.warning("The clock stepped", seconds=round(jump_s))
            self._arm()
            self._on_due("clock")
        elif now >= self.next_run + timedelta(seconds=speed):
            self._arm()
            self._on_due("schedule")
        elif speed != armed_speed:
            self._arm(self.next_run)

    def _arm(self, next_run: datetime | None = None) -> None:
        now, speed = self._clock.now(), self._clock.speed
        self._armed = (now, time.monotonic(), speed)
        self.next_run: datetime = next_run or next_cycle(self._site, now)
        # APScheduler knows only the host's clock.
        first = datetime.now(UTC) + (self.next_run - now) / speed
        interval_s = 60 * self._site.control.interval_minutes / speed
        self._scheduler.add_job(
            self._fire,
            IntervalTrigger(seconds=interval_s, start_date=first, timezone=UTC),
            id="cycle",
            next_run_time=first,
            replace_existing=True,
            coalesce=True,
            misfire_grace_time=None,
        )

    async def _fire(self) -> None:
        # A moment early, and the cycle would plan for the step that is about to end.
        if self._clock.now() < self.next_run:
            self._arm(self.next_run)
        else:
            self._arm()
            self._on_due("schedule")
