"""Read measurements on sessions of their own, so that a dead device holds up nothing else.

A gateway may wait seconds for each device that does not answer, and most servers answer one
session's requests in turn. So when a read is slow, its points are set aside and asked for one by
one in the background. Each rejoins the others as soon as it answers promptly.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import TypeVar

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from mpcd.control.ports import PlantError
from mpcd.site.schema import Site
from mpcd_adapters.opcua.connection import Connection
from mpcd_adapters.opcua.points import Point
from mpcd_adapters.opcua.session import CACHED_S, Session, quality

T = TypeVar("T")
Values = dict[str, ua.DataValue]

PATIENCE_S = 2.0
"""How much longer than an empty request a read may take. Gateways wait 3 s for a device."""
PAUSE_S = 5.0
"""The rest between two rounds of the points that are set aside."""
_MAX_AGE_S = 5.0  # A value this old is as good as a new one, and spares the device a poll.
_SETTLING_S = 0.1
_SHARING_S = 300.0  # How long until a server that refused another session is asked again.
_NO_ANSWER = ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(StatusCodes.BadTimeout)))


class Telemetry:
    """`control`, the main connection, serves too if the server has no session to spare."""

    def __init__(self, site: Site, control: Connection) -> None:
        self._control = control
        self._connections = {"prompt": Connection(site), "aside": Connection(site)}
        self._max_age_s = _MAX_AGE_S / site.simulation.speed
        self._aside: dict[str, Point] = {}
        self._latest: Values = {}
        """The last answer for each point that is set aside."""
        self._shares_until = dict.fromkeys(self._connections, -math.inf)
        self._keeps_aside_open = False
        self._unasked: set[str] = set()
        self._rounds: asyncio.Task[None] | None = None

    async def read(self, points: Sequence[Point]) -> Values:
        found = {p.tag.name: self._latest[p.tag.name] for p in points if p.tag.name in self._aside}
        prompt = [point for point in points if point.tag.name not in found]
        values = await self._call("prompt", partial(_promptly, prompt, self._max_age_s))
        if values is None:
            values = await self._cached(prompt)
            self._set_aside([point for point in prompt if point.tag.name in values], values)
        return found | values

    async def settle(self) -> None:
        """Wait until each point that is set aside has had its own turn."""
        while self._unasked and self._rounds and not self._rounds.done():
            await asyncio.wait([self._rounds], timeout=_SETTLING_S)

    async def call_aside(self, request: Callable[[Session], Awaitable[T]]) -> T:
        """Make a request that may be slow. Prompt reads have the better claim to a session."""
        await self._connection("prompt")
        return await self._call("aside", request)

    async def keep_aside_open(self, is_needed: bool) -> None:
        self._keeps_aside_open = is_needed
        if not is_needed and not self._aside:  # A PLC has few sessions to give.
            await self.close_aside()

    async def close_aside(self) -> None:
        await self._connections["aside"].close()

    async def close(self) -> None:
        if self._rounds:
            self._rounds.cancel()
            await asyncio.wait([self._rounds])
        self._aside.clear()
        await asyncio.gather(*(each.close() for each in self._connections.values()))

    async def _cached(self, points: Sequence[Point]) -> Values:
        """Ask kind by kind: even with no cache, dead loggers must not cost a plan its forecast."""
        values: Values = {}
        for _, group in groupby(sorted(points, key=_kind), key=_kind):
            alike = list(group)
            cached = await self._call("prompt", partial(_promptly, alike, CACHED_S))
            values |= {p.tag.name: _NO_ANSWER for p in alike} if cached is None else cached
        return values

    def _set_aside(self, points: Sequence[Point], values: Values) -> None:
        self._aside |= {point.tag.name: point for point in points}
        self._latest |= values
        self._unasked |= {point.tag.name for point in points}
        if self._rounds is None or self._rounds.done():
            self._rounds = asyncio.create_task(self._ask_in_turn())

    async def _ask_in_turn(self) -> None:
        while self._aside:
            # Those that were good in the cache are the likeliest to rejoin, so they go first.
            for name in sorted(self._aside, key=lambda name: quality(self._latest[name]) != "Good"):
                answer, prompt = _NO_ANSWER, False
                with suppress(PlantError):
                    answer, prompt = await self._call("aside", partial(_alone, self._aside[name]))
                self._latest[name] = answer
                self._unasked.discard(name)
                if prompt:
                    del self._aside[name]
            if self._aside:
                await asyncio.sleep(PAUSE_S)
            elif not self._keeps_aside_open:
                await self.close_aside()

    async def _call(self, lane: str, request: Callable[[Session], Awaitable[T]]) -> T:
        return await (await self._connection(lane)).call(request, repeatable=True)

    async def _connection(self, lane: str) -> Connection:
        await self._control.open()  # It has the first claim on the server's sessions.
        own = self._connections[lane]
        if not own.connected and time.monotonic() >= self._shares_until[lane]:
            try:
                await own.open()
            except PlantError:
                self._shares_until[lane] = time.monotonic() + _SHARING_S
        return own if own.connected else self._control


def _kind(point: Point) -> str:
    return point.tag.name.partition(".")[0]


async def _promptly(points: Sequence[Point], max_age_s: float, session: Session) -> Values | None:
    """Return None if the read is slow, and abandon the session that it blocks."""
    round_trip_s = await _round_trip_s(session)
    requests = math.ceil(len(points) / session.nodes_per_read) + 1
    try:
        async with asyncio.timeout(PATIENCE_S + requests * round_trip_s):
            return await session.values(points, max_age_s)
    except TimeoutError:
        session.abandon()
        return None


async def _alone(point: Point, session: Session) -> tuple[ua.DataValue, bool]:
    """Return the device's own answer, and whether it came promptly."""
    round_trip_s, began = await _round_trip_s(session), time.monotonic()
    answer = (await session.values([point])).get(point.tag.name, _NO_ANSWER)
    return answer, time.monotonic() - began < PATIENCE_S / 4 + 2 * round_trip_s


async def _round_trip_s(session: Session) -> float:
    began = time.monotonic()
    await session.namespaces()
    return time.monotonic() - began
