"""The daemon under each fault, with a real scheduler, server, workers and database.

On leaving a rig, every run must be in the log, and every plan that the PLC took must be whole and
checked. Daemons that are killed are in `test_service.py`.
"""

import asyncio
import math
import sqlite3
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import psutil
import pytest
import sqlalchemy as sa

from mpcd.cli.wiring import spool_folder
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.optimize.workers.processes import ProcessPool
from mpcd.records import tags
from mpcd_adapters.opcua.client import OpcUaPlant
from tests.support.kit import asynchronous
from tests.support.postgres import Postgres
from tests.support.rig import FORECAST, HOUR, START, codes, logged, rig, same, until


@asynchronous
async def test_the_scheduler_runs_hourly_cycles_that_start_warm_and_reach_the_server(tmp_path):
    async with rig(tmp_path) as site:
        client = OpcUaPlant(site.model.site)
        for _ in range(3):
            schedule = (await site.next_hour()).plan.schedule
            read = await client.read(["pcv.V1.schedule", "pcv.V1.setpoint", "afv.G.schedule"])
            assert [reading.value for reading in read.values()] == [
                pytest.approx(schedule.pressure_m["V1"], abs=1e-3),
                pytest.approx(schedule.pressure_m["V1"][0], abs=1e-3),
                pytest.approx(schedule.flow_l_s["G"], abs=1e-3),
            ]
        await client.close()
    runs = logged(site.model.site)
    assert [run.trigger for run in runs] == ["start", "schedule", "schedule", "schedule"]
    assert [run.conditions.start for run in runs] == [START + k * HOUR for k in range(4)]
    assert [run.plan.started_warm for run in runs] == [False, True, True, True]
    assert {run.outcome for run in runs} == {"ok"}


@asynchronous
async def test_server_down_or_restarted_with_other_namespace_indexes(tmp_path):
    async with rig(tmp_path) as site:
        await site.server.stop()
        run = await site.next_hour()
        assert (run.outcome, codes(run)) == ("carried", ["plan_carried", "plant_unreachable"])
        assert "cannot be reached" in run.summary
        await site.server.restart()
        await site.assert_recovers()
        await site.server.restart()
        await site.assert_recovers()


@asynchronous
async def test_a_long_outage_ends_control_and_a_retry_resumes_it_between_the_hours(tmp_path):
    async with rig(tmp_path, "control.heartbeat_s=0.1", "control.retry_minutes=5") as site:
        await site.server.stop()
        await until(lambda: codes(site.controller) == ["no_plan"])
        await site.server.start()
        soon = START + timedelta(minutes=10)
        run = await site.run_after(lambda: site.hurry(soon))
        assert (run.trigger, run.outcome) == ("retry", "ok")
        assert "3 heartbeats failed" in run.summary


@asynchronous
async def test_server_stalled(tmp_path):
    async with rig(tmp_path, "opcua.timeout_s=2") as site:
        site.server.stall()
        run = await site.next_hour()
        assert "did not answer" in run.summary
        assert len(site.plc.accepted) == 1
        await site.assert_recovers()


@asynchronous
async def test_connection_cut_in_mid_write_or_one_write_rejected(tmp_path):
    async with rig(tmp_path, "control.acknowledge_s=1") as site:
        for fault, tag in (
            (site.server.cut_at, "pcv.S2.schedule"),
            (site.server.cut_at, tags.COMMIT),
            (site.server.reject, "afv.G.schedule"),
            (site.server.reject, tags.COMMIT),
        ):
            before = site.runs[-1].in_force
            fault(tag)
            run = await site.next_hour()
            assert (run.outcome, codes(run)) == ("carried", ["plan_carried", "handover_failed"])
            assert run.handover.problem
            assert site.plc.remote
            assert same(site.plc.accepted[-1], before)
            await site.assert_recovers()

        site.server.cut_at(tags.COMMIT, applied=True)
        run = await site.next_hour()
        assert same(site.plc.accepted[-1], run.in_force)


@asynchronous
async def test_bad_stale_nan_or_short_input(tmp_path):
    async with rig(tmp_path) as site:
        for fault, cause in (
            ({"value": (1.0,) * 24, "quality": "BadSensorFailure"}, "has a failed instrument"),
            ({"value": (1.0,) * 24, "age": 5 * HOUR}, "stale"),
            ({"value": (math.nan,) * 24}, "NaN"),
            ({"value": (1.0,) * 6}, "6 values"),
        ):
            site.server.publish(FORECAST, **fault)
            run = await site.next_hour()
            assert run.outcome == "degraded"
            assert FORECAST in run.summary
            assert cause in run.summary
            true = modelled_conditions(site.model, run.conditions.start).zone_demand_l_s["all"]
            assert run.conditions.zone_demand_l_s["all"] == pytest.approx(true, rel=1e-4)
            await site.assert_recovers()


@asynccontextmanager
async def with_frozen_workers(folder):
    """Give a rig, and its stopped workers. By the end they must be gone, and control be sound."""
    async with rig(folder, own_workers=True) as site:
        workers = [psutil.Process(pid) for pid in site.controller.solver.worker_pids]
        assert workers
        try:
            for worker in workers:
                worker.suspend()
            yield site, workers
            await site.assert_recovers()
            await until(lambda: not any(worker.is_running() for worker in workers))
        finally:
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()


@asynchronous
async def test_a_worker_is_killed_while_it_has_work_and_the_solve_goes_on(tmp_path):
    async with with_frozen_workers(tmp_path) as (site, workers):
        with patch.object(ProcessPool, "map", autospec=True, side_effect=ProcessPool.map) as work:
            cycle = asyncio.create_task(site.next_hour())
            await until(lambda: work.called)
            for worker in workers:
                worker.kill()
            run = await cycle
        assert (run.outcome, run.alarms) == ("ok", ())
        # A solve that failed would have been made again, from cold.
        assert (run.plan.started_warm, run.plan.message) == (True, "")
        assert same(site.plc.accepted[-1], run.plan.schedule)


@asynchronous
async def test_a_hung_worker_costs_only_the_deadline(tmp_path):
    async with with_frozen_workers(tmp_path) as (site, _):
        solver = site.controller.solver
        patience, solver.deadline_s = solver.deadline_s, 3
        run = await site.next_hour()
        solver.deadline_s = patience
        assert run.outcome in ("ok", "relaxed", "carried")
        assert "deadline" in codes(run)
        assert site.plc.remote


@asynchronous
async def test_deadline_passed(tmp_path):
    async with rig(tmp_path) as site:
        solver = site.controller.solver
        patience, solver.deadline_s = solver.deadline_s, 0
        run = await site.next_hour()
        assert "deadline" in codes(run)
        assert "deadline" in run.summary
        solver.deadline_s = patience
        await site.assert_recovers()


async def assert_control_goes_on_and_runs_wait(site):
    runs = [await site.assert_recovers(despite="log_unavailable") for _ in range(2)]
    await until(lambda: "log_unavailable" in codes(site.controller))
    waiting = " ".join(path.name for path in spool_folder(site.model.site).iterdir())
    assert any(run.id in waiting for run in runs)
    return next(a.message for a in site.controller.alarms if a.code == "log_unavailable")


@asynchronous
async def test_database_down(tmp_path):
    with Postgres() as postgres:
        async with rig(tmp_path, f"log.url={postgres.url}") as site:
            await site.assert_all_logged()
            await asyncio.to_thread(postgres.stop)
            await assert_control_goes_on_and_runs_wait(site)
            await asyncio.to_thread(postgres.start)
            await until(lambda: not site.controller.alarms)


@asynchronous
async def test_database_locked(tmp_path):
    async with rig(tmp_path) as site:
        await site.assert_all_logged()
        with closing(sqlite3.connect(tmp_path / "runs.sqlite", timeout=60)) as other:
            other.execute("BEGIN EXCLUSIVE")
            assert "locked" in await assert_control_goes_on_and_runs_wait(site)


@pytest.fixture
def sqlite_size():
    """Limit the pages of every SQLite file that SQLAlchemy opens, until the test ends."""
    size = {"pages": 2**30}

    def limit(connection, *_):
        connection.execute(f"PRAGMA max_page_count = {size['pages']}")

    sa.event.listen(sa.Pool, "checkout", limit)
    yield size
    sa.event.remove(sa.Pool, "checkout", limit)


@asynchronous
async def test_database_full(tmp_path, sqlite_size):
    async with rig(tmp_path) as site:
        await site.assert_all_logged()
        with closing(sqlite3.connect(tmp_path / "runs.sqlite", timeout=60)) as other:
            other.execute("VACUUM")
        sqlite_size["pages"] = 1  # SQLite takes this as its present size.
        assert "full" in await assert_control_goes_on_and_runs_wait(site)
        sqlite_size["pages"] = 2**30


@asynchronous
async def test_a_corrupt_warm_start(tmp_path):
    async with rig(tmp_path) as site:
        good = site.runs[0].plan.warm_start
        schedule = good.schedule
        for warm in (
            replace(good, schedule=replace(schedule, pressure_m={"V1": (math.nan,) * 24})),
            replace(good, schedule=replace(schedule, step_s=0, flow_l_s={"G": (1e30,)})),
            replace(good, duals=(("nowhere", 99, 1.0), ("C", 7, math.inf), ("B", 9, -1e300))),
        ):
            site.controller.history = replace(site.controller.history, warm_start=warm)
            await site.assert_recovers()


@asynchronous
async def test_a_changed_model(tmp_path):
    async with rig(tmp_path) as site:
        first, inp = site.runs[0], tmp_path / "village.inp"
        text = inp.read_text()
        inp.write_text(text.replace("V1   IN1", "V9   IN1"))
        site.daemon.reload()
        await until(lambda: codes(site.controller) == ["reload_failed"])
        assert "V1" in site.controller.alarms[0].message
        assert (
            await site.assert_recovers(despite="reload_failed")
        ).fingerprint == first.fingerprint

        inp.write_text(text.replace("C     24", "C     27"))
        run = await site.run_after(site.daemon.reload)
        assert (run.trigger, run.outcome) == ("reload", "ok")
        assert run.fingerprint != first.fingerprint
        assert run.plan.objective > first.plan.objective + 24
        assert not site.controller.alarms
        await site.assert_recovers()


@asynchronous
async def test_a_clock_step_brings_a_plan_for_the_new_time_at_once(tmp_path):
    async with rig(tmp_path) as site:
        for hours in (-3, 50):
            expected = site.runs[-1].conditions.start + hours * HOUR
            run = await site.run_after(lambda by=hours * HOUR: site.clock.advance(by))
            assert (run.trigger, run.outcome, run.in_force.start) == ("clock", "ok", expected)
            assert (await site.assert_recovers()).in_force.start == expected + HOUR


@pytest.mark.parametrize(
    ("start", "flushes"),
    [(datetime(2025, 3, 29, 23, tzinfo=UTC), 6), (datetime(2025, 10, 25, 23, tzinfo=UTC), 7)],
    ids=["spring", "autumn"],
)
@asynchronous
async def test_a_daylight_saving_change_neither_skips_nor_repeats_a_cycle(tmp_path, start, flushes):
    async with rig(tmp_path, "horizon.timezone=Europe/London", start=start) as site:
        for _ in range(3):
            await site.assert_recovers()
        assert [run.in_force.start for run in site.runs] == [start + k * HOUR for k in range(4)]
        for plan in (run.in_force for run in site.runs):
            hours = {plan.time_of(k).hour for k, flow in enumerate(plan.flow_l_s["G"]) if flow}
            assert hours
            assert hours <= {flushes, flushes + 1}


@asynchronous
async def test_runs_past_their_retention_are_pruned(tmp_path):
    async with rig(tmp_path, "log.retention_days=1") as site:
        await site.assert_all_logged()
        await site.run_after(lambda: site.clock.advance(30 * HOUR))
        await until(lambda: site.runs[0] not in logged(site.model.site))
        del site.runs[0], site.plc.accepted[0]
