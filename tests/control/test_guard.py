"""The guard's acts on a simulated plant."""

import asyncio
import threading
from dataclasses import replace
from datetime import timedelta
from unittest.mock import patch

import numpy as np
import pytest

from mpcd.control.cycle import PlanUnusable
from mpcd.control.guard.floors import floor_m
from mpcd.control.guard.setup import guard_setup
from mpcd.control.ports import PlantError, Reading
from mpcd.records.plan import Plan
from tests.support.kit import asynchronous
from tests.support.rig import HOUR, START, bench, codes, until
from tests.support.sites import village

SHORT = "horizon.steps=3"
MINUTE = timedelta(minutes=1)
LOGGERS = '[[logger]]\njunction = "C"\n[[logger]]\njunction = "G"\n'


def guarded(folder, *settings, start=START + 5 * HOUR, **options):
    settings = ("limits.max_range_m=inf", "feedback.enabled=false", *settings)
    return bench(folder, *settings, start=start, more=LOGGERS, **options)


async def minutes(rig, count):
    triggers = []
    for _ in range(count):
        rig.clock.advance(MINUTE)
        triggers.append(await rig.controller.tick())
    return triggers


def actions(rig):
    return [act.action for act in rig.controller.field.guard]


def test_a_logger_is_fed_only_by_the_valves_that_water_can_reach_it_from():
    model = village('logger=[{junction="C"},{junction="IN1"}]')
    feeders = guard_setup(model).feeders
    assert (feeders["C"], feeders["IN1"]) == (("V1", "S2"), ())


@asynchronous
async def test_the_guard_acts_while_the_solver_and_the_estimator_hang(tmp_path):
    async with guarded(tmp_path, "feedback.enabled=true", "control.heartbeat_s=0.1") as rig:
        first, network = await rig.cycle(), rig.plant.simulation
        hanging, free = threading.Event(), threading.Event()
        rig.tamper = lambda plan: hanging.set() or (free.wait() and plan)
        cycle = asyncio.create_task(rig.controller.cycle())
        try:
            await until(hanging.is_set)
            rig.controller.observer._estimator.take = lambda *_: free.wait()
            rig.plant.trouble("burst", "C", 11)
            assert network.pressure_at_m("C") < 14
            await minutes(rig, 2)
            assert network.pressure_at_m("C") > 15
            assert "guard_active" in codes(rig.controller)
            raised = rig.plc.accepted[-1]
        finally:
            free.set()
        # The plan that comes at last knows nothing of the burst, and must not undo the rescue.
        run = await cycle
        assert run.plan.schedule.pressure_m["V1"][0] < raised.pressure_m["V1"][0] - 1
        assert network.pressure_at_m("C") > 15
        assert run.guard[0].action == "raise"
        for link, old in first.in_force.pressure_m.items():
            assert (np.array(raised.pressure_m[link]) > old).all()


@asynchronous
async def test_the_guard_stops_a_flush_and_the_planner_keeps_it_stopped(tmp_path):
    async with guarded(tmp_path, start=START + 2 * HOUR) as rig:
        await rig.cycle()
        assert rig.plant.simulation.flow_l_s["G"] > 1
        rig.plant.lies["logger.C.pressure"] = Reading(14.0)
        assert await minutes(rig, 1) == ["guard"]
        assert rig.plant.simulation.flow_l_s["G"] == 0
        assert not any((await rig.controller.cycle("guard")).plan.schedule.flow_l_s["G"])


@asynchronous
async def test_a_logger_that_has_failed_low_costs_pressure_and_is_named(tmp_path):
    async with guarded(tmp_path) as rig:
        planned = (await rig.cycle()).in_force.pressure_m["V1"]
        rig.plant.lies["logger.G.pressure"] = Reading(0.0)
        await minutes(rig, 12)
        assert actions(rig) == ["raise", "raise"]
        assert rig.plc.remote
        messages = {alarm.code: alarm.message for alarm in rig.controller.alarms}
        assert "logger at G" in messages["low_pressure"]
        assert "may be faulty" in messages["guard_active"]

        run = await rig.controller.cycle("guard")
        ceilings = [max(setpoint, 50) + 5 for setpoint in planned]  # the model's own is 50 m
        assert run.in_force.pressure_m["V1"] == pytest.approx(ceilings)
        holders = {valve.id: valve.holder for valve in rig.controller.field.valves}
        assert holders["V1"] == "guard"


async def in_a_burst_with_no_plan(rig):
    """Let the guard answer a burst, and then have every plan fail, the last one included."""
    await rig.cycle()
    rig.plant.trouble("burst", "C", 9)
    await minutes(rig, 3)
    rig.tamper = lambda plan: Plan("failed", "two-level", "No plan.")
    with patch("mpcd.control.cycle.check", side_effect=PlanUnusable("plan_refused", "it is bad")):
        return await rig.controller.cycle()


@pytest.mark.parametrize(
    ("in_the_file", "by_tag", "hands_back"),
    [(None, None, False), (20, None, False), (55, None, True), (55, 20, False), (20, 55, True)],
)
@asynchronous
async def test_a_failed_cycle_hands_back_only_to_a_profile_that_is_known_to_be_high_enough(
    tmp_path, in_the_file, by_tag, hands_back
):
    stated = [f"pcv.{k}.fallback_m={in_the_file}" for k in (0, 1) if in_the_file]
    async with guarded(tmp_path, SHORT, *stated) as rig:
        for link in ("V1", "S2"):
            shown = Reading(float(by_tag)) if by_tag else Reading(None, "BadNodeIdUnknown")
            rig.plant.lies[f"pcv.{link}.fallback"] = shown
        run = await in_a_burst_with_no_plan(rig)
        await minutes(rig, 2)
        assert (run.outcome, rig.plc.remote) == (
            ("failed", False) if hands_back else ("carried", True)
        )
        if not hands_back:
            assert run.summary.startswith("The guard keeps control")
            assert rig.plant.simulation.setpoint_in_force_m("V1") == 50


@pytest.mark.parametrize("fallback_m", [20, 55])
@asynchronous
async def test_a_raise_that_is_refused_is_said_and_hands_back_only_if_that_helps(
    tmp_path, fallback_m
):
    async with guarded(tmp_path, SHORT) as rig:
        for link in ("V1", "S2"):
            rig.plant.lies[f"pcv.{link}.fallback"] = Reading(float(fallback_m))
        await rig.cycle()
        rig.plant.refused.add("plan.start")
        rig.plant.lies["logger.C.pressure"] = Reading(14.0)
        await minutes(rig, 1)
        assert rig.plc.remote == (fallback_m == 20)
        assert "could not write plan.start" in rig.controller.alarms[-1].message


@asynchronous
async def test_the_hold_comes_down_gradually_survives_a_restart_and_waits_for_silent_loggers(
    tmp_path,
):
    async with guarded(tmp_path) as rig:
        await rig.cycle()
        rig.plant.trouble("valve_droop", "V1", 5)
        rig.plant.trouble("valve_droop", "S2", 5)
        await minutes(rig, 3)
        await rig.controller.cycle("guard")
        await rig.restart()
        await rig.controller.cycle()
        assert rig.plant.simulation.pressure_at_m("C") > 15

        rig.plant.mend()
        rig.plant.trouble("tag_bad", "logger.*", hours=2)
        first_m, released = floor_m(rig.controller.guard.holds, "V1", START), []
        for _ in range(14):
            rig.clock.advance(31 * MINUTE)
            await rig.controller.tick()
            now_m = floor_m(rig.controller.guard.holds, "V1", START)
            released.append(first_m - now_m if now_m else None)
        assert released[:3] == [0, 0, 0]
        assert 0 < np.diff([value for value in released if value is not None]).max() <= 2
        assert (released[-1], actions(rig)) == (None, ["release"])


@pytest.mark.parametrize(("lasts", "alarmed"), [(5, False), (15, True)])
@asynchronous
async def test_in_shadow_mode_low_pressure_that_lasts_is_an_alarm_and_nothing_is_written(
    tmp_path, lasts, alarmed
):
    async with guarded(tmp_path, "control.mode=shadow") as rig:
        await rig.cycle()
        rig.plant.lies["logger.C.pressure"] = Reading(13.0)
        triggers = await minutes(rig, lasts)
        assert codes(rig.controller) == ["low_pressure"] * alarmed
        assert ("event" in triggers, rig.plant.written) == (alarmed, [])


@asynchronous
async def test_a_fault_that_leaves_a_junction_with_no_logger_short_needs_no_new_plan(tmp_path):
    sensors = '[[logger]]\njunction = "B"\n[[logger]]\njunction = "G"\n'
    sensors += '[[logger]]\njunction = "D"\n[[meter]]\nlink = "M1"\n[[meter]]\nlink = "M2"\n'
    async with bench(
        tmp_path, "limits.max_range_m=inf", start=START + 5 * HOUR, more=sensors
    ) as rig:
        for _ in range(3):
            await rig.cycle(HOUR / 2)
        await minutes(rig, 5)
        rig.plant.trouble("burst", "C", 7)
        network = rig.plant.simulation
        assert network.pressure_at_m("C") < 14.5
        assert min(map(network.pressure_at_m, "BDG")) > 15
        await minutes(rig, 4)
        assert network.pressure_at_m("C") > 15
        assert "A fault left C about" in rig.controller.field.guard[0].message


def setpoint_m(rig):
    return rig.plant.simulation.setpoint_in_force_m("V1")


@asynchronous
async def test_the_guard_climbs_one_largest_move_at_a_time(tmp_path):
    async with guarded(tmp_path, SHORT, "pcv.0.max_move_m=25") as rig:
        await rig.cycle()
        await rig.restart("pcv.0.max_move_m=4")
        await rig.cycle()
        course = [setpoint_m(rig)]
        rig.plant.lies["logger.C.pressure"] = Reading(-40.0)
        for _ in range(9):
            await minutes(rig, 1)
            course.append(setpoint_m(rig))
    assert (np.diff(course).max(), course[-1]) == (pytest.approx(4), 55)


@pytest.mark.parametrize(
    ("setting", "has_lock", "expected"),
    [
        (SHORT, True, (True, 53)),
        (SHORT, False, (False, 50)),
        ("control.mode=advisory", True, (False, 50)),
        ("pcv.0.max_setpoint_m=45", True, (False, 50)),  # which would lower it
    ],
)
@asynchronous
async def test_with_no_plan_the_guard_takes_control_if_it_may_and_that_helps(
    tmp_path, setting, has_lock, expected
):
    async with guarded(tmp_path, setting) as rig:
        rig.has_lock = has_lock
        rig.plant.lies["logger.C.pressure"] = Reading(13.0)
        await minutes(rig, 1)
        assert (rig.plc.remote, setpoint_m(rig)) == expected
        assert expected[0] or set(rig.plant.written) <= {"alarm"}


@asynchronous
async def test_no_plan_takes_over_lower_than_the_plc_while_a_customer_is_short(tmp_path):
    async with guarded(tmp_path, SHORT, "pcv.0.max_setpoint_m=45") as rig:
        rig.plant.lies["logger.C.pressure"] = Reading(13.0)
        run = await rig.cycle()
    assert (run.outcome, rig.plc.remote) == ("failed", False)
    assert "V1 would be lowered" in run.summary


@asynchronous
async def test_the_guard_sends_nothing_that_breaks_a_valves_largest_move(tmp_path):
    async with guarded(tmp_path, SHORT, "pcv.0.max_move_m=4") as rig:
        rig.plant.lies["pcv.V1.in_force"] = Reading(None, "BadSensorFailure")
        rig.plant.lies["logger.C.pressure"] = Reading(13.0)
        await minutes(rig, 1)
    assert "plan.commit" not in rig.plant.written
    assert "setpoint in force at valve V1 is unknown" in rig.controller.alarms[-1].message


@asynchronous
async def test_a_plan_never_runs_out_under_a_hold(tmp_path):
    async with guarded(tmp_path, SHORT) as rig:
        await rig.cycle()
        rig.plant.lies["logger.C.pressure"] = Reading(-40.0)
        for _ in range(8):
            rig.clock.advance(HOUR / 2)
            await rig.controller.tick()
            assert (rig.plc.remote, rig.controller.writer.loss) == (True, None)


@asynchronous
async def test_while_the_plant_cannot_be_read_no_floor_comes_down_and_nothing_is_handed_back(
    tmp_path,
):
    async with guarded(tmp_path, SHORT) as rig:
        await rig.cycle()
        rig.plant.lies["logger.C.pressure"] = Reading(10.0)
        await minutes(rig, 1)
        rig.plant.lies["logger.C.pressure"] = Reading(25.0, time=rig.clock.now())
        await minutes(rig, 1)
        holds = rig.controller.guard.holds
        with patch.object(rig.plant, "read", side_effect=PlantError("It is down.")):
            assert await rig.controller.guard.keep_control()
            for _ in range(4):
                rig.clock.advance(HOUR)
                await rig.controller.tick()
        assert rig.controller.guard.holds == holds


@asynchronous
async def test_a_plan_keeps_what_the_last_one_gave_while_a_customer_is_short(tmp_path):
    """The guard has had no look since the higher plan, so its floors do not yet know of it."""
    asked = {}

    def amend(conditions):
        return replace(conditions, setpoint_floor_m=dict(asked))

    async with guarded(tmp_path, SHORT, amend=amend) as rig:
        lower = (await rig.cycle()).in_force
        rig.plant.lies["logger.C.pressure"] = Reading(14.0)
        await minutes(rig, 1)
        asked["V1"] = (54.0,) * 3
        run = await rig.controller.cycle()
        state = replace(run.conditions, setpoint_in_force_m={})
        assert rig.controller.guard.protect(lower, state).pressure_m["V1"] == asked["V1"]
        falling = replace(lower, pressure_m=dict.fromkeys(lower.pressure_m, (58.0, 54.0, 54.0)))
        assert rig.controller.guard.protect(falling, state).pressure_m["V1"] == (58,) * 3
        for link in ("V1", "S2"):  # over the floors, and under that plan
            rig.plant.lies[f"pcv.{link}.fallback"] = Reading(50.0)
        assert await rig.controller.guard.keep_control()


@asynchronous
async def test_word_of_a_low_logger_brings_the_next_look_forward(tmp_path):
    async with guarded(tmp_path, SHORT) as rig:
        await rig.cycle()
        rig.plant.lies |= (low := {"logger.C.pressure": Reading(13.0)})
        assert not rig.controller.hear(low)  # It has only just looked.
        rig.clock.advance(MINUTE / 6)
        assert not rig.controller.hear({"logger.C.pressure": Reading(16.0)})
        assert await rig.controller.tick() is None
        assert rig.controller.hear(low)
        assert await rig.controller.tick() == "guard"
