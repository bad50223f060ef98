import asyncio
import secrets
import subprocess
import sys

import pytest
from structlog.testing import capture_logs

from mpcd.daemon.solve_slots import SETTING, SolveSlots, host_slots
from mpcd.errors import InputError
from tests.support.kit import asynchronous


def never():
    return False


@asynchronous
async def test_no_more_solve_at_once_than_there_are_slots():
    group, solving, most = secrets.token_hex(), [], []

    async def solve():
        async with SolveSlots(2, group).turn(120, never):
            solving.append(True)
            most.append(len(solving))
            await asyncio.sleep(0.05)
            solving.pop()

    await asyncio.gather(*(solve() for _ in range(5)))
    assert (len(most), max(most)) == (5, 2)


@asynchronous
async def test_a_slot_that_is_held_delays_no_urgent_solve_and_no_other_for_long():
    slots = SolveSlots(1, secrets.token_hex())
    async with slots.turn(120, never):
        with capture_logs() as lines:
            async with slots.turn(3600, lambda: True):
                assert lines == []
            async with slots.turn(0.1, never):
                assert "out of turn" in lines[0]["event"]


@asynchronous
async def test_a_killed_daemon_frees_its_slot():
    group = secrets.token_hex()
    script = (
        f"import socket; s = socket.socket(socket.AF_UNIX); s.bind('\\x00{group}-solve-0');"
        " print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as other:
        other.stdout.readline()
        asyncio.get_running_loop().call_later(0.3, other.kill)
        async with SolveSlots(1, group).turn(3600, never):
            assert other.wait(60) < 0


def test_a_bad_count_is_refused(monkeypatch):
    monkeypatch.setenv(SETTING, "two")
    with pytest.raises(InputError, match="'two' is no count"):
        host_slots()
