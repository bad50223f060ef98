"""A server that stalls or restarts leaves no socket, task or traceback behind."""

import asyncio
import gc
from contextlib import suppress

import psutil
import pytest
from asyncua import Client

from mpcd.control.ports import PlantError
from mpcd.records import tags
from tests.support.kit import asynchronous, connected, served, village
from tests.support.rig import until

BOTH_SESSIONS = ["logger.C.pressure", tags.ALARM]


@pytest.fixture
def short_lived_keys(monkeypatch):
    """Renew each channel's keys three times a second, and list the renewals."""
    open_channel, renewals = Client.open_secure_channel, []

    async def opened(client, renew=False):
        client.secure_channel_timeout = 400
        await open_channel(client, renew)
        renewals.extend([client] * renew)

    monkeypatch.setattr(Client, "open_secure_channel", opened)
    return renewals


def sockets_to(server):
    port = int(server.url.rpartition(":")[2])
    return [one for one in psutil.Process().net_connections() if one.raddr[1:] == (port,)]


@asynchronous
async def test_attempts_on_a_stalled_server_leave_no_connection_open():
    async with served(village("opcua.timeout_s=0.5")) as (server, site):
        async with connected(site) as plant:
            for _ in range(3):
                server.resume()
                with suppress(PlantError):  # The machine may be too busy for this timeout.
                    await plant.read(BOTH_SESSIONS)
                server.stall()
                await asyncio.sleep(1.1)  # so that an idle session's probe can time out
                with pytest.raises(PlantError, match="did not answer"):
                    await plant.read(BOTH_SESSIONS)
                assert len(sockets_to(server)) <= 3
        await asyncio.sleep(0.01)
        assert sockets_to(server) == []
        server.resume()


@asynchronous
async def test_a_restart_leaves_no_task_and_no_unobserved_error(short_lived_keys):
    unobserved = []
    asyncio.get_running_loop().set_exception_handler(lambda _, about: unobserved.append(about))
    async with served(village()) as (server, site), connected(site) as plant:
        for _ in range(2):
            await plant.read(BOTH_SESSIONS)
            await server.stop()
            await asyncio.sleep(0.5)
            for wanted in (BOTH_SESSIONS, BOTH_SESSIONS[:1]):
                with pytest.raises(PlantError):
                    await plant.read(wanted)
            await server.start()
        assert all(found.good for found in (await plant.read(BOTH_SESSIONS)).values())
    await asyncio.sleep(0.1)
    gc.collect()
    assert unobserved == []
    left = [repr(task.get_coro()) for task in asyncio.all_tasks() - {asyncio.current_task()}]
    assert [task for task in left if "InternalSession" not in task] == []  # the server's own


@asynchronous
async def test_an_idle_session_has_its_keys_renewed_until_its_server_fails(short_lived_keys):
    async with served(village()) as (server, site), connected(site) as plant:
        first = await plant.call(lambda session: asyncio.sleep(0, session))
        await until(lambda: len(short_lived_keys) >= 3)
        assert await plant.write({tags.ALARM: True}) == {tags.ALARM: "Good"}
        assert await plant.call(lambda session: asyncio.sleep(0, session)) is first
        server.adopt(state="Failed")
        await until(lambda: not first.connected)
