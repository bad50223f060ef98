"""The service: stand by for the site's lock, control while holding it, and answer systemd."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from mpcd.control.threads import in_thread
from mpcd.daemon.dependencies import Dependencies
from mpcd.daemon.session import LOCK_S, ControlSession
from mpcd.daemon.systemd import Notifier
from mpcd.errors import MpcdError
from mpcd.records.run import Run

log = structlog.get_logger()


class Daemon:
    def __init__(self, dependencies: Dependencies) -> None:
        self.session: ControlSession | None = None
        """None while standing by."""
        self._dependencies = dependencies
        self._notifier = Notifier()
        self._stopping = asyncio.Event()
        self._reload_asked = False

    def stop(self) -> None:
        """Finish a handover that is under way, abandon a solve, and return from `serve`."""
        self._notifier.stopping()
        self._stopping.set()
        if self.session:
            self.session.end("was stopped")

    def reload(self) -> None:
        """Read the site file and the model again, once no cycle is under way."""
        if self.session:
            self.session.request("reload")
        else:
            self._reload_asked = True

    async def serve(self) -> None:
        """Control the site whenever its lock can be had, until `stop`."""
        self._notifier.ready()
        watchdog = asyncio.create_task(self._feed_watchdog())
        try:
            while await self._stand_by():
                await self._hold_lock(ControlSession.serve)
        finally:
            watchdog.cancel()

    async def once(self) -> Run | None:
        """Run a single cycle. Return None if it was stopped."""
        if not await in_thread(self._dependencies.lock.acquire):
            raise MpcdError("Another mpcd holds this site's lock. Stop it first.")
        return (await self._hold_lock(ControlSession.once)).latest

    async def _hold_lock(self, work: Callable[[ControlSession], Awaitable[None]]) -> ControlSession:
        try:
            session = self.session = await in_thread(
                lambda: ControlSession(self._dependencies, self._notifier)
            )
            try:
                if self._reload_asked:
                    self._reload_asked = False
                    session.request("reload")
                if not self._stopping.is_set():
                    await work(session)
            finally:
                await session.close()
            return session
        finally:
            self.session = None
            await in_thread(self._dependencies.lock.release)

    async def _stand_by(self) -> bool:
        told = False
        while not self._stopping.is_set():
            if await in_thread(self._dependencies.lock.acquire):
                return True
            if not told:
                log.info("Standing by until the site's lock is free")
                self._notifier.status("Standing by until the site's lock is free.")
                told = True
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), LOCK_S)
        return False

    async def _feed_watchdog(self) -> None:
        while True:
            if self.session is None or self.session.progressing:
                self._notifier.alive()
            await asyncio.sleep(min(self._notifier.watchdog_s / 3, 30))
