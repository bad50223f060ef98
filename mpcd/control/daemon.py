"""The service: stand by for the site's lock, control while holding it, and answer systemd."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from mpcd.control.notify import Notifier
from mpcd.control.term import LOCK_S, Outside, Term
from mpcd.control.threads import in_thread
from mpcd.errors import MpcdError
from mpcd.records.run import Run

log = structlog.get_logger()


class Daemon:
    def __init__(self, outside: Outside) -> None:
        self.term: Term | None = None
        """None while standing by."""
        self._outside = outside
        self._notifier = Notifier()
        self._stopping = asyncio.Event()
        self._reload_asked = False

    def stop(self) -> None:
        """Finish a handover that is under way, abandon a solve, and return from `serve`."""
        self._notifier.stopping()
        self._stopping.set()
        if self.term:
            self.term.end("was stopped")

    def reload(self) -> None:
        """Read the site file and the model again, once no cycle is under way."""
        if self.term:
            self.term.request("reload")
        else:
            self._reload_asked = True

    def request(self, trigger: str) -> None:
        """Run a cycle at once, or straight after the one under way."""
        if self.term:
            self.term.request(trigger)

    async def serve(self) -> None:
        """Control the site whenever its lock can be had, until `stop`."""
        self._notifier.ready()
        watchdog = asyncio.create_task(self._feed_watchdog())
        try:
            while await self._stand_by():
                await self._hold_lock(Term.serve)
        finally:
            watchdog.cancel()

    async def once(self) -> Run | None:
        """Run a single cycle. Return None if it was stopped."""
        if not await in_thread(self._outside.lock.acquire):
            raise MpcdError("Another mpcd holds this site's lock. Stop it first.")
        return (await self._hold_lock(Term.once)).latest

    async def _hold_lock(self, work: Callable[[Term], Awaitable[None]]) -> Term:
        try:
            term = self.term = await in_thread(lambda: Term(self._outside, self._notifier))
            try:
                if self._reload_asked:
                    self._reload_asked = False
                    term.request("reload")
                if not self._stopping.is_set():
                    await work(term)
            finally:
                await term.close()
            return term
        finally:
            self.term = None
            await in_thread(self._outside.lock.release)

    async def _stand_by(self) -> bool:
        told = False
        while not self._stopping.is_set():
            if await in_thread(self._outside.lock.acquire):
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
            if self.term is None or self.term.progressing:
                self._notifier.alive()
            await asyncio.sleep(min(self._notifier.watchdog_s / 3, 30))
