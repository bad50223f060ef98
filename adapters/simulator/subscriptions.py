"""The simulated server's subscriptions, with a limit on their items."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_server import InternalServer
from asyncua.server.subscription_service import SubscriptionService
from asyncua.ua.status_codes import StatusCodes

from mpcd.site.habits import Habits

_FULL = ua.StatusCode(ua.UInt32(StatusCodes.BadTooManyMonitoredItems))


class LimitedSubscriptions(SubscriptionService):
    """Calls `prepare` with the nodes that are about to be monitored."""

    def __init__(
        self,
        server: InternalServer,
        habits: Callable[[], Habits],
        prepare: Callable[[list[ua.NodeId]], Awaitable[None]],
    ) -> None:
        super().__init__(server.aspace, server)
        self._habits, self._prepare = habits, prepare
        self._nodes: dict[int, list[ua.NodeId]] = {}

    @property
    def nodes(self) -> list[ua.NodeId]:
        """The node of each monitored item."""
        self._nodes = {key: self._nodes.get(key, []) for key in self.subscriptions}
        return [node for nodes in self._nodes.values() for node in nodes]

    async def create_subscription(self, *args: Any, **options: Any) -> ua.CreateSubscriptionResult:
        if self._habits().max_monitored_items == 0:
            raise ServiceError(StatusCodes.BadServiceUnsupported)
        return await super().create_subscription(*args, **options)

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        most, wanted = self._habits().max_monitored_items, params.ItemsToCreate
        taken = wanted if most is None else wanted[: max(most - len(self.nodes), 0)]
        nodes = [item.ItemToMonitor.NodeId for item in taken]
        await self._prepare(nodes)
        results = await super().create_monitored_items(replace(params, ItemsToCreate=taken))
        self._nodes.setdefault(params.SubscriptionId, []).extend(nodes)
        return results + [ua.MonitoredItemCreateResult(_FULL)] * (len(wanted) - len(taken))
