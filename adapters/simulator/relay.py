"""What stands between a client and a server on loopback: a slow line, or a check of security."""

import asyncio
from collections.abc import Callable
from contextlib import closing, suppress
from typing import cast

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import uatcp_to_binary

from mpcd.site.habits import Habits

_CHUNK_BYTES = 65536
_OPENS_CHANNEL = b"OPN"
_NO_SECURITY = b"SecurityPolicy#None"


class Relay:
    """Gives a server `message_delay_s` and `secure_discovery`, which asyncua's cannot have."""

    def __init__(self, host: str, inner_port: int, habits: Callable[[], Habits]) -> None:
        self._inner = host, inner_port
        self._habits = habits
        self._listener: asyncio.Server | None = None
        self._ends: set[asyncio.StreamWriter] = set()

    async def listen(self, port: int) -> int:
        """Return the port, which is a free one if 0 is given."""
        self._listener = await asyncio.start_server(self._carry, self._inner[0], port)
        return int(self._listener.sockets[0].getsockname()[1])

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        for end in self._ends:
            end.close()

    async def _carry(self, requests: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            try:
                answers, server = await asyncio.open_connection(*self._inner)
                self._ends.add(client)
                await asyncio.gather(
                    self._pass_requests(requests, server, client),
                    self._pass_answers(answers, client),
                )
            finally:
                self._ends.discard(client)
                client.close()

    async def _pass_requests(
        self,
        source: asyncio.StreamReader,
        server: asyncio.StreamWriter,
        client: asyncio.StreamWriter,
    ) -> None:
        with closing(server):
            while chunk := await source.read(_CHUNK_BYTES):
                is_unsecured = chunk.startswith(_OPENS_CHANNEL) and _NO_SECURITY in chunk
                if is_unsecured and self._habits().secure_discovery:
                    status = ua.StatusCode(ua.UInt32(StatusCodes.BadSecurityPolicyRejected))
                    kind = cast(ua.MessageType, ua.MessageType.Error)
                    client.write(uatcp_to_binary(kind, ua.ErrorMessage(status)))
                    return
                server.write(chunk)
                await server.drain()

    async def _pass_answers(
        self, source: asyncio.StreamReader, client: asyncio.StreamWriter
    ) -> None:
        with closing(client):
            while chunk := await source.read(_CHUNK_BYTES):
                await asyncio.sleep(self._habits().message_delay_s)
                client.write(chunk)
                await client.drain()
