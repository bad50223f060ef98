"""The simulated plant behind a real OPC UA server, at the nodes and in the units of its site."""

import asyncio
import hmac
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, Self, cast
from urllib.parse import urlsplit

from asyncua import ua
from asyncua.common.callback import CallbackType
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
from mpcd.simulation.local import LocalPlant
from mpcd_adapters.opcua.certificates import Encoding, Identity
from mpcd_adapters.opcua.points import Point, locate
from mpcd_adapters.opcua.security import Credentials
from mpcd_adapters.opcua.wire import LIMIT_FLAGS
from mpcd_adapters.simulator.habits import Gateway
from mpcd_adapters.simulator.relay import Relay
from mpcd_adapters.simulator.subscriptions import LimitedSubscriptions

MAX_NODES_PER_REQUEST = 100
_REFRESH_S = 1.0
_FIRST_POLL_S = 0.2
_DATA_VALUE_FLAGS = 0x400  # says that the low bits of a status are a value's flags


class PlantServer:
    """Serves on loopback while it is entered; port 0 picks a free one.

    With an `identity` it offers only SignAndEncrypt. With `client` it admits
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
        self.gateway = Gateway(self.plant)
        self._points = [located[tag.name] for tag in all_tags(site)]
        self._host = "::1" if urlsplit(site.opcua.url).hostname == "::1" else "127.0.0.1"
        self._port = port
        self._identity = identity
        self._gatekeeper = _Gatekeeper(site.opcua.user, client or Credentials())
        self._spare_namespaces = 0
        self._nodes: dict[ua.NodeId, tuple[Point, int | None]] = {}
        """Each node's tag and, if the tag is spread over nodes, its place there."""
        self._polled: dict[ua.NodeId, ua.DataValue] = {}
        """Each node's value when it was last polled for a subscriber, or when it was made."""
        self._subscribed: set[ua.NodeId] = set()
        self._has_new_subscriber = asyncio.Event()
        self._line: Relay | None = None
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
        habits = self.gateway.habits
        is_relayed = habits.message_delay_s > 0 or (habits.secure_discovery and self._identity)
        server.socket_address = self._host, 0 if is_relayed else self._port
        try:
            await server.start()
            assert server.bserver is not None
            port = server.bserver.port
            if is_relayed:
                self._line = Relay(self._host, port, lambda: self.gateway.habits)
                port = await self._line.listen(self._port)
        except OSError as error:
            if self._line:
                await server.stop()
            remedy = "Stop what is there, or change opcua.url."
            raise MpcdError(f"Cannot listen on {self.url}: {error.strerror}. {remedy}") from None
        self._server, self._port = server, port
        for endpoint in server.iserver.endpoints:
            endpoint.EndpointUrl = self.url
            for issuer in self._identity.issuers if self._identity else ():
                endpoint.ServerCertificate += issuer.public_bytes(Encoding.DER)
        self._refresher = asyncio.create_task(self._refresh(server))

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server is None or self._refresher is None:
            return
        self._refresher.cancel()
        with suppress(asyncio.CancelledError):
            await self._refresher
        line, self._line = self._line, None
        if line:
            line.close()
        await server.stop()
        subscriptions = server.iserver.subscription_service  # asyncua leaves them running.
        await subscriptions.delete_subscriptions(list(subscriptions.subscriptions))

    def reading(self, point: Point, now: datetime) -> Reading:
        return self.gateway.reading(point, now)

    async def put(self, point: Point, wanted: ua.WriteValue) -> str:
        """Take one value as strictly as a PLC's server does, and return its status."""
        data = wanted.Value
        if wanted.IndexRange or data.SourceTimestamp or data.ServerTimestamp:
            return "BadWriteNotSupported"
        if data.Value is None or data.Value.VariantType != point.usual_type:
            return "BadTypeMismatch"
        value = point.decode(data.Value.Value)
        if value is None:
            return "BadTypeMismatch"
        now, (_, place) = self.plant.catch_up(), self._nodes[wanted.NodeId]
        if place is not None and isinstance(value, float):
            array = cast(tuple[float, ...], self.gateway.reading(point, now).value)
            value = (*array[:place], value, *array[place + 1 :])
        return self.gateway.put(point, value, now)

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
            names = (f"{name}_SignAndEncrypt" for name in self.gateway.habits.policies)
            server.set_security_policy([ua.SecurityPolicyType[name] for name in names])
        advertised = 0 if self.gateway.habits.hidden_node_limit else MAX_NODES_PER_REQUEST
        for limit in (
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
        ):
            await server.get_node(limit).write_value(advertised, ua.VariantType.UInt32)
        for spare in range(self._spare_namespaces):
            await server.register_namespace(f"urn:mpcd:spare:{spare}")
        await self._add_nodes(server)
        server.iserver.attribute_service = _Attributes(server, self)
        server.iserver.subscription_service = LimitedSubscriptions(
            server.iserver, lambda: self.gateway.habits, partial(self._before_monitoring, server)
        )
        server.subscribe_server_callback(CallbackType.PreRead, self._before_read)
        return server

    async def _before_read(self, event: Any, _: object) -> None:
        """Wait for the devices that do not answer."""
        request: ua.ReadParameters = event.request_params
        names = [
            self._nodes[wanted.NodeId][0].tag.name
            for wanted in request.NodesToRead
            if wanted.AttributeId == AttributeIds.Value and wanted.NodeId in self._nodes
        ]
        if wait_s := self.gateway.wait_s(names, request.MaxAge / 1000):
            await asyncio.sleep(wait_s)

    async def _add_nodes(self, server: Server) -> None:
        index = await server.register_namespace(self.plant.site.opcua.namespace)
        folder = await server.nodes.objects.add_folder("ns=1;s=tags", f"{index}:mpcd")
        self._nodes, self._subscribed = {}, set()
        now = self.plant.catch_up()
        for point in self._points:
            reading = self.gateway.reading(point, now)
            for number, part in enumerate(point.nodes):
                index = await server.register_namespace(part.namespace)
                node_id, place = part.node_at(index), number if point.parts else None
                if node_id in self._nodes:  # Two tags may read one node.
                    continue
                self._nodes[node_id] = point, place
                self._polled[node_id] = _data_value(point, place, reading)
                node = await folder.add_variable(
                    node_id,
                    ua.QualifiedName(part.tag.name, index),
                    self._polled[node_id].Value,
                    datatype=ua.NodeId(ua.Int32(point.usual_type.value)),
                )
                if point.unit:
                    unit = ua.EUInformation(DisplayName=ua.LocalizedText(point.unit_text))
                    own_id = ua.NodeId(ua.Int32(len(self._nodes)), ua.Int16(1))
                    await node.add_property(own_id, ua.QualifiedName("EngineeringUnits"), unit)
                await node.set_writable(point.tag.access == "write")
                await node.write_value_rank(1 if part.tag.length else ua.ValueRank.Scalar)
                if part.tag.length:
                    is_hidden = self.gateway.habits.hidden_array_length
                    length = len(reading.value) if isinstance(reading.value, tuple) else 0
                    await node.write_array_dimensions([0 if is_hidden else length])  # type: ignore[arg-type]

    def value_of(self, node: ua.NodeId, now: datetime) -> ua.DataValue:
        """Answer a read, as a gateway that may poll only for its subscribers."""
        habit, (point, place) = self.gateway.habits.unsubscribed, self._nodes[node]
        if habit == "polled" or node in self._subscribed or point.tag.access == "write":
            return _data_value(point, place, self.reading(point, now))
        if habit == "frozen":
            return self._polled[node]
        return ua.DataValue(StatusCode=_status("BadWaitingForInitialData"))

    async def _before_monitoring(self, server: Server, nodes: Iterable[ua.NodeId]) -> None:
        """A new subscriber's first values are those of a read. Its first poll comes later."""
        now = self.plant.catch_up()
        for node in self._nodes.keys() & nodes:
            await server.write_attribute_value(node, self.value_of(node, now))
        self._has_new_subscriber.set()

    async def _refresh(self, server: Server) -> None:
        """Keep the PLC scanning while nobody asks, and give subscribers fresh values."""
        subscriptions = cast(LimitedSubscriptions, server.iserver.subscription_service)
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_REFRESH_S):
                    await self._has_new_subscriber.wait()
                    self._has_new_subscriber.clear()
                    await asyncio.sleep(_FIRST_POLL_S)
            now = self.plant.catch_up()
            self._subscribed = self._nodes.keys() & subscriptions.nodes
            for node in self._subscribed:
                self._polled[node] = self.value_of(node, now)
                await server.write_attribute_value(node, self._polled[node])


class _Attributes(AttributeService):
    """Sends reads and writes of tags to the PLC, in place of the address space."""

    def __init__(self, server: Server, owner: PlantServer) -> None:
        super().__init__(server.iserver.aspace)
        self._owner = owner
        self._nodes = owner._nodes
        self._plc = owner.plant.plc

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        self._require_few(params.NodesToRead)
        now = self._owner.plant.catch_up()
        results, own_status = super().read(params), self._own_status(now)
        for place, wanted in enumerate(params.NodesToRead):
            if wanted.AttributeId != AttributeIds.Value:
                continue
            if wanted.NodeId in self._nodes:
                results[place] = self._owner.value_of(wanted.NodeId, now)
            elif wanted.NodeId in own_status:
                results[place] = ua.DataValue(own_status[wanted.NodeId])
        return results

    async def write(self, params: ua.WriteParameters, user: Any = None) -> list[ua.StatusCode]:
        if user is None or user.role == UserRole.Admin:  # the server's own housekeeping
            return await super().write(params)
        self._require_few(params.NodesToWrite)
        results = []
        for wanted in params.NodesToWrite:
            point, _ = self._nodes.get(wanted.NodeId, (None, None))
            if point and wanted.AttributeId == AttributeIds.Value:
                results.append(_status(await self._owner.put(point, wanted)))
            else:
                results.append(_status("BadNotWritable" if point else "BadNodeIdUnknown"))
        return results

    def _own_status(self, now: datetime) -> dict[ua.NodeId, ua.Variant]:
        habits, kind = self._owner.gateway.habits, ua.VariantType
        values = {
            ObjectIds.Server_ServerStatus_CurrentTime: (self._plc.own_time(now), kind.DateTime),
            ObjectIds.Server_ServerStatus_State: (ua.ServerState[habits.state], kind.Int32),
            ObjectIds.Server_ServiceLevel: (habits.service_level, kind.Byte),
        }
        return {ua.NodeId(ua.Int32(node)): ua.Variant(*value) for node, value in values.items()}

    def _require_few(self, nodes: list[Any]) -> None:
        if len(nodes) > (self._owner.gateway.habits.hidden_node_limit or MAX_NODES_PER_REQUEST):
            raise ServiceError(StatusCodes.BadTooManyOperations)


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


def _status(name: str) -> ua.StatusCode:
    flags = {flagged: bits for bits, flagged in LIMIT_FLAGS.items()}
    code = flags[name] | _DATA_VALUE_FLAGS if name in flags else getattr(StatusCodes, name)
    return ua.StatusCode(ua.UInt32(code))


def _data_value(point: Point, place: int | None, reading: Reading) -> ua.DataValue:
    value, variant = reading.value, None
    if place is not None and isinstance(value, tuple):
        value = value[place] if place < len(value) else None
    if value is not None:
        variant = point.encode(point.nearest(value), point.usual_type)
    return ua.DataValue(
        variant or ua.Variant(),
        StatusCode=_status(reading.quality),
        SourceTimestamp=cast(ua.DateTime, reading.time),
        ServerTimestamp=cast(ua.DateTime, reading.confirmed),
    )
