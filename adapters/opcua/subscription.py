"""Subscribe to the tags that are read, since some gateways poll a device only for subscribers.

What a subscription reports is only a hint that a read is due: it may be late, or never come.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from datetime import datetime

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.uaerrors import UaStatusCodeError

from mpcd.control.read.plausible_ranges import MEASUREMENT_AGE
from mpcd.records.tags import CLOCK, is_measurement
from mpcd_adapters.opcua.points import SERVER_CLOCK, Point
from mpcd_adapters.opcua.session import UNKNOWN, Session, content, quality

Values = dict[str, ua.DataValue]

MEASUREMENT_SAMPLING_S = 5.0
CONTROL_SAMPLING_S = 1.0
"""The PLC's answer to a commit must come well within `control.acknowledge_s`."""
RENEW_S = 600.0
"""How long until a server that refused a tag is asked again."""
_PUBLISHING_S = 0.1  # The first read waits for the first values.
_KEEP_ALIVE_S = 20.0
_MISSED_KEEP_ALIVES = 3
_FULL = "BadTooManyMonitoredItems"


class Subscription:
    """The monitored items of one session. `on_values` gets each batch of changes."""

    def __init__(self, session: Session, on_values: Callable[[Values], None]) -> None:
        self.session = session
        self.refused: dict[str, str] = {}
        """By tag, the status with which the server declined to monitor it."""
        self.polled = asyncio.Event()
        """Set once every monitored tag has a good value, and each measurement a recent one."""
        self._on_values = on_values
        self._names: list[str] = []
        self._namespaces: list[str] = []
        self._unpolled: set[str] = set()
        self._server_time: object = None
        self._began = time.monotonic()
        self._silent_by: dict[int, float] = {}
        """By subscription, when the server should have been heard from again."""
        self._patience_s = _MISSED_KEEP_ALIVES * _KEEP_ALIVE_S

    @property
    def is_empty(self) -> bool:
        return not self._silent_by

    @property
    def is_current(self) -> bool:
        now = time.monotonic()
        if self.refused and now > self._began + RENEW_S:
            return False
        return self.is_empty or (
            self.session.connected
            and self.session.known_namespaces == self._namespaces
            and now < min(self._silent_by.values())
        )

    async def create(self, points: Sequence[Point], speed: float) -> None:
        """Monitor as many as the server allows, in their order."""
        self._server_time = content((await self.session.values([SERVER_CLOCK]))[CLOCK])
        self._namespaces = self.session.known_namespaces
        self._names = [point.tag.name for point in points]
        self._unpolled = set(self._names)
        wanted = {}
        for handle, point in enumerate(points):
            if node := point.node_id(self._namespaces):
                wanted[point.tag.name] = _item(handle, point.tag.name, node, speed)
            else:
                self.refused[point.tag.name] = UNKNOWN
        # A limit may be on each subscription, so those left over are tried in another.
        while wanted:
            statuses = dict(zip(wanted, await self._monitor(list(wanted.values())), strict=True))
            self.refused |= statuses
            has_room = "Good" in statuses.values()
            wanted = {name: wanted[name] for name in wanted if has_room and statuses[name] == _FULL}
        self.refused = {name: status for name, status in self.refused.items() if status != "Good"}
        self._note_polled(set(self.refused))

    async def delete(self) -> None:
        numbers, self._silent_by = list(self._silent_by), {}
        await self._delete(numbers)

    async def _monitor(self, items: list[ua.MonitoredItemCreateRequest]) -> list[str]:
        """Put the items in a new subscription, and return their statuses."""
        keep_alive_count = round(_KEEP_ALIVE_S / _PUBLISHING_S)
        request = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=ua.Duration(1000 * _PUBLISHING_S),
            RequestedLifetimeCount=ua.Counter(_MISSED_KEEP_ALIVES * keep_alive_count),
            RequestedMaxKeepAliveCount=ua.Counter(keep_alive_count),
            PublishingEnabled=True,
        )
        created = []
        try:
            made = await self.session.client.uaclient.create_subscription(request, self._hear)
            created = [made.SubscriptionId]
            results = await self.session.monitor(made.SubscriptionId, items)
            statuses = [quality(result.StatusCode) for result in results]
        except UaStatusCodeError as error:
            statuses = [quality(ua.StatusCode(error.code))] * len(items)
        if "Good" in statuses:
            keep_alive_s = made.RevisedPublishingInterval / 1000 * made.RevisedMaxKeepAliveCount
            self._patience_s = max(self._patience_s, _MISSED_KEEP_ALIVES * keep_alive_s)
            self._silent_by[made.SubscriptionId] = time.monotonic() + self._patience_s
        else:
            await self._delete(created)
        return statuses

    async def _delete(self, numbers: list[int]) -> None:
        try:
            if numbers:
                await self.session.client.uaclient.delete_subscriptions(numbers)
        except UaStatusCodeError:
            pass  # The server has already dropped them.

    def _hear(self, result: ua.PublishResult) -> None:
        number, notices = result.SubscriptionId, result.NotificationMessage.NotificationData or ()
        if number in self._silent_by:
            has_ended = any(isinstance(one, ua.StatusChangeNotification) for one in notices)
            self._silent_by[number] = time.monotonic() + (0 if has_ended else self._patience_s)
        values = {
            self._names[item.ClientHandle]: item.Value
            for notice in notices
            if isinstance(notice, ua.DataChangeNotification)
            for item in notice.MonitoredItems or ()
        }
        self.refused |= {name: UNKNOWN for name in values if quality(values[name]) == UNKNOWN}
        self._note_polled({name for name in values if self._is_polled(name, values[name])})
        if values:
            self._on_values(values)

    def _is_polled(self, name: str, value: ua.DataValue) -> bool:
        """Until its first poll, a gateway gives a bad status or whatever it last had."""
        now, stamp = self._server_time, value.SourceTimestamp
        is_old = isinstance(now, datetime) and stamp is not None and now - stamp > MEASUREMENT_AGE
        return quality(value) == "Good" and not (is_old and is_measurement(name))

    def _note_polled(self, names: set[str]) -> None:
        self._unpolled -= names
        if not self._unpolled:
            self.polled.set()


def _item(handle: int, name: str, node: ua.NodeId, speed: float) -> ua.MonitoredItemCreateRequest:
    sampling_s = (MEASUREMENT_SAMPLING_S if is_measurement(name) else CONTROL_SAMPLING_S) / speed
    return ua.MonitoredItemCreateRequest(
        ua.ReadValueId(NodeId=node, AttributeId=AttributeIds.Value),
        ua.MonitoringMode.Reporting,
        ua.MonitoringParameters(
            ClientHandle=ua.IntegerId(handle),
            SamplingInterval=ua.Duration(1000 * max(sampling_s, _PUBLISHING_S)),
            QueueSize=ua.Counter(1),
            DiscardOldest=True,
        ),
    )
