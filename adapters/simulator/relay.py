"""A slow line in front of a server on loopback."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

_CHUNK_BYTES = 65536


class SlowLine:
    """Passes requests on at once, and each answer `delay_s()` after it was sent."""

    def __init__(self, host: str, inner_port: int, delay_s: Callable[[], float]) -> None:
        self._inner = host, inner_port
        self._delay_s = delay_s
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
                    _pass_on(requests, server, lambda: 0), _pass_on(answers, client, self._delay_s)
                )
            finally:
                self._ends.discard(client)
                client.close()


async def _pass_on(
    source: asyncio.StreamReader, sink: asyncio.StreamWriter, delay_s: Callable[[], float]
) -> None:
    try:
        while chunk := await source.read(_CHUNK_BYTES):
            await asyncio.sleep(delay_s())
            sink.write(chunk)
            await sink.drain()
    finally:
        sink.close()
