"""A session with the best of a site's servers, which is opened anew after any fault."""

import asyncio
import math
import os
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TypeVar

from asyncua import ua
from asyncua.ua.uaerrors import UaStatusCodeError

from mpcd.control.ports import PlantError
from mpcd.errors import InputError, MpcdError
from mpcd.site.schema import Site
from mpcd_adapters.opcua.security import load_credentials
from mpcd_adapters.opcua.session import HEALTHY_LEVEL, Session, Unfit, quality

T = TypeVar("T")

LOOK_FOR_BETTER_S = 60.0
"""How long a degraded server is used before its partners are tried again."""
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


class Connection:
    """Tasks may share it, and take turns."""

    def __init__(self, site: Site) -> None:
        self.sessions_opened = 0
        self._site = site
        self._urls = deque(site.opcua.urls)
        """The one in use, or the next to try, is first."""
        self._session: Session | None = None
        self._good_until = math.inf
        self._turn = asyncio.Lock()

    @property
    def url(self) -> str:
        return self._urls[0]

    @property
    def connected(self) -> bool:
        return self._session is not None and self._session.connected

    async def call(
        self, request: Callable[[Session], Awaitable[T]], *, repeatable: bool = False
    ) -> T:
        """Make a request, again if it is `repeatable` and an old session turns out to be dead."""
        async with self._turn:
            may_repeat = self._session is not None
            while True:
                session = await self._connected()
                try:
                    return await request(session)
                except InputError:
                    raise
                # A garbled reply can raise anything inside asyncua.
                except Exception as error:
                    await self._drop()
                    timed_out = isinstance(error, TimeoutError)
                    if timed_out:
                        self._urls.rotate(-1)
                    if not may_repeat or timed_out or not (repeatable or isinstance(error, Unfit)):
                        raise self._explained(session.url, error) from error
                    may_repeat = False
                except asyncio.CancelledError:
                    await self._drop()
                    raise

    async def open(self) -> None:
        if not self.connected:
            async with self._turn:
                await self._connected()

    async def close(self) -> None:
        async with self._turn:
            await self._drop()

    async def _connected(self) -> Session:
        if self._session and self._session.connected and time.monotonic() < self._good_until:
            return self._session
        await self._drop()
        try:
            session = await self._choose()
        except asyncio.CancelledError:
            await self._drop()
            raise
        self.sessions_opened += 1
        self._urls.rotate(-self._urls.index(session.url))
        self._good_until = math.inf
        if len(self._urls) > 1 and session.service_level >= HEALTHY_LEVEL:
            session.least_level = max(session.least_level, HEALTHY_LEVEL)
        elif len(self._urls) > 1:
            self._good_until = time.monotonic() + LOOK_FOR_BETTER_S
        return session

    async def _choose(self) -> Session:
        """Keep the first healthy server, or else the one with the highest ServiceLevel."""
        failures: list[PlantError] = []
        for url in self._urls:
            session = Session(self._site, url)
            try:
                # Read anew, so that a renewed certificate needs no restart.
                await session.open(load_credentials(self._site))
                if self._session is None or session.service_level > self._session.service_level:
                    await self._drop()
                    self._session = session
            except Exception as error:
                failures.append(self._explained(url, error))
            finally:
                if session is not self._session:
                    await session.close()
            if self._session and self._session.service_level >= HEALTHY_LEVEL:
                break
        if self._session is None:
            kind = Unfit if all(isinstance(failure, Unfit) for failure in failures) else PlantError
            raise kind(" ".join(dict.fromkeys(map(str, failures))))
        return self._session

    async def _drop(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    def _explained(self, url: str, error: BaseException) -> PlantError:
        server = f"The server at {url}"
        while type(error) is Exception and error.__cause__:  # asyncua wraps some faults.
            error = error.__cause__
        if isinstance(error, Unfit):
            return Unfit(str(error))
        if isinstance(error, MpcdError):
            return PlantError(str(error))
        if isinstance(error, TimeoutError):
            return PlantError(f"{server} did not answer in {self._site.opcua.timeout_s:g} s.")
        if isinstance(error, UaStatusCodeError):
            status = quality(ua.StatusCode(error.code))
            return PlantError(f"{server} answered {status}. {_REMEDIES.get(status, '')}".strip())
        if isinstance(error, OSError) and error.errno:
            cause = os.strerror(error.errno) if error.errno > 0 else error.strerror
            return PlantError(f"{server} cannot be reached: {str(cause).lower()}.")
        if isinstance(error, ConnectionError):
            return PlantError(f"{server} closed the connection.")
        if "No matching endpoints" in str(error):
            return PlantError(
                f"{server} has no endpoint with security off. Run `mpcd certificate`."
            )
        return PlantError(f"{server} failed: {str(error).rstrip('.') or type(error).__name__}.")
