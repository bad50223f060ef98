"""The guard: its rules for any readings, and its acts on a simulated plant."""

import asyncio
import threading
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.control.guard.floors import floor_m, protected
from mpcd.control.guard.loggers import recorded
from mpcd.control.guard.rules import GuardView, decided
from mpcd.control.guard.setup import guard_setup
from mpcd.control.ports import Reading
from mpcd.planning.check import valve_faults
from mpcd.records.conditions import Conditions
from mpcd.records.run import Input
from mpcd.records.schedule import Schedule
from tests.support.rig import HOUR, START, asynchronous, bench, codes, until
from tests.support.sites import village

MINUTE = timedelta(minutes=1)
LOGGERS = '[[logger]]\njunction = "C"\n[[logger]]\njunction = "G"\n'
BOUNDED = village(
    'logger=[{junction="C"},{junction="G"}]',
    *(f"pcv.{k}.{key}" for k in (0, 1) for key in ("max_move_m=4", "max_setpoint_m=44")),
    "pcv.0.resolution_m=0.5",
)
SETUP = guard_setup(BOUNDED)


def guarded(folder, *settings, start=START + 5 * HOUR):
    settings = ("limits.max_range_m=inf", "feedback.enabled=false", *settings)
    return bench(folder, *settings, start=start, more=LOGGERS)


async def minutes(rig, count):
    triggers = []
    for _ in range(count):
        rig.clock.advance(MINUTE)
        triggers.append(await rig.controller.tick())
    return triggers


def actions(rig):
    return [act.action for act in rig.controller.field.guard]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    moves=st.lists(st.integers(-4, 4), min_size=48, max_size=48),
    disabled=st.sampled_from([(), ("V1",), ("S2",)]),
    looks=st.lists(
        st.tuples(
            st.integers(1, 50),
            *[st.none() | st.floats(-1e6, 1e6) | st.floats(10, 18)] * 2,
        ),
        max_size=12,
    ),
)
def test_whatever_the_readings_the_guard_lowers_nothing_and_keeps_bounds_and_moves(
    moves, disabled, looks
):
    series = np.clip(28.0 + np.cumsum(np.reshape(moves, (2, 24)), axis=1), 10, 44).tolist()
    setpoints = {
        link: (values[0],) * 24 if link in disabled else tuple(values)
        for link, values in zip(("V1", "S2"), series, strict=True)
    }
    flows = tuple(4.0 * (k in (2, 3)) for k in range(24))
    schedule, hold, loggers, now = (
        Schedule(START, 3600, 24, setpoints, {"G": flows}),
        None,
        {},
        START,
    )
    for wait, *values in looks:
        now += wait * MINUTE
        for name, value in zip("CG", values, strict=True):
            found = Input(name, None if value is None else (value,), "Good", now)
            if record := recorded(loggers.get(name), found, 15, now):
                loggers[name] = record
        before = schedule.rest(schedule.step_at(now))
        in_force = {link: values[0] for link, values in before.pressure_m.items()}
        hold = decided(SETUP, hold, GuardView(now, loggers, before, in_force))
        assert hold or not any(logger.is_low for logger in loggers.values())
        if hold and hold.acted == now:
            state = Conditions(before.start, setpoint_in_force_m=in_force, disabled_pcvs=disabled)
            schedule = protected(before, SETUP.valves, state, hold, stop_flushing=True)
            assert valve_faults(BOUNDED.site, state, schedule) == []
            assert not any(schedule.flow_l_s["G"])
            for link, old in before.pressure_m.items():
                assert (np.array(schedule.pressure_m[link]) >= old).all()
            # Nor does it lower a later plan that lies above its floors.
            higher = replace(schedule, pressure_m=dict.fromkeys(in_force, (44.0,) * schedule.steps))
            assert protected(higher, SETUP.valves, state, hold, stop_flushing=True) == higher


def test_a_logger_is_fed_only_by_the_valves_that_water_can_reach_it_from():
    model = village('logger=[{junction="C"},{junction="IN1"}]')
    feeders = guard_setup(model).feeders
    assert (feeders["C"], feeders["IN1"]) == (("V1", "S2"), ())


@pytest.mark.parametrize(
    ("readings", "acts"),
    [((14.95, 14.95), False), ((14.7, 15), False), ((14.7, 14.7), True), ((14,), True)],
)
def test_one_clearly_low_reading_or_two_slightly_low_ones_are_acted_on(readings, acts):
    record = None
    for k, value in enumerate(readings):
        record = recorded(
            record, Input("C", (value,), "Good", START + k * MINUTE), 15, START + HOUR
        )
    assert record.is_low == acts


def test_a_reading_under_its_plausible_range_still_counts():
    found = Input("C", (-40.0,), "Good", START, "reads -40, outside -10 to 200 m", "nothing")
    assert recorded(None, found, 15, START).is_low
    assert recorded(None, replace(found, problem="is stale: 90 minutes old"), 15, START) is None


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
            rig.plant.trouble("burst", "C", 9)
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
        await rig.cycle()
        rig.plant.lies["logger.G.pressure"] = Reading(0.0)
        await minutes(rig, 12)
        assert actions(rig) == ["raise", "hand_back"]
        assert not rig.plc.remote
        messages = {alarm.code: alarm.message for alarm in rig.controller.alarms}
        assert "logger at G" in messages["low_pressure"]
        assert "may be faulty" in messages["guard_active"]

        run = await rig.controller.cycle("guard")
        assert rig.plc.remote
        assert min(run.in_force.pressure_m["V1"]) == 50
        assert {valve.holder for valve in rig.controller.field.valves if valve.id == "V1"} == {
            "guard"
        }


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
        hold, released = rig.controller.guard.hold, []
        for _ in range(14):
            rig.clock.advance(31 * MINUTE)
            await rig.controller.tick()
            now = rig.controller.guard.hold
            released.append(floor_m(hold, "V1", START) - floor_m(now, "V1", START) if now else None)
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
