"""What a daemon takes up from earlier ones, when it cannot read all that they saved."""

import asyncio
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from unittest.mock import patch

import pytest

from mpcd.control.guard.floors import floor_m
from mpcd.control.ports import LogError, PartlyRead, Reading
from mpcd.control.saved_state import read_saved, to_resume_from
from mpcd.records.conditions import Conditions
from mpcd.records.learned import Learned
from mpcd.records.run import Run
from mpcd.runlog.spool import Spool
from tests.support.kit import asynchronous
from tests.support.rig import HOUR, START, bench, codes, until

SETTINGS = ("horizon.steps=2", "limits.max_range_m=inf", "feedback.enabled=false")
LOGGER = "logger.C.pressure"


def saved_run(hour, resumed=True):
    run = Run(f"{hour:012}", "village", START + hour * HOUR, "control", "1", "f", resumed=resumed)
    return replace(run, conditions=Conditions(run.started), learned=Learned())


@asynccontextmanager
async def holding(folder):
    """Give a bench with an hour's past, and a hold whose logger has read low and gone bad."""
    async with bench(folder, *SETTINGS, more='[[logger]]\njunction = "C"') as rig:
        await rig.cycle()
        await rig.cycle(HOUR / 2)
        rig.plant.lies[LOGGER] = Reading(-40.0)
        await rig.cycle(HOUR / 4)
        await rig.cycle(HOUR / 4)
        rig.plant.lies[LOGGER] = Reading(None, "BadSensorFailure")
        yield rig
        controller = rig.controller
        assert floor_m(controller.guard.holds, "V1", rig.clock.now()) == 55
        assert controller.observer.known.past[0].time == START
        assert {"low_pressure", "guard_active"} <= set(codes(controller))


@pytest.mark.parametrize("restarts_again", [False, True])
@asynchronous
async def test_a_start_with_the_database_down_overwrites_nothing(tmp_path, restarts_again):
    async with holding(tmp_path) as rig:
        await rig.restart()
        with patch.object(rig.log, "recent", side_effect=LogError("It is down.")):
            assert not (await rig.cycle(HOUR)).resumed
        if restarts_again:
            await rig.restart()
        assert (await rig.cycle()).resumed


@asynchronous
async def test_a_stop_during_the_read_stage_erases_nothing(tmp_path):
    async with holding(tmp_path) as rig:
        stop = patch.object(rig.controller.observer, "inform", side_effect=asyncio.CancelledError)
        with stop, pytest.raises(asyncio.CancelledError):
            await rig.cycle()
        await rig.restart()
        await rig.cycle(HOUR)


@asynchronous
async def test_a_reload_before_the_first_cycle_erases_nothing(tmp_path):
    async with holding(tmp_path) as rig:
        await rig.restart()
        standby = rig.controller
        await rig.restart()
        await rig.controller.take_over_from(standby)
        await rig.cycle(HOUR)


@asynchronous
async def test_a_hold_is_saved_without_waiting_for_a_cycle(tmp_path):
    async with bench(tmp_path, *SETTINGS, more='[[logger]]\njunction = "C"') as rig:
        await rig.cycle()
        rig.plant.lies[LOGGER] = Reading(13.0)
        rig.clock.advance(HOUR / 6)
        await rig.controller.tick()
        assert [hold.state for hold in rig.log.recent(1)[0].guard_memory.holds] == ["raised"]


@asynchronous
async def test_the_spool_keeps_the_last_state_for_a_start_with_the_database_down(tmp_path):
    async with bench(tmp_path) as rig:
        with closing(Spool(rig.log, tmp_path / "spool")) as spool:
            spool.save(saved_run(1))
            spool.save(saved_run(2, resumed=False))
            await until(lambda: len(rig.log.recent(2)) == 2)
        with (
            patch.object(rig.log, "recent", side_effect=LogError("It is down.")),
            closing(Spool(rig.log, tmp_path / "spool")) as spool,
            pytest.raises(PartlyRead) as partly,
        ):
            spool.recent(5)
    assert partly.value.runs == [saved_run(1)]


def test_the_state_is_found_behind_a_long_outage_and_a_late_delivery():
    runs = [saved_run(0), *(saved_run(hour, False) for hour in range(99, 1, -1)), saved_run(1)]

    class Log:
        def recent(self, count):
            return runs[1:][:count]

    assert read_saved(Log(), ()).runs[-1] == saved_run(1)
    assert to_resume_from(runs) == (saved_run(1), [saved_run(99, False), saved_run(1)])
