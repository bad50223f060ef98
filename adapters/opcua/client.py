"""The `Plant` port over OPC UA."""

import asyncio
import math
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import TypeVar

from asyncua import ua
from asyncua.ua.uaerrors import UaStatusCodeError

from mpcd.control.ports import PlantError, Reading, Value
from mpcd.errors import MpcdError
from mpcd.site.schema import Site
from mpcd_adapters.opcua.points import Point, locate
from mpcd_adapters.opcua.security import load_credentials
from mpcd_adapters.opcua.session import Session, Shape, content, quality

T = TypeVar("T")

_UNKNOWN = "BadNodeIdUnknown"
_TRUST_US = "Have the server trust opcua.certificate."
_LOGIN = "Check opcua.user and its password, or opcua.user_certificate."
_REMEDIES = {
    "BadSecurityChecksFailed": _TRUST_US,
    "BadCertificateUntrusted": _TRUST_US,
    "BadCertificateTimeInvalid": "Check both clocks, and the dates of opcua.certificate.",
    "BadSecurityPolicyRejected": "The server and opcua.certificate must agree on security.",
    "BadUserAccessDenied": _LOGIN,
    "BadIdentityTokenRejected": _LOGIN,
    "BadIdentityTokenInvalid": _LOGIN,
    "BadTooManySessions": "Close another of the server's clients.",
}


class OpcUaPlant:
    """Keeps one session, and opens a new one after any fault. Tasks may share it."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._points = locate(site)
        load_credentials(site)  # Bad settings are refused now, not in the first cycle.
        self._session: Session | None = None
        self._turn = asyncio.Lock()

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        points = self._known(tags)

        async def request(session: Session) -> dict[str, Reading]:
            nodes = await session.node_ids(points)
            values = zip(nodes, await session.read(list(nodes.values())), strict=True)
            return {name: _reading(self._points[name], value) for name, value in values}

        found = await self.call(request, repeatable=True)
        return {name: found.get(name, Reading(None, _UNKNOWN)) for name in tags}

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        points = self._known(list(values))

        async def request(session: Session) -> dict[str, str]:
            shapes = await session.shapes(points)
            items = {n: _item(self._points[n], shape, values[n]) for n, shape in shapes.items()}
            fit = {name: item for name, item in items.items() if not isinstance(item, str)}
            statuses = zip(fit, await session.write(list(fit.values())), strict=True)
            unfit = {name: item for name, item in items.items() if isinstance(item, str)}
            return unfit | {name: quality(status) for name, status in statuses}

        found = await self.call(request)
        return {name: found.get(name, _UNKNOWN) for name in values}

    async def server_time(self) -> datetime:
        now = await self.call(Session.server_time, repeatable=True)
        if now is None:
            raise PlantError(f"The server at {self._site.opcua.url} does not tell its time.")
        return now

    async def close(self) -> None:
        async with self._turn:
            await self._drop()

    async def call(
        self, request: Callable[[Session], Awaitable[T]], *, repeatable: bool = False
    ) -> T:
        """Make a request, again if it is `repeatable` and an old session turns out to be dead."""
        async with self._turn:
            may_repeat = repeatable and self._session is not None
            while True:
                try:
                    async with asyncio.timeout(self._site.opcua.timeout_s):
                        return await request(await self._connected())
                # A garbled reply can raise anything inside asyncua.
                except Exception as error:
                    await self._drop()
                    if not may_repeat or isinstance(error, TimeoutError):
                        raise PlantError(self._explain(error)) from error
                    may_repeat = False
                except asyncio.CancelledError:
                    await self._drop()
                    raise

    async def _connected(self) -> Session:
        if self._session is None or not self._session.connected:
            await self._drop()
            self._session = Session(self._site)
            # Read anew, so that a renewed certificate needs no restart.
            await self._session.open(load_credentials(self._site))
        return self._session

    async def _drop(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    def _known(self, tags: Sequence[str]) -> list[Point]:
        return [self._points[name] for name in tags if name in self._points]

    def _explain(self, error: BaseException) -> str:
        settings = self._site.opcua
        server = f"The server at {settings.url}"
        while type(error) is Exception and error.__cause__:  # asyncua wraps some faults.
            error = error.__cause__
        if isinstance(error, MpcdError):
            return str(error)
        if isinstance(error, TimeoutError):
            return f"{server} did not answer in {settings.timeout_s:g} s."
        if isinstance(error, UaStatusCodeError):
            status = quality(ua.StatusCode(error.code))
            return f"{server} answered {status}. {_REMEDIES.get(status, '')}".strip()
        if isinstance(error, OSError) and error.errno:
            cause = os.strerror(error.errno) if error.errno > 0 else error.strerror
            return f"{server} cannot be reached: {str(cause).lower()}."
        if isinstance(error, ConnectionError):
            return f"{server} closed the connection."
        if "No matching endpoints" in str(error):
            offer = "Basic256Sha256 with SignAndEncrypt" if settings.certificate else "security off"
            remedy = "Turn it on there." if settings.certificate else "Run `mpcd certificate`."
            return f"{server} has no endpoint with {offer}. {remedy}"
        return f"{server} failed: {str(error).rstrip('.') or type(error).__name__}."


def _reading(point: Point, data: ua.DataValue) -> Reading:
    wire, status = content(data), quality(data)
    value = point.decode(wire)
    if value is None and status == "Good":
        status = "BadNoData" if wire is None else "BadTypeMismatch"
    time = data.SourceTimestamp or data.ServerTimestamp
    return Reading(value, status, time.replace(tzinfo=time.tzinfo or UTC) if time else None)


def _item(point: Point, shape: Shape | str, value: Value) -> tuple[ua.NodeId, ua.Variant] | str:
    """Fit a value to its node, or say why not: servers take NaN and wrong lengths in silence."""
    if isinstance(shape, str):
        return shape
    if isinstance(value, tuple):
        if shape.rank == ua.ValueRank.Scalar or shape.rank > 1:
            return "BadTypeMismatch"
        spare = (shape.length or len(value)) - len(value)
        if spare < 0 or not all(map(math.isfinite, value)):
            return "BadOutOfRange"
        value += (0.0,) * spare if point.tag.quantity == "flow" else value[-1:] * spare
    elif shape.rank >= 0:
        return "BadTypeMismatch"
    elif not math.isfinite(value):
        return "BadOutOfRange"
    variant = point.encode(value, shape.type)
    return "BadTypeMismatch" if variant is None else (shape.node_id, variant)
