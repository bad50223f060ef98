"""One connection to one server, with requests by the batch."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UaClientState
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors import UaError, UaStatusCodeError

from mpcd.control.ports import PlantError
from mpcd.site.schema import Site
from mpcd_adapters.opcua.channel import close_channel, keep_open, open_channel
from mpcd_adapters.opcua.points import Point
from mpcd_adapters.opcua.security import Credentials, secure

T = TypeVar("T")
Result = TypeVar(
    "Result", ua.DataValue, ua.StatusCode, ua.BrowseResult, ua.MonitoredItemCreateResult
)

UNKNOWN = "BadNodeIdUnknown"
HEALTHY_LEVEL = 200
"""The ServiceLevel from which a server is fully operational (Part 4, 6.6.2.4)."""
CACHED_S = 2**31 / 1000
"""The age that asks a server for whatever it has in its cache (Part 4, 5.10.2)."""

_SESSION_TIMEOUT_S = 60  # After a crash, the server frees the session's slot this soon.
_DEFAULT_BATCH = 500
_REFERENCES_AT_ONCE = 1000  # of one node; the rest follow from a continuation point
_LAST_PLAIN_TYPE = ObjectIds.DateTime
_TOO_MANY = ("BadTooManyOperations", "BadNoContinuationPoints")
_TOO_MUCH = (*_TOO_MANY, "BadEncodingLimitsExceeded", "BadRequestTooLarge", "BadResponseTooLarge")
_VALUE = (AttributeIds.Value,)
_SHAPE = (
    AttributeIds.DataType,
    AttributeIds.ValueRank,
    AttributeIds.ArrayDimensions,
    AttributeIds.UserAccessLevel,
)
_STATUS = (
    ObjectIds.Server_NamespaceArray,
    ObjectIds.Server_ServerStatus_State,
    ObjectIds.Server_ServiceLevel,
)
_LIMITS = (
    ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)
_STATES = {state.value: state.name for state in ua.ServerState}


class Unfit(PlantError):
    """The server says that it should not be used. Nothing has been written to it."""


@dataclass(frozen=True)
class Shape:
    """What the server says of a node."""

    node_id: ua.NodeId
    type: ua.VariantType
    rank: int
    """-1 for a scalar, 1 for a flat array; 0, -2 and -3 leave it open."""
    length: int | None
    """An array's length: the declared one, or else that of its value."""
    most: int | None
    """The declared length alone. Without one, an array may or may not grow."""
    readable: bool
    writable: bool


class Session:
    """`opcua.timeout_s` bounds each request. Each read also asks how the server is."""

    def __init__(self, site: Site, url: str) -> None:
        timeout_s = site.opcua.timeout_s
        self.url = url
        self.policy: str | None = None
        self.service_level = HEALTHY_LEVEL
        self.least_level = site.opcua.min_service_level
        """Under this ServiceLevel, requests raise `Unfit`."""
        self._site = site
        self.client = Client(url, timeout=timeout_s)
        self.client.name = self.client.description = f"mpcd {site.name}"
        self.client.session_timeout = int(1000 * max(_SESSION_TIMEOUT_S, 3 * timeout_s))
        self._batch = dict.fromkeys(("read", "write", "browse", "monitor"), _DEFAULT_BATCH)
        self._namespaces: list[str] = []
        self._abandoned = False
        self._keeper: asyncio.Task[None] | None = None

    @property
    def connected(self) -> bool:
        return self.client.state is UaClientState.CONNECTED and not self._abandoned

    @property
    def nodes_per_read(self) -> int:
        return self._batch["read"]

    @property
    def known_namespaces(self) -> list[str]:
        """As of the latest request."""
        return self._namespaces

    async def open(self, credentials: Credentials) -> None:
        self.policy = await secure(self.client, self._site, credentials)
        try:
            await open_channel(self.client)
            await self.client.create_session()
            user = credentials.user.certificate if credentials.user else None
            password = credentials.password
            await self.client.activate_session(self._site.opcua.user, password, user)
        except ConnectionError as error:
            if credentials.application and not error.errno:
                # It has just listed its endpoints, so this is how it refuses a client.
                raise PlantError(
                    f"The server at {self.url} closed the secure channel."
                    " Have the server trust opcua.certificate."
                ) from error
            raise
        *status, per_read, per_write = await self._read(_standard(*_STATUS, *_LIMITS))
        for service, limit in (("read", content(per_read)), ("write", content(per_write))):
            if isinstance(limit, int) and limit > 0:
                self._batch[service] = min(limit, self._batch[service])
        self._note(status)
        self._keeper = asyncio.create_task(self._keep_open())

    def abandon(self) -> None:
        """Have the next request open another session, since this one is blocked."""
        self._abandoned = True

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
        await close_channel(self.client)

    async def namespaces(self) -> list[str]:
        self._note(await self._read(_standard(*_STATUS)))
        return self._namespaces

    async def read(
        self, nodes: Sequence[ua.NodeId], attributes: Sequence[AttributeIds], max_age_s: float = 0
    ) -> list[list[ua.DataValue]]:
        """Return each node's attributes."""
        results = await self._read(_wanted(nodes, attributes), max_age_s)
        return list(_batches(results, len(attributes)))

    async def values(
        self, points: Sequence[Point], max_age_s: float = 0
    ) -> dict[str, ua.DataValue]:
        """Read the points whose namespace the server has. It may use a cache `max_age_s` old."""
        found = await self._at(points, _VALUE, max_age_s)
        return {name: value for name, (_, (value,)) in found.items()}

    async def shapes(self, points: Sequence[Point]) -> dict[str, Shape | str]:
        """Describe each point's node, or give the status that says why not."""
        answers = await self._at(points, _SHAPE, 0)
        found = dict(zip(answers, await self._shapes(list(answers.values())), strict=True))
        return {point.tag.name: found.get(point.tag.name, UNKNOWN) for point in points}

    async def shapes_of(self, nodes: Sequence[ua.NodeId]) -> list[Shape | str]:
        return await self._shapes(list(zip(nodes, await self.read(nodes, _SHAPE), strict=True)))

    async def children(
        self, nodes: Sequence[ua.NodeId]
    ) -> list[list[ua.ReferenceDescription] | None]:
        """List the objects and variables below each node; None where it cannot be browsed."""
        wanted = [
            ua.BrowseDescription(
                node,
                ua.BrowseDirection.Forward,
                ua.NodeId(ua.Int32(ObjectIds.HierarchicalReferences)),
                IncludeSubtypes=True,
                NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
                ResultMask=ua.UInt32(ua.BrowseResultMask.All),
            )
            for node in nodes
        ]

        async def send(batch: list[ua.BrowseDescription]) -> list[ua.BrowseResult]:
            # A view with a timestamp would ask for the address space as it was then.
            view = ua.ViewDescription(Timestamp=ua.get_win_epoch())
            request = ua.BrowseParameters(view, ua.UInt32(_REFERENCES_AT_ONCE), batch)
            return [await self._whole(part) for part in await self.client.uaclient.browse(request)]

        results = await self._in_batches("browse", wanted, send)
        return [found.References if quality(found) == "Good" else None for found in results]

    async def write(self, values: Sequence[tuple[ua.NodeId, ua.Variant]]) -> list[ua.StatusCode]:
        # Many PLCs refuse a write that carries a status or a timestamp.
        wanted = [
            ua.WriteValue(
                NodeId=node,
                AttributeId=AttributeIds.Value,
                Value=ua.DataValue(value, StatusCode=None),
            )
            for node, value in values
        ]

        async def send(batch: list[ua.WriteValue]) -> list[ua.StatusCode]:
            return await self.client.uaclient.write(ua.WriteParameters(NodesToWrite=batch))

        return await self._in_batches("write", wanted, send)

    async def monitor(
        self, subscription: int, items: list[ua.MonitoredItemCreateRequest]
    ) -> list[ua.MonitoredItemCreateResult]:
        async def send(
            batch: list[ua.MonitoredItemCreateRequest],
        ) -> list[ua.MonitoredItemCreateResult]:
            both = ua.TimestampsToReturn.Both
            request = ua.CreateMonitoredItemsParameters(ua.IntegerId(subscription), both, batch)
            return await self.client.uaclient.create_monitored_items(request)

        return await self._in_batches("monitor", items, send)

    async def _keep_open(self) -> None:
        await keep_open(self.client, self.namespaces)
        self.abandon()

    async def _whole(self, result: ua.BrowseResult) -> ua.BrowseResult:
        references = list(result.References or ())
        while result.ContinuationPoint:
            request = ua.BrowseNextParameters(False, [result.ContinuationPoint])
            (result,) = await self.client.uaclient.browse_next(request)
            references += result.References or ()
        return ua.BrowseResult(result.StatusCode, References=references)

    async def _at(
        self, points: Sequence[Point], attributes: Sequence[AttributeIds], max_age_s: float
    ) -> dict[str, tuple[ua.NodeId, list[ua.DataValue]]]:
        """Read with the namespace table, which a download to a PLC can change at any time."""
        for _ in range(2):
            table = self._namespaces
            nodes = {p.tag.name: node for p in points if (node := p.node_id(table)) is not None}
            wanted = _wanted(list(nodes.values()), attributes)
            results = await self._read([*wanted, *_standard(*_STATUS)], max_age_s)
            self._note(results[len(wanted) :])
            if self._namespaces == table:
                each = _batches(results[: len(wanted)], len(attributes))
                return dict(zip(nodes, zip(nodes.values(), each, strict=True), strict=True))
        raise Unfit(f"The server at {self.url} keeps changing its namespaces.")

    def _note(self, status: Sequence[ua.DataValue]) -> None:
        table, state, level = map(content, status)
        self._namespaces = table if isinstance(table, list) else []
        self.service_level = level if isinstance(level, int) else HEALTHY_LEVEL
        if isinstance(state, int) and state != ua.ServerState.Running:
            name = _STATES.get(state, state)
            raise Unfit(f"The server at {self.url} is in the state {name}, not Running.")
        if self.service_level < self.least_level:
            raise Unfit(
                f"The server at {self.url} has ServiceLevel {self.service_level}, as a standby"
                " does. List its partner in opcua.standby_urls, or lower opcua.min_service_level."
            )

    async def _read(self, wanted: list[ua.ReadValueId], max_age_s: float = 0) -> list[ua.DataValue]:
        async def send(batch: list[ua.ReadValueId]) -> list[ua.DataValue]:
            both = ua.TimestampsToReturn.Both
            request = ua.ReadParameters(1000 * max_age_s, both, batch)
            return await self.client.uaclient.read(request)

        return await self._in_batches("read", wanted, send)

    async def _in_batches(
        self, service: str, items: list[T], send: Callable[[list[T]], Awaitable[list[Result]]]
    ) -> list[Result]:
        """Halve the batch whenever the server finds it too large: not all advertise a limit."""
        results: list[Result] = []
        while batch := items[len(results) :][: self._batch[service]]:
            try:
                answers = await send(batch)
                too_large = any(quality(answer) in _TOO_MANY for answer in answers)
            except UaStatusCodeError as error:
                if len(batch) == 1 or quality(ua.StatusCode(error.code)) not in _TOO_MUCH:
                    raise
                too_large = True
            if too_large and len(batch) > 1:
                self._batch[service] = len(batch) // 2
            elif len(answers) != len(batch):
                raise UaError(f"it gave {len(answers)} results for {len(batch)} nodes")
            else:
                results += answers
        return results

    async def _shapes(
        self, answers: Sequence[tuple[ua.NodeId, list[ua.DataValue]]]
    ) -> list[Shape | str]:
        """A value may have to come from a device, so it is read only where it tells more."""
        unsure = [node for node, attributes in answers if _needs_value(attributes)]
        values = dict(zip(unsure, await self._read(_wanted(unsure, _VALUE), CACHED_S), strict=True))
        return [await self._shape(*answer, values.get(answer[0])) for answer in answers]

    async def _shape(
        self, node: ua.NodeId, attributes: list[ua.DataValue], now: ua.DataValue | None
    ) -> Shape | str:
        data_type, rank, dimensions, access = map(content, attributes)
        if not isinstance(data_type, ua.NodeId):
            status = quality(attributes[0])
            return "BadNodeClassInvalid" if status == "Good" else status
        access = access if isinstance(access, int) else 0
        value = content(now) if now else None
        return Shape(
            node,
            await self._variant_type(data_type, now.Value if now else None),
            rank if isinstance(rank, int) else ua.ValueRank.Any,
            _declared(dimensions) or (len(value) if isinstance(value, list) else 0) or None,
            _declared(dimensions),
            readable=bool(access & 1 << ua.AccessLevel.CurrentRead),
            writable=bool(access & 1 << ua.AccessLevel.CurrentWrite),
        )

    async def _variant_type(self, data_type: ua.NodeId, now: ua.Variant | None) -> ua.VariantType:
        if plain := _plain_type(data_type):
            return plain
        # A vendor's alias, such as a PLC's DINT, or an abstract type such as Number.
        if now is not None and now.VariantType != ua.VariantType.Null:
            return now.VariantType
        try:
            return await data_type_to_variant_type(self.client.get_node(data_type))
        except (UaError, ValueError):  # One odd node must not spoil the request for the others.
            return ua.VariantType.Null


def _declared(dimensions: object) -> int | None:
    """A dimension of 0 means "unknown", and many servers give it for a fixed array."""
    return (dimensions[0] or None) if isinstance(dimensions, list) and dimensions else None


def _needs_value(attributes: list[ua.DataValue]) -> bool:
    data_type, rank, dimensions, _ = map(content, attributes)
    if not isinstance(data_type, ua.NodeId):
        return False
    return not _plain_type(data_type) or (rank != ua.ValueRank.Scalar and not _declared(dimensions))


def _plain_type(data_type: ua.NodeId) -> ua.VariantType | None:
    number = data_type.Identifier
    if data_type.NamespaceIndex == 0 and isinstance(number, int) and number <= _LAST_PLAIN_TYPE:
        return ua.VariantType(number)
    return None


def content(value: ua.DataValue) -> object:
    return None if value.Value is None else value.Value.Value


def quality(
    value: ua.DataValue | ua.BrowseResult | ua.MonitoredItemCreateResult | ua.StatusCode,
) -> str:
    """Name the status, with every kind of good as plain `Good`."""
    status = value if isinstance(value, ua.StatusCode) else value.StatusCode
    if status is None or status.is_good():
        return "Good"
    # The low half holds flags, such as "at its limit", that have no name.
    return ua.StatusCode(ua.UInt32(status.value & 0xFFFF0000)).name


def _standard(*nodes: int) -> list[ua.ReadValueId]:
    return _wanted([ua.NodeId(ua.Int32(node)) for node in nodes], _VALUE)


def _wanted(nodes: Sequence[ua.NodeId], attributes: Sequence[AttributeIds]) -> list[ua.ReadValueId]:
    return [ua.ReadValueId(NodeId=node, AttributeId=a) for node in nodes for a in attributes]


def _batches(items: list[T], size: int) -> Iterator[list[T]]:
    return (items[first : first + size] for first in range(0, len(items), size))
