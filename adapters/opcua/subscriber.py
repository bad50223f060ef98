"""Keep a subscription going through lost connections, failovers and downloads to the PLC."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from mpcd.control.ports import PlantError
from mpcd.records import tags
from mpcd.site.schema import Site
from mpcd_adapters.opcua.connection import Connection
from mpcd_adapters.opcua.points import Point, locate
from mpcd_adapters.opcua.session import Session
from mpcd_adapters.opcua.subscription import Subscription, Values
from mpcd_adapters.opcua.telemetry import Telemetry

FIRST_POLL_S = 3.0
"""How long after subscribing reads wait for the gateway's first poll."""
_LEAST_FIRST_POLL_S = 0.5  # on a clock that is sped up
_LONGEST_RETRY_S = 300.0


class Subscriber:
    """Works on the session for slow devices: a server may try each device as it subscribes."""

    def __init__(
        self,
        site: Site,
        control: Connection,
        telemetry: Telemetry,
        on_values: Callable[[Values], None],
    ) -> None:
        self._control, self._telemetry, self._on_values = control, telemetry, on_values
        self._points = _most_needed_first(site)
        self._speed = site.simulation.speed
        self._first_poll_s = max(FIRST_POLL_S / self._speed, _LEAST_FIRST_POLL_S)
        self._subscription: Subscription | None = None
        self._url, self._sessions_opened = "", 0
        """The control connection's, when the subscription was made."""
        self._attempt: asyncio.Task[None] | None = None
        self._reads_wait_until = self._retry_at = self._retry_s = 0.0

    @property
    def refused(self) -> dict[str, str]:
        """By tag, why it is not subscribed to."""
        if self._subscription is None:
            return {point.tag.name: "BadNoCommunication" for point in self._points}
        return self._subscription.refused

    async def prepare_read(self, *, patient: bool = False) -> None:
        """Subscribe if need be, and wait briefly for it. Raise only if the plant is unreachable."""
        await self._control.open()
        now, is_busy = time.monotonic(), self._attempt and not self._attempt.done()
        if not (self._is_current() or is_busy) and now >= self._retry_at:
            self._attempt = asyncio.create_task(self._subscribe())
            self._reads_wait_until = now + self._first_poll_s
        if self._attempt and not self._attempt.done():
            wait_s = None if patient else max(self._reads_wait_until - now, 0)
            await asyncio.wait([self._attempt], timeout=wait_s)

    async def close(self) -> None:
        if self._attempt:
            self._attempt.cancel()
            await asyncio.wait([self._attempt])
        self._subscription = None

    def _is_current(self) -> bool:
        if (made := self._subscription) is None or self._url != self._control.url:
            return False
        # A server that refused may have been restarted with other settings.
        has_reconnected = self._sessions_opened != self._control.sessions_opened
        return made.is_current and not (made.refused and has_reconnected)

    async def _subscribe(self) -> None:
        try:
            if self._subscription and self._url != self._control.url:
                await self._telemetry.close_aside()
            self._url, self._sessions_opened = self._control.url, self._control.sessions_opened
            made = self._subscription = await self._telemetry.call_aside(self._replace)
        except PlantError:
            self._subscription, self._retry_at = None, time.monotonic() + self._retry_s
            self._retry_s = min(2 * self._retry_s + 1, _LONGEST_RETRY_S)
            return
        self._retry_s = 0
        await self._telemetry.keep_aside_open(not made.is_empty)
        with suppress(TimeoutError):
            async with asyncio.timeout(self._first_poll_s):
                await made.polled.wait()

    async def _replace(self, session: Session) -> Subscription:
        if (old := self._subscription) and old.session.connected:
            await old.delete()
        made = Subscription(session, self._on_values)
        await made.create(self._points, self._speed)
        return made


def _most_needed_first(site: Site) -> list[Point]:
    """A server may take only so many. What mpcd writes is read back, and so comes last."""
    optional = [tag for tag in tags.optional_tags(site) if tag.name in site.tags]
    used = [*tags.input_tags(site), *optional, *tags.output_tags(site, site.control.mode)]
    used.sort(key=lambda tag: (tag.access == "write", not tag.name.startswith("logger.")))
    points = locate(site)
    return [node for tag in dict.fromkeys(used) for node in points[tag.name].nodes]
