"""Overrides, planned for by real cycles against the simulated plant."""

import asyncio
import sqlite3
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from mpcd.control.clock import ManualClock
from mpcd.control.ports import LogError
from mpcd.daemon.operation import OperationLink
from mpcd.daemon.overrides import OverrideKeeper
from mpcd.records.field import FieldState, ValveState
from mpcd.runlog import operator
from mpcd.runlog.address import address_of
from mpcd.runlog.operations import episodes_of, overrides_of
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.spool import Spool
from tests.support.kit import asynchronous
from tests.support.rig import HOUR, START, bench, codes, rig, same, until
from tests.support.samples import sample_override

SHORT = ("horizon.steps=6", "limits.max_range_m=100")


def override(kind, element=None, pressure_m=None, hours=(0, 2)):
    start, end = (START + hour * HOUR for hour in hours)
    return sample_override(kind, element, pressure_m, start=start, end=end)


@asynccontextmanager
async def overridden(folder, *overrides):
    """Give a bench, the keeper of its overrides, and a cycle that also judges them."""
    keeper = OverrideKeeper(folder / "overrides.json")
    keeper.take(overrides, START)

    async def cycle():
        run = await made.cycle()
        keeper.judge(made.model, run)
        return run

    def amend(conditions):
        return keeper.amend(made.model, conditions, made.clock.now())

    async with bench(folder, *SHORT, amend=amend) as made:
        yield made, keeper, cycle


@asynchronous
async def test_each_kind_is_planned_for_ahead_in_the_steps_that_it_touches(tmp_path):
    asked = (
        override("hold", "V1", 31.0, hours=(0.5, 2)),
        override("stop-flushing", hours=(2, 3)),
        override("shut", "CD", hours=(5, 9)),
    )
    async with overridden(tmp_path, *asked) as (_, keeper, cycle):
        run = await cycle()
    assert (run.outcome, keeper.alarm(START)) == ("ok", None), run.summary
    assert [setpoint == 31 for setpoint in run.in_force.pressure_m["V1"][:2]] == [True, True]
    assert run.in_force.pressure_m["V1"][4] != 31
    assert [flow > 0 for flow in run.in_force.flow_l_s["G"][2:4]] == [False, True]
    assert run.conditions.links_shut == {"CD": (*[False] * 5, True)}
    assert [keeper.need_a_cycle(START + hours * HOUR) for hours in (0.4, 0.5)] == [False, True]


@asynchronous
async def test_valves_held_too_low_for_their_customers_rise_and_say_so(tmp_path):
    low = [replace(override("hold", link, 5.0), id=link) for link in ("V1", "S2")]
    async with overridden(tmp_path) as (made, keeper, cycle):
        first = await cycle()
        keeper.take(low, START)
        assert (await cycle()).outcome == "carried"
        assert same(made.plc.accepted[-1], first.in_force)
        assert keeper.need_a_cycle(START)
        run = await cycle()
    assert run.outcome == "ok"
    assert run.plan.verdict.performance.pressure_margin_m > -0.01
    assert "cannot be met: the limits keep its setpoint at" in keeper.alarm(START)


@asynchronous
async def test_a_minimum_beyond_the_sources_says_so_and_control_goes_on(tmp_path):
    async with overridden(tmp_path, override("raise", "all", 70.0)) as (_, keeper, cycle):
        run = await cycle()
    assert run.outcome == "relaxed", run.summary
    assert "cannot be met: junction C is" in keeper.alarm(START)


@asynchronous
async def test_they_outlast_a_restart_without_the_database_and_a_restore_of_it(tmp_path):
    def down(now):
        raise LogError("The database is down.")

    held, clock = override("hold", "V1", 31.0), ManualClock(START)
    async with bench(tmp_path) as made:
        with closing(Spool(made.log, tmp_path / "spool")) as spool:
            await OperationLink("village", spool, clock, lambda now: [held]).close()
            restarted = OperationLink("village", spool, clock, down)
            await restarted.fetch_overrides()
            valves = [ValveState("pcv", link, 31, 31, "plan") for link in ("V1", "S2")]
            seen = restarted.field(SimpleNamespace(field=FieldState(START, valves=valves)))
            assert [valve.holder for valve in seen.valves] == ["operator", "plan"]
            await OperationLink("village", spool, clock, lambda now: []).close()
        assert overrides_of(LogReader(address_of(made.site)), Filter()) == [held]


@asynchronous
async def test_the_daemon_keeps_to_one_while_the_log_is_locked_and_records_its_alarm(tmp_path):
    async with rig(tmp_path, *SHORT) as made:
        reader = LogReader(address_of(made.model.site))
        await asyncio.to_thread(
            operator.add_override, reader.address, override("raise", "all", 70.0, hours=(0, 1.5))
        )
        await until(lambda: "override_unmet" in codes(made.controller))
        assert made.runs[1].trigger == "override"
        with closing(sqlite3.connect(tmp_path / "runs.sqlite", timeout=60)) as locker:
            locker.execute("BEGIN EXCLUSIVE")
            assert (await made.next_hour()).conditions.zone_min_pressure_m["all"][:2] == (70, 0)
        ended = await made.run_after(lambda: made.hurry(START + 1.6 * HOUR))
        assert (ended.trigger, ended.outcome) == ("override", "ok")

        def cleared():
            return [e.code for e in episodes_of(reader, Filter()) if e.cleared]

        await until(lambda: "override_unmet" in cleared())
        assert cleared().count("override_unmet") == 1


@pytest.mark.parametrize("may_relax", ['["min_pressure_m"]', "[]"])
@asynchronous
async def test_a_minimum_beyond_one_move_is_approached_at_full_speed(tmp_path, may_relax):
    async with overridden(tmp_path) as (made, keeper, cycle):
        await cycle()
        moves = (f"pcv.{k}.max_move_m=4" for k in (0, 1))
        await made.restart(*moves, f"control.may_relax={may_relax}")
        before_m = made.plant.simulation.setpoint_in_force_m("V1")
        keeper.take([override("raise", "all", 40.0)], START)
        run = await cycle()
    assert run.outcome == "relaxed", run.summary
    assert run.in_force.pressure_m["V1"][:2] == pytest.approx(
        (before_m + 4, before_m + 8), abs=0.01
    )
    assert "cannot be met: junction" in keeper.alarm(START)


@asynchronous
async def test_a_minimum_whose_plan_is_refused_is_left_out_and_says_so(tmp_path):
    def refuse_a_raised_plan(site, verdict):
        return "it is too high" if verdict.performance.next_azp_m > 45 else None

    async with overridden(tmp_path, override("raise", "all", 70.0)) as (_, keeper, cycle):
        with patch("mpcd.control.write.interlocks.judge_verdict", refuse_a_raised_plan):
            run = await cycle()
    assert run.outcome == "ok", run.summary
    assert "the site's own minimum is kept" in keeper.alarm(START)


@asynchronous
async def test_one_that_cannot_be_handed_over_says_so(tmp_path):
    async with overridden(tmp_path) as (made, keeper, cycle):
        await cycle()
        keeper.take([override("hold", "V1", 31.0)], START)
        made.plant.refused.add("plan.start")
        assert (await cycle()).outcome == "carried"
        assert "the handover failed" in keeper.alarm(START)
        made.plant.refused.clear()
        await cycle()
        assert keeper.alarm(START) is None
