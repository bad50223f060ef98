"""The daemon sleeps between its duties, and none of them waits for another."""

import asyncio
import secrets
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from unittest.mock import AsyncMock, patch

import pytest

from mpcd.daemon.pace import until_tick_s
from mpcd.daemon.scheduler import lead_of
from mpcd.daemon.solve_slots import SolveSlots
from mpcd.records import tags
from mpcd.site.load import load_site
from tests.support.kit import asynchronous
from tests.support.rig import DATA, HOUR, START, rig, until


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


@asynchronous
async def test_a_low_logger_is_heard_of_long_before_the_next_look(tmp_path, quick_servers):
    async with rig(tmp_path, 'logger=[{junction="C"}]') as site:
        site.clock.advance(timedelta(seconds=6))  # Looks are at least 5 s apart.
        site.controller._watched = site.clock.now() - timedelta(seconds=6)
        # The guard's own write is no logged plan, so the rig's last check would refuse it.
        site.controller.guard._write = AsyncMock(return_value=None)
        with (
            patch("mpcd.daemon.pace.WATCH_S", 3600),
            patch("mpcd.control.controller.WATCH_S", 3600),
        ):
            await site.run_after(lambda: site.server.publish("logger.C.pressure", value=10.0))
        assert [hold.logger for hold in site.controller.guard.holds] == ["C"]


def test_leads_are_stable_spread_out_and_only_for_a_shared_log():
    def lead_s(name, *settings):
        return lead_of(
            load_site(DATA / "village.toml", [f"name={name}", *settings])
        ).total_seconds()

    shared = "log.url=postgresql://mpcd@127.0.0.1/log"
    leads = [lead_s(f"zone-{number}", shared) for number in range(100)]
    assert min(leads) >= 60 and max(leads) <= 300
    assert max(Counter(lead // 60 for lead in leads).values()) < 40
    assert lead_s("zone-0", "control.spread_minutes=5") == leads[0]
    assert lead_s("zone-0") == 0
    assert lead_s("zone-0", "control.spread_minutes=600") <= 1800


@asynchronous
async def test_a_plan_is_solved_before_its_step_and_handed_over_at_it(tmp_path, quick_servers):
    async with rig(tmp_path, "control.spread_minutes=20") as site:
        due = START + HOUR
        site.hurry(due - lead_of(site.model.site))
        early = await until(lambda: site.controller.early)
        assert (len(site.runs), len(site.plc.accepted)) == (1, 1)
        run = await site.next_hour()
        assert (run.outcome, run.plan, run.conditions) == ("ok", early.plan, early.conditions)
        assert site.plc.accepted[-1].start == due <= run.started
