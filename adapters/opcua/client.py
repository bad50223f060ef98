"""The `Plant` port over OPC UA."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import TypeVar

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from mpcd.control.ports import PlantError, Reading, Value
from mpcd.records.tags import CLOCK, is_measurement, start_of
from mpcd.site.schema import Site
from mpcd_adapters.opcua import wire
from mpcd_adapters.opcua.connection import Connection
from mpcd_adapters.opcua.points import SERVER_CLOCK, Point, locate
from mpcd_adapters.opcua.security import load_credentials
from mpcd_adapters.opcua.session import UNKNOWN, Session, content, quality
from mpcd_adapters.opcua.subscriber import Subscriber
from mpcd_adapters.opcua.telemetry import Telemetry

T = TypeVar("T")

_LATEST_TIME_S = 2**33  # In 2242. A larger time is in some other unit than seconds.


class OpcUaPlant:
    """Keeps one session for control, and others for measurements. Tasks may share it."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._points = locate(site)
        if CLOCK not in site.tags:
            self._points[CLOCK] = SERVER_CLOCK
        load_credentials(site)  # Bad settings are refused now, not in the first cycle.
        self._connection = Connection(site)
        self._telemetry = Telemetry(site, self._connection)
        self._subscriber = Subscriber(site, self._connection, self._telemetry, self._pass_on)
        self.on_change: Callable[[Mapping[str, Reading]], None] = lambda readings: None
        """Hears of changes that the server reports. They are hints: only a read is the truth."""

    @property
    def url(self) -> str:
        """The server in use."""
        return self._connection.url

    @property
    def unsubscribed(self) -> dict[str, str]:
        """By tag, why the server has not taken a subscription to it."""
        return self._subscriber.refused

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        await self._subscriber.prepare_read()
        starts = [start for name in tags if (start := start_of(name)) in self._site.tags]
        wanted = list(dict.fromkeys((*tags, *starts)))
        measured = self._nodes([name for name in wanted if is_measurement(name)])
        control = self._nodes([name for name in wanted if not is_measurement(name)])
        telemetry = asyncio.create_task(self._measurements(measured, alone=not control))
        try:
            answers = await self._values(control) | await telemetry
        finally:
            telemetry.cancel()
            # If both fail, the control session's error is the one to report.
            telemetry.add_done_callback(lambda task: task.cancelled() or task.exception())
        return {name: self._reading(name, answers) for name in tags}

    async def read_patiently(self, tags: Sequence[str]) -> dict[str, Reading]:
        """Wait for slow devices too, so that each tag has its own device's answer."""
        await self._subscriber.prepare_read(patient=True)
        await self.read(tags)
        await self._telemetry.settle()
        return await self.read(tags)

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        points = [self._points[name] for name in values if name in self._points]

        async def request(session: Session) -> dict[str, str]:
            shapes = await session.shapes(self._nodes(list(values)))
            fits = {p.tag.name: wire.items(p, shapes, values[p.tag.name]) for p in points}
            statuses = {name: fit if isinstance(fit, str) else "Good" for name, fit in fits.items()}
            sent = [(n, item) for n, fit in fits.items() if isinstance(fit, list) for item in fit]
            results = await session.write([item for _, item in sent])
            answered = (
                (name, quality(code)) for (name, _), code in zip(sent, results, strict=True)
            )
            return statuses | {name: status for name, status in answered if status != "Good"}

        found = await self.call(request)
        return {name: found.get(name, UNKNOWN) for name in values}

    async def server_time(self) -> datetime:
        now = content((await self._values([SERVER_CLOCK]))[CLOCK])
        if not isinstance(now, datetime):
            raise PlantError(f"The server at {self.url} does not tell its time.")
        return now

    async def close(self) -> None:
        await self._subscriber.close()
        await asyncio.gather(self._telemetry.close(), self._connection.close())

    async def call(
        self, request: Callable[[Session], Awaitable[T]], *, repeatable: bool = False
    ) -> T:
        """Make a request on the control session."""
        return await self._connection.call(request, repeatable=repeatable)

    async def _values(self, points: Sequence[Point]) -> dict[str, ua.DataValue]:
        if not points:
            return {}
        return await self.call(lambda session: session.values(points), repeatable=True)

    async def _measurements(self, points: Sequence[Point], alone: bool) -> dict[str, ua.DataValue]:
        """Unless they are read `alone`, the control tags tell whether the plant can be reached."""
        try:
            return await self._telemetry.read(points) if points else {}
        except PlantError:
            if alone:
                raise
            lost = ua.StatusCode(ua.UInt32(StatusCodes.BadNoCommunication))
            return {point.tag.name: ua.DataValue(StatusCode=lost) for point in points}

    def _pass_on(self, values: Mapping[str, ua.DataValue]) -> None:
        points = (self._points[name] for name in values if name in self._points)
        self.on_change({point.tag.name: wire.reading(point, values) for point in points})

    def _nodes(self, tags: Sequence[str]) -> list[Point]:
        return [node for name in tags if name in self._points for node in self._points[name].nodes]

    def _reading(self, name: str, answers: Mapping[str, ua.DataValue]) -> Reading:
        if name not in self._points:
            return Reading(None, UNKNOWN)
        found = wire.reading(self._points[name], answers)
        if not isinstance(found.value, tuple) or not found.good:
            return found
        if start_of(name) in self._site.tags:
            start = wire.reading(self._points[start_of(name)], answers)
            if not start.good or not isinstance(start.value, int):
                return replace(found, quality=f"{start.quality} in {start_of(name)}")
            if not 0 <= start.value < _LATEST_TIME_S:
                return replace(found, quality=f"BadOutOfRange in {start_of(name)}")
            found = replace(found, start=datetime.fromtimestamp(start.value, UTC))
        return _by_step(self._site, name, found)


def _by_step(site: Site, name: str, found: Reading) -> Reading:
    """Repeat each value of an array whose periods are longer than a step."""
    minutes = site.tags[name].period_minutes if name in site.tags else None
    if not minutes or not isinstance(found.value, tuple):
        return found
    values = tuple(v for v in found.value for _ in range(minutes // site.horizon.step_minutes))
    if found.start or not found.time:
        return replace(found, value=values)
    local = found.time.astimezone(site.horizon.tz)
    into_period = (local - local.replace(hour=0, minute=0, second=0)) % timedelta(minutes=minutes)
    return replace(found, value=values, time=found.time - into_period)
