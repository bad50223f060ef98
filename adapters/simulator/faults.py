"""A simulated plant that fails on request, for tests and soaks."""

import asyncio
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.server.server import Server

from mpcd.control.ports import Reading, Value
from mpcd.site.habits import Habits
from mpcd_adapters.opcua.points import Point
from mpcd_adapters.simulator.server import PlantServer


class FaultyServer(PlantServer):
    """Besides these faults, `stop` and `start` take the server down and up. The PLC runs on."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._answering = asyncio.Event()
        self._rejections: Counter[str] = Counter()
        self._published: dict[str, tuple[Value | None, str, timedelta]] = {}
        self._cut: tuple[str, bool] | None = None
        self.mend()

    def mend(self) -> None:
        """Clear every fault."""
        self.resume()
        self._rejections.clear()
        self._published.clear()
        self._cut = None
        self.plant.plc.habits = self.plant.site.simulation.habits

    def adopt(self, **habits: object) -> None:
        """Take up more of `[simulation.habits]`. Those that shape the nodes need a `restart`."""
        self.plant.plc.habits = Habits.model_validate(dict(self.plant.plc.habits) | habits)

    def stall(self) -> None:
        """Accept connections, but hold every read and write until `resume`."""
        self._answering.clear()

    def resume(self) -> None:
        self._answering.set()

    async def restart(self) -> None:
        """Come back on the same port, with other namespace indexes."""
        await self.stop()
        self._spare_namespaces = (self._spare_namespaces + 1) % 4
        await self.start()

    def reject(self, tag: str, times: int = 1) -> None:
        """Refuse the next writes of one tag, and take the rest of their requests."""
        self._rejections[tag] = times

    def cut_at(self, tag: str, *, applied: bool = False) -> None:
        """Cut every connection when a write reaches `tag`, once. Earlier values stay written.

        With `applied` that tag is written too, and only the reply is lost.
        """
        self._cut = tag, applied

    def publish(
        self,
        tag: str,
        *,
        value: Value | None = None,
        quality: str = "Good",
        age: timedelta = timedelta(0),
    ) -> None:
        """Give a tag this quality and age, and this value in place of the true one."""
        self._published[tag] = value, quality, age

    def reading(self, point: Point, now: datetime) -> Reading:
        reading = super().reading(point, now)
        if point.tag.name not in self._published:
            return reading
        value, quality, age = self._published[point.tag.name]
        reading = replace(reading, quality=quality, time=now - age, confirmed=None)
        return reading if value is None else replace(reading, value=value)

    async def put(self, point: Point, wanted: ua.WriteValue) -> str:
        name = point.tag.name
        if self._cut and self._cut[0] == name:
            if self._cut[1]:
                await super().put(point, wanted)
            self._cut = None
            assert self._server is not None
            for transport in list(self._server.iserver.asyncio_transports):
                transport.abort()
            raise ConnectionAbortedError  # The rest of the request is lost with it.
        if self._rejections[name] > 0:
            self._rejections[name] -= 1
            return "BadDeviceFailure"
        return await super().put(point, wanted)

    async def _build(self) -> Server:
        server = await super()._build()
        server.subscribe_server_callback(CallbackType.PreWrite, self._hold)
        return server

    async def _before_read(self, event: Any, _: object) -> None:
        await self._hold(event, _)
        await super()._before_read(event, _)

    async def _hold(self, event: Any, _: object) -> None:
        if event.is_external:
            await self._answering.wait()
