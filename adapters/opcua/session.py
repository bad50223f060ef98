"""One connection to a server: requests by the batch, with nothing remembered about nodes."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Self, TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UaClientState
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors import UaError

from mpcd.control.ports import PlantError
from mpcd.site.schema import Site
from mpcd_adapters.opcua.points import Point
from mpcd_adapters.opcua.security import Credentials, secure

T = TypeVar("T")

_SESSION_TIMEOUT_S = 60  # After a crash, the server frees the session's slot this soon.
_GOODBYE_S = 1.0
_DEFAULT_BATCH = 500
_LAST_PLAIN_TYPE = ObjectIds.DateTime
_SHAPE = (
    AttributeIds.DataType,
    AttributeIds.ValueRank,
    AttributeIds.ArrayDimensions,
    AttributeIds.UserAccessLevel,
    AttributeIds.Value,
)


@dataclass(frozen=True)
class Shape:
    """What the server says of a node."""

    node_id: ua.NodeId
    type: ua.VariantType
    rank: int
    """-1 for a scalar, 1 for a flat array; 0, -2 and -3 leave it open."""
    length: int | None
    """An array's length, where the server fixes one."""
    readable: bool
    writable: bool


class Session:
    def __init__(self, site: Site) -> None:
        timeout_s = site.opcua.timeout_s
        self._site = site
        # The health probe must be as patient as any request, or a short stall disconnects.
        self._client = Client(site.opcua.url, timeout=timeout_s, watchdog_intervall=timeout_s)
        self._client.name = self._client.description = f"mpcd {site.name}"
        self._client.session_timeout = int(1000 * max(_SESSION_TIMEOUT_S, 3 * timeout_s))
        self._per_read = 1
        self._per_write = 1

    @property
    def connected(self) -> bool:
        return self._client.state is UaClientState.CONNECTED

    async def open(self, credentials: Credentials) -> Self:
        await secure(self._client, self._site, credentials)
        try:
            await self._client.connect()
        except ConnectionError as error:
            if credentials.application and not error.errno:
                # It has just listed its endpoints, so this is how it refuses a client.
                raise PlantError(
                    f"The server at {self._site.opcua.url} closed the secure channel."
                    " Have the server trust opcua.certificate."
                ) from error
            raise
        limits = [
            await self._server_value(node)
            for node in (
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
            )
        ]
        self._per_read, self._per_write = (
            limit if isinstance(limit, int) and limit > 0 else _DEFAULT_BATCH for limit in limits
        )
        return self

    async def close(self) -> None:
        """Free the server's session if it answers soon, and the socket in any case."""
        goodbye = asyncio.create_task(self._client.disconnect())
        try:
            await asyncio.wait([goodbye], timeout=_GOODBYE_S)
        finally:
            goodbye.cancel()
            self._client.disconnect_socket()

    async def namespaces(self) -> list[str]:
        """Read the namespace table. A download to a PLC can change it under an open session."""
        table = await self._server_value(ObjectIds.Server_NamespaceArray)
        return table if isinstance(table, list) else []

    async def server_time(self) -> datetime | None:
        now = await self._server_value(ObjectIds.Server_ServerStatus_CurrentTime)
        return now if isinstance(now, datetime) else None

    async def node_ids(self, points: Sequence[Point]) -> dict[str, ua.NodeId]:
        """Resolve the points whose namespace the server has."""
        namespaces = await self.namespaces()
        found = {point.tag.name: point.node_id(namespaces) for point in points}
        return {name: node_id for name, node_id in found.items() if node_id is not None}

    async def read(
        self, nodes: Sequence[ua.NodeId], attributes: Sequence[AttributeIds] = (AttributeIds.Value,)
    ) -> list[ua.DataValue]:
        wanted = [ua.ReadValueId(NodeId=node, AttributeId=a) for node in nodes for a in attributes]
        results: list[ua.DataValue] = []
        for batch in _batches(wanted, self._per_read):
            request = ua.ReadParameters(
                TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=batch
            )
            results += _one_each(await self._client.uaclient.read(request), batch)
        return results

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
        results: list[ua.StatusCode] = []
        for batch in _batches(wanted, self._per_write):
            request = ua.WriteParameters(NodesToWrite=batch)
            results += _one_each(await self._client.uaclient.write(request), batch)
        return results

    async def shapes(self, points: Sequence[Point]) -> dict[str, Shape | str]:
        """Describe each point's node, or give the status that says why not."""
        nodes = await self.node_ids(points)
        results = await self.read(list(nodes.values()), _SHAPE)
        found: dict[str, Shape | str] = {point.tag.name: "BadNodeIdUnknown" for point in points}
        for (name, node), batch in zip(nodes.items(), _batches(results, len(_SHAPE)), strict=True):
            found[name] = await self._shape(node, batch)
        return found

    async def _shape(self, node: ua.NodeId, attributes: list[ua.DataValue]) -> Shape | str:
        data_type, rank, dimensions, access, _ = map(content, attributes)
        if not isinstance(data_type, ua.NodeId):
            status = quality(attributes[0])
            return "BadNodeClassInvalid" if status == "Good" else status
        access = access if isinstance(access, int) else 0
        return Shape(
            node,
            await self._variant_type(data_type, attributes[-1].Value),
            rank if isinstance(rank, int) else ua.ValueRank.Any,
            dimensions[0] or None if isinstance(dimensions, list) and dimensions else None,
            readable=bool(access & 1 << ua.AccessLevel.CurrentRead),
            writable=bool(access & 1 << ua.AccessLevel.CurrentWrite),
        )

    async def _variant_type(self, data_type: ua.NodeId, now: ua.Variant | None) -> ua.VariantType:
        number = data_type.Identifier
        if data_type.NamespaceIndex == 0 and isinstance(number, int) and number <= _LAST_PLAIN_TYPE:
            return ua.VariantType(number)
        # A vendor's alias, such as a PLC's DINT, or an abstract type such as Number.
        if now is not None and now.VariantType != ua.VariantType.Null:
            return now.VariantType
        return await data_type_to_variant_type(self._client.get_node(data_type))

    async def _server_value(self, node: int) -> object:
        return content((await self.read([ua.NodeId(ua.Int32(node))]))[0])


def content(value: ua.DataValue) -> object:
    return None if value.Value is None else value.Value.Value


def quality(value: ua.DataValue | ua.StatusCode) -> str:
    """Name the status, with every kind of good as plain `Good`."""
    status = value.StatusCode if isinstance(value, ua.DataValue) else value
    if status is None or status.is_good():
        return "Good"
    # The low half holds flags, such as "at its limit", that have no name.
    return ua.StatusCode(ua.UInt32(status.value & 0xFFFF0000)).name


def _batches(items: list[T], size: int) -> Iterator[list[T]]:
    return (items[first : first + size] for first in range(0, len(items), size))


def _one_each(results: list[T], asked: Sequence[object]) -> list[T]:
    if len(results) != len(asked):
        raise UaError(f"it gave {len(results)} results for {len(asked)} nodes")
    return results
