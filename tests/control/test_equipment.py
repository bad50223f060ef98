"""The controller, when others move pumps and valves."""

from datetime import timedelta

import pytest

from mpcd.control.clock import ManualClock
from mpcd.control.ports import Reading
from mpcd.control.read.equipment.watch import EquipmentWatch
from mpcd.records.conditions import Conditions
from mpcd.records.equipment import EquipmentState
from mpcd.simulation.local import LocalPlant
from tests.support.hillside import MONDAY, hillside, hillside_bench, run_for
from tests.support.kit import asynchronous

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
ABSENT = Reading(None, "BadNodeIdUnknown")
TAGS = ("pump.WELL.running", "pump.WELL.speed", "valve.GATE.open", "valve.GATE.setting")
FALLING = [(0, level) for level in (4.0, 3.6, 3.3, 3.0, 3.0)]  # an idle booster, and its tank


def lowest_m(bench):
    return bench.plant.simulation.pressure_m[bench.model.draws_water].min()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "link", "absent"),
    [("pump_trip", "WELL", ()), ("closed_link", "GATE", TAGS)],
    ids=["a pump, by its tags", "a valve, by its meter"],
)
@asynchronous
async def test_a_surprise_is_planned_for_at_once_and_has_one_alarm(tmp_path, absent, trouble, link):
    async with hillside_bench(tmp_path) as bench:
        bench.plant.lies = dict.fromkeys(absent, ABSENT)
        assert (await bench.cycle()).outcome == "ok"
        assert (await run_for(bench, 75))[1] == set()
        bench.plant.trouble(trouble, link, hours=0.9)
        runs, alarms = await run_for(bench, 1, every=1)
        assert [(run.trigger, run.outcome) for run in runs] in (
            [("equipment", "ok")],
            [("guard", "ok")],
        )
        assert not runs[0].conditions.equipment_held[link][1].is_open
        assert lowest_m(bench) >= 15
        assert ("equipment_unexpected", link) not in alarms
        bench.clock.advance(4 * MINUTE)
        alarms = (await run_for(bench, 30))[1] - {("guard_active", "D")}
        assert alarms == {("equipment_unexpected", link)}

        await bench.restart()
        await bench.cycle()
        assert ("equipment_unexpected", link) in (await run_for(bench, 5))[1]
        runs, _ = await run_for(bench, 20)
        assert runs[-1].conditions.equipment_held[link][1].is_open
        assert bench.controller.alarms == ()


@pytest.mark.slow
@asynchronous
async def test_a_pump_that_its_level_control_stops_is_no_surprise(tmp_path):
    async with hillside_bench(tmp_path, "simulation.realistic=true", hour=1, level=4.05) as bench:
        assert (await bench.cycle()).conditions.equipment["BOOSTER"].is_open
        runs, alarms = await run_for(bench, 100)
        assert not runs[-1].conditions.equipment["BOOSTER"].is_open
        assert alarms == set()


@pytest.mark.slow
@pytest.mark.parametrize("trips", [False, True])
@asynchronous
async def test_a_plan_made_before_its_step_is_dropped_if_a_pump_trips_first(tmp_path, trips):
    async with hillside_bench(tmp_path, "horizon.steps=4", "feedback.enabled=false") as bench:
        await bench.cycle()
        bench.clock.advance(55 * MINUTE)
        await bench.controller.prepare(MONDAY + 7 * HOUR)
        if trips:
            bench.plant.trouble("pump_trip", "BOOSTER")
        run = await bench.cycle(5 * MINUTE)
        assert ("early" in run.seconds, run.conditions.link_open["BOOSTER"]) == (not trips,) * 2


@asynchronous
async def test_a_tag_that_the_site_names_or_the_plant_once_had_is_missed(tmp_path):
    async with hillside_bench(tmp_path, 'tags={"pump.WELL.speed"="s=Speed"}') as bench:
        bench.plant.lies = dict.fromkeys(TAGS[1:], ABSENT)
        run = await bench.cycle()
        assert [one.tag for one in run.inputs if one.problem] == ["pump.WELL.speed"]
        bench.plant.lies = dict.fromkeys(TAGS, ABSENT)
        run = await bench.cycle(MINUTE)
        assert [one.tag for one in run.inputs if one.problem] == list(TAGS[:2])
        assert run.conditions.equipment["WELL"].is_open


def look(watch, time, **values):
    names = {
        "booster": "pump.BOOSTER.running",
        "well": "pump.WELL.running",
        "level": "tank.TOWER.level",
        "gate": "meter.GATE.flow",
    }
    watch.note({names[name]: (time, value) for name, value in values.items()}, time)
    return [alarm.message for alarm in watch.alarms(time)]


@pytest.mark.parametrize(("level", "is_a_trip"), [(3.0, True), (1.5, True), (4.1, False)])
def test_a_stop_far_from_the_switching_level_is_a_trip(level, is_a_trip):
    watch = EquipmentWatch(hillside())
    look(watch, MONDAY, booster=1, level=level)
    assert look(watch, MONDAY + 5 * MINUTE, booster=0, level=level) == []
    now = MONDAY + 15 * MINUTE
    message = "Pump BOOSTER is stopped, but by the model's controls it would be running."
    assert look(watch, now, booster=0, level=level) == [message] * is_a_trip
    conditions = watch.inform(Conditions(MONDAY), now)
    assert conditions.link_open == {"BOOSTER": False}
    assert conditions.equipment_held.get("BOOSTER", ()) == (EquipmentState(False),) * 4 * is_a_trip


@pytest.mark.parametrize(
    ("gap", "level_between", "is_a_surprise"),
    [(15 * MINUTE, 3.0, True), (4 * HOUR, 3.0, False), (4 * HOUR, 4.6, True)],
    ids=["no gap", "a gap", "a gap, and then a full tank"],
)
def test_an_idle_pump_may_have_been_called_for_during_a_gap(gap, level_between, is_a_surprise):
    watch = EquipmentWatch(hillside())
    for k, level in enumerate([4.6, 4.6, 4.6, 4.0, 3.6, 3.3, 3.0], -6):  # a full tank stopped it
        look(watch, MONDAY + k * 15 * MINUTE, booster=0, level=level)
    looks = [(0, 3.0)] + [(0, level_between)] * 4 + FALLING + [(1, 3.0)] * 2
    for k, (booster, level) in enumerate(looks):
        alarms = look(watch, MONDAY + gap + k * 15 * MINUTE, booster=booster, level=level)
    assert bool(alarms) == is_a_surprise


def test_a_pump_that_was_idle_at_the_first_look_may_have_been_called_for():
    watch = EquipmentWatch(hillside())
    for k, booster in enumerate([0, 0, 0, 1, 1, 1]):
        assert not look(watch, MONDAY + k * 15 * MINUTE, booster=booster, level=3.0)


@pytest.mark.parametrize(("top_level", "is_a_surprise"), [(4.1, False), (4.6, True)])
def test_a_pump_that_stopped_short_of_its_switching_level_may_resume(top_level, is_a_surprise):
    watch = EquipmentWatch(hillside())
    looks = [(1, top_level)] + [(0, top_level)] * 4 + FALLING + [(1, 3.0)] * 2
    for k, (booster, level) in enumerate(looks):
        alarms = look(watch, MONDAY + k * 15 * MINUTE, booster=booster, level=level)
    assert bool(alarms) == is_a_surprise


def test_a_pump_that_trips_twice_is_named_twice_and_not_expected_to_trip_next_day():
    watch, alarmed = EquipmentWatch(hillside()), []
    for quarter in range(4 * 96):
        hour = quarter / 4
        if look(watch, MONDAY + hour * HOUR, well=not (7 <= hour < 9 or 12 <= hour < 13)):
            alarmed.append(int(hour))
    assert set(alarmed) == {7, 8, 12}
    conditions = watch.inform(Conditions(MONDAY + 96 * HOUR), MONDAY + 96 * HOUR)
    assert all(state.is_open for state in conditions.equipment_held["WELL"])


@pytest.mark.parametrize("days", [0.1, 9])
def test_a_pump_that_is_first_seen_stopped_may_start(days):
    watch, back = EquipmentWatch(hillside()), round(days * 96)
    looks = (look(watch, MONDAY + k * 15 * MINUTE, well=k >= back) for k in range(back + 200))
    assert not any(looks)


def test_saved_logs_that_come_late_add_their_days_and_end_no_surprise():
    old, new = EquipmentWatch(hillside()), EquipmentWatch(hillside())
    for quarter in range(8):
        look(
            old if quarter < 4 else new,
            MONDAY + quarter * 15 * MINUTE,
            booster=quarter < 6,
            level=3,
        )
    new.restore(old.logs)
    assert new.logs["BOOSTER"].changes[0][0] == MONDAY
    assert look(new, MONDAY + 2 * HOUR, booster=0, level=3)


def test_a_valve_is_expected_to_do_what_it_did_on_recent_days():
    watch, alarmed = EquipmentWatch(hillside()), set()
    for quarter in range(3 * 96):
        late = 0.25 * (quarter // 96)
        flow = 4.0 if 6 + late <= quarter / 4 % 24 < 20 else -2.0
        if look(watch, MONDAY + quarter * 15 * MINUTE, gate=flow):
            alarmed.add(quarter // 96)
    assert alarmed == {0}
    now = MONDAY + 72 * HOUR
    course = watch.inform(Conditions(now), now).equipment_held["GATE"]
    assert [state.flow_l_s for state in course] == [-2] * 6 + [4] * 14 + [-2] * 4

    look(watch, now, gate=4.0)
    assert look(watch, now + 15 * MINUTE, gate=4.0) == [
        "Valve GATE is passing 4.0 L/s, but it is usually passing 2.0 L/s backwards."
    ]
    course = watch.inform(Conditions(now), now + 15 * MINUTE).equipment_held["GATE"]
    assert [state.flow_l_s for state in course[:7]] == [4] * 4 + [-2] * 2 + [4]


def test_a_late_reading_is_compared_with_the_state_of_its_own_time():
    watch = EquipmentWatch(hillside("meter=[]"))
    for minute in range(20):
        look(watch, MONDAY + minute * MINUTE, well=minute < 12, level=3 + minute / 100)
    assert watch.states_at(MONDAY + 5 * MINUTE)["WELL"].is_open
    assert watch.levels_at(MONDAY + 5 * MINUTE) == {"TOWER": 3.05}
    assert not watch.states_at(MONDAY + 12 * MINUTE)["WELL"].is_open
    doubtful = [k for k in range(20) if watch.may_have_switched(MONDAY + k * MINUTE)]
    assert doubtful == [7, 8, 9, 10, 11]


@asynchronous
async def test_the_simulated_pumps_and_tanks_move_within_a_step():
    clock, names = ManualClock(MONDAY), ["pump.BOOSTER.running", "tank.TOWER.level"]
    plant = LocalPlant(hillside(controls="LINK BOOSTER CLOSED AT CLOCKTIME 12:20 AM"), clock)
    seen = []
    for _ in range(3):
        clock.advance(15 * MINUTE)
        seen.append([found.value for found in (await plant.read(names)).values()])
    running, levels = zip(*seen, strict=True)
    assert running == (True, False, False)
    assert 3.0 < levels[2] < levels[1]
