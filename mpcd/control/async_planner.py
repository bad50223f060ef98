"""The planner as the event loop sees it: it always answers in time, and never raises."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from mpcd.control.threads import in_thread
from mpcd.errors import MpcdError
from mpcd.model.site_model import SiteModel
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Plan, WarmStart

log = structlog.get_logger()

CLOSE_S = 10


class _Abandoned(BaseException):
    """Unwinds a solve that nobody waits for."""


class AsyncPlanner:
    def __init__(
        self,
        model: SiteModel,
        make_planner: Callable[[SiteModel], Planner] = Planner,
        grace_s: float = 60,
    ) -> None:
        site = model.site
        self.deadline_s = min(site.solver.deadline_s, 60 * site.control.interval_minutes / 2)
        """What the solves of one cycle may take together, in real seconds."""
        self.grace_s = grace_s
        """How much longer a solve may take to stop, and to check its best plan."""
        self._model = model
        self._make_planner = make_planner
        self._planner: Planner | None = None

    @property
    def worker_pids(self) -> list[int]:
        return list(self._planner.worker_pids) if self._planner else []

    async def plan(self, conditions: Conditions, warm: WarmStart | None, until: float) -> Plan:
        """Solve by `until` on the monotonic clock. A planner that fails or hangs is replaced."""
        abandoned = threading.Event()
        left_s = max(until - time.monotonic(), 0)

        def stop_if_abandoned(*_: object) -> None:
            if abandoned.is_set():
                raise _Abandoned

        timed_out = False
        try:
            async with asyncio.timeout(left_s + self.grace_s):
                planner = self._planner or await in_thread(lambda: self._make_planner(self._model))
                self._planner = planner
                return await in_thread(
                    lambda: planner.plan(
                        conditions, warm, deadline_s=left_s, progress=stop_if_abandoned
                    )
                )
        except TimeoutError:
            message, timed_out = "The solver hung past its deadline, and was replaced.", True
        except MpcdError as error:
            message = str(error)
        except Exception as error:
            log.exception("The solver crashed")
            message = f"The solver crashed ({type(error).__name__}: {error})."
        finally:
            abandoned.set()
        await self.close()
        return Plan("failed", self._model.site.solver.method, message, timed_out=timed_out)

    async def close(self) -> None:
        planner, self._planner = self._planner, None
        if planner:
            with suppress(TimeoutError):
                await asyncio.wait_for(in_thread(planner.close), CLOSE_S)
