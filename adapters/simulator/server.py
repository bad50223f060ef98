"""The simulated plant behind a real OPC UA server, at the nodes and in the units of its site."""

import asyncio
import hmac
from contextlib import suppress
from datetime import datetime
from typing import Any, Self, cast
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from mpcd.control.ports import Clock, Reading
from mpcd.errors import MpcdError
from mpcd.model.site_model import SiteModel
from mpcd.records.tags import all_tags
from mpcd_adapters.opcua.certificates import Identity
from mpcd_adapters.opcua.points import Point, locate
from mpcd_adapters.opcua.security import Credentials
from mpcd_adapters.simulator.local import LocalPlant

MAX_NODES_PER_REQUEST = 100
_REFRESH_S = 1.0
_CURRENT_TIME = ua.NodeId(ua.Int32(ObjectIds.Server_ServerStatus_CurrentTime))


class PlantServer:
    """Serves on loopback while it is entered; port 0 picks a free one.

    With an `identity` it offers only Basic256Sha256 with SignAndEncrypt. With `client` it admits
    only that application, and only with that login.
    """

    def __init__(
        self,
        model: SiteModel,
        clock: Clock,
        *,
        port: int = 0,
        heartbeat_timeout_s: float | None = None,
        history: int | None = 0,
        identity: Identity | None = None,
        client: Credentials | None = None,
    ) -> None:
        site = model.site
        located = locate(site)
        self.plant = LocalPlant(
            model, clock, heartbeat_timeout_s=heartbeat_timeout_s, history=history
        )
        self._points = [located[tag.name] for tag in all_tags(site)]
        self._host = "::1" if urlsplit(site.opcua.url).hostname == "::1" else "127.0.0.1"
        self._port = port
        self._identity = identity
        self._gatekeeper = _Gatekeeper(site.opcua.user, client or Credentials())
        self._spare_namespaces = 0
        self._nodes: dict[ua.NodeId, Point] = {}
        self._server: Server | None = None
        self._refresher: asyncio.Task[None] | None = None

    @property
    def url(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"opc.tcp://{host}:{self._port}"

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        server = await self._build()
        try:
            await server.start()
        except OSError as error:
            remedy = "Stop what is there, or change opcua.url."
            raise MpcdError(f"Cannot listen on {self.url}: {error.strerror}. {remedy}") from None
        assert server.bserver is not None
        self._server, self._port = server, server.bserver.port
        for endpoint in server.iserver.endpoints:
            endpoint.EndpointUrl = self.url
        self._refresher = asyncio.create_task(self._refresh(server))

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server is None or self._refresher is None:
            return
        self._refresher.cancel()
        with suppress(asyncio.CancelledError):
            await self._refresher
        await server.stop()

    def reading(self, point: Point, now: datetime) -> Reading:
        return self.plant.reading(point.tag.name, now)

    async def put(self, point: Point, wanted: ua.WriteValue) -> str:
        """Take one value as strictly as a PLC's server does, and return its status."""
        data = wanted.Value
        if wanted.IndexRange or data.SourceTimestamp or data.ServerTimestamp:
            return "BadWriteNotSupported"
        if data.Value is None or data.Value.VariantType != point.usual_type:
            return "BadTypeMismatch"
        value = point.decode(data.Value.Value)
        return "BadTypeMismatch" if value is None else self.plant.put(point.tag.name, value)

    async def _build(self) -> Server:
        server = Server(user_manager=self._gatekeeper)
        await server.init()
        server.disable_clock()
        uri = self._identity.uri if self._identity else None
        server.set_endpoint(self.url)
        server.set_server_name(f"mpcd simulated plant: {self.plant.site.name}")
        await server.set_application_uri(uri or "urn:mpcd:server")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if self._identity:
            server.iserver.certificate = self._identity.certificate
            server.iserver.private_key = self._identity.key
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        for limit in (
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        ):
            await server.get_node(limit).write_value(MAX_NODES_PER_REQUEST, ua.VariantType.UInt32)
        for spare in range(self._spare_namespaces):
            await server.register_namespace(f"urn:mpcd:spare:{spare}")
        await self._add_nodes(server)
        server.iserver.attribute_service = _Attributes(server, self)
        return server

    async def _add_nodes(self, server: Server) -> None:
        index = await server.register_namespace(self.plant.site.opcua.namespace)
        folder = await server.nodes.objects.add_folder("ns=1;s=tags", f"{index}:mpcd")
        self._nodes = {}
        now = self.plant.catch_up()
        for point in self._points:
            index = await server.register_namespace(point.namespace)
            node_id = point.node_at(index)
            if node_id in self._nodes:  # Two tags may read one node.
                continue
            self._nodes[node_id] = point
            value = _data_value(point, self.plant.reading(point.tag.name, now)).Value
            node = await folder.add_variable(
                node_id, ua.QualifiedName(point.tag.name, index), value
            )
            await node.set_writable(point.tag.access == "write")
            if point.tag.length is not None:
                await node.write_value_rank(ua.ValueRank.OneDimension)
                await node.write_array_dimensions([point.tag.length])  # type: ignore[arg-type]

    async def _refresh(self, server: Server) -> None:
        """Keep the PLC scanning while nobody asks, and give subscribers fresh values."""
        while True:
            await asyncio.sleep(_REFRESH_S)
            now = self.plant.catch_up()
            if server.iserver.subscription_service.subscriptions:
                for node_id, point in self._nodes.items():
                    value = _data_value(point, self.reading(point, now))
                    await server.write_attribute_value(node_id, value)


class _Attributes(AttributeService):
    """Sends reads and writes of tags to the PLC, in place of the address space."""

    def __init__(self, server: Server, owner: PlantServer) -> None:
        super().__init__(server.iserver.aspace)
        self._owner = owner
        self._nodes = owner._nodes

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        _require_few(params.NodesToRead)
        now = self._owner.plant.catch_up()
        results = super().read(params)
        for place, wanted in enumerate(params.NodesToRead):
            if wanted.AttributeId != AttributeIds.Value:
                continue
            if point := self._nodes.get(wanted.NodeId):
                results[place] = _data_value(point, self._owner.reading(point, now))
            elif wanted.NodeId == _CURRENT_TIME:
                results[place] = ua.DataValue(ua.Variant(now, ua.VariantType.DateTime))
        return results

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        if user is None or user.role == UserRole.Admin:  # the server's own housekeeping
            return await super().write(params)
        _require_few(params.NodesToWrite)
        results = []
        for wanted in params.NodesToWrite:
            point = self._nodes.get(wanted.NodeId)
            if point and wanted.AttributeId == AttributeIds.Value:
                results.append(_status(await self._owner.put(point, wanted)))
            else:
                results.append(_status("BadNotWritable" if point else "BadNodeIdUnknown"))
        return results


class _Gatekeeper(UserManager):
    """Admits the site's own client. asyncua gives it the user's certificate, else the channel's."""

    def __init__(self, user: str | None, client: Credentials) -> None:
        self._user = user if client.password else None
        self._client = client

    def get_user(
        self,
        iserver: Any,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        expected = self._client.user or self._client.application
        if expected and certificate != expected.certificate_der:
            return None
        given, right = (password or "").encode(), (self._client.password or "").encode()
        if self._user and not (username == self._user and hmac.compare_digest(given, right)):
            return None
        return User(role=UserRole.User)


def _require_few(nodes: list[Any]) -> None:
    if len(nodes) > MAX_NODES_PER_REQUEST:
        raise ServiceError(StatusCodes.BadTooManyOperations)


def _status(name: str) -> ua.StatusCode:
    return ua.StatusCode(getattr(StatusCodes, name))


def _data_value(point: Point, reading: Reading) -> ua.DataValue:
    value = None if reading.value is None else point.encode(reading.value, point.usual_type)
    return ua.DataValue(
        value or ua.Variant(),
        StatusCode=_status(reading.quality),
        SourceTimestamp=cast(ua.DateTime, reading.time),
    )
