"""A client's socket and secure channel.

asyncua's `connect` is not used. Its background tasks poll twice a second, fail unobserved when a
server restarts, and leave the socket open when a server stalls.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.uaerrors import UaError

_GOODBYE_S = 1.0
_RENEW_AT = 0.75  # of a security token's life (Part 4, 5.5.2.1)
_PROBES_IN_A_TIMEOUT = 3


async def open_channel(client: Client) -> None:
    await client.connect_socket()
    await client.send_hello()
    await client.open_secure_channel()


async def list_endpoints(client: Client) -> list[ua.EndpointDescription]:
    """Ask with the client's present security. A server that refuses that gives none."""
    try:
        await client.connect_socket()
        await client.send_hello()
        # Servers refuse with a status, by hanging up, or with silence.
        with suppress(UaError, OSError):
            await client.open_secure_channel()
            endpoints = await client.get_endpoints()
            await client.close_secure_channel()
            return endpoints
        return []
    finally:
        cut_socket(client)


async def keep_open(client: Client, probe: Callable[[], Awaitable[object]]) -> None:
    """Keep the session from timing out and renew the channel's keys, until either fails."""
    now = asyncio.get_running_loop().time
    renewed = now()
    with suppress(Exception):  # A garbled reply can raise anything inside asyncua.
        while True:
            renew_in_s = renewed + _RENEW_AT * client.secure_channel_timeout / 1000 - now()
            probe_in_s = client.session_timeout / 1000 / _PROBES_IN_A_TIMEOUT
            await asyncio.sleep(min(renew_in_s, probe_in_s))
            if renew_in_s <= probe_in_s:
                await client.open_secure_channel(renew=True)
                client.uaclient.revolve_security_token()
                renewed = now()
            await probe()


async def close_channel(client: Client) -> None:
    """Free the server's session if it answers soon, and the socket in any case."""
    try:
        with suppress(Exception):
            async with asyncio.timeout(_GOODBYE_S):
                await client.uaclient.close_session(True)
        with suppress(Exception):
            await client.close_secure_channel()
    finally:
        cut_socket(client)


def cut_socket(client: Client) -> None:
    """Abort, since a close waits for a stalled server to take what has been written."""
    if (protocol := client.uaclient.protocol) and protocol.transport:
        protocol.on_connection_lost = None  # The client may have another socket by then.
        protocol.transport.abort()
    client.disconnect_socket()
