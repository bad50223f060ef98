"""The daemon sleeps between its duties, and none of them waits for another."""

import asyncio
import secrets
from dataclasses import replace
from datetime import timedelta

import pytest

from mpcd.daemon.pace import until_tick_s
from mpcd.daemon.solve_slots import SolveSlots
from mpcd.records import tags
from mpcd.site.load import load_site
from tests.support.rig import DATA, START, asynchronous, rig, until


@pytest.mark.parametrize(
    ("last_s", "now_s", "wait_s"), [(0, 10, 20), (3590, 3595, 5), (0, 45, -15), (100, 50, 0)]
)
def test_a_tick_is_due_at_each_heartbeat_each_step_and_a_clock_set_back(last_s, now_s, wait_s):
    last, now = (START + timedelta(seconds=seconds) for seconds in (last_s, now_s))
    assert until_tick_s(load_site(DATA / "village.toml"), last, now) == wait_s


@asynchronous
async def test_heartbeats_go_on_while_a_tick_waits_for_the_estimator(tmp_path, quick_servers):
    """A slow solve starves the estimator. The PLC must not drop the plan for that."""
    async with rig(tmp_path, "control.heartbeat_s=0.2") as site:
        waiting, done = asyncio.Event(), asyncio.Event()

        async def starved():
            waiting.set()
            await done.wait()

        site.controller._watch = starved
        await waiting.wait()
        first = site.plc.registers[tags.HEARTBEAT]
        try:
            await until(lambda: site.plc.registers[tags.HEARTBEAT] >= first + 3)
        finally:
            done.set()
        assert site.controller.alarms == ()


@asynchronous
async def test_a_scheduled_cycle_waits_for_a_slot_until_there_is_news(tmp_path, quick_servers):
    async with rig(tmp_path) as site:
        session, slots = site.daemon.session, SolveSlots(1, secrets.token_hex())
        session._dependencies = replace(session._dependencies, slots=slots)
        await until(lambda: not session.in_cycle)
        async with slots.turn(120, lambda: False):
            session.request("schedule")
            await asyncio.sleep(1)
            assert session.in_cycle and "cycle" not in session._busy_since
            assert len(site.runs) == 1
            await site.run_after(lambda: session.request("guard"))
