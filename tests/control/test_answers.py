"""What the controller does with works that are announced, and with an operator's answers."""

from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta

import pytest

from mpcd.control.read.observation import observed_moment, with_ended_works, with_readings
from mpcd.control.read.overrides import not_from_works, with_override
from mpcd.daemon.overrides import OverrideKeeper
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.records.plan import Violation
from tests.support.hillside import MONDAY, hillside, hillside_bench, run_for
from tests.support.kit import asynchronous
from tests.support.samples import sample_override

HOUR = timedelta(hours=1)
SHORT = "horizon.steps=6"
NOON = MONDAY + 12 * HOUR


def answer(kind, element, first_hour, last_hour, **more):
    start, end = MONDAY + first_hour * HOUR, MONDAY + last_hour * HOUR
    return sample_override(kind, element, None, start=start, end=end, **more)


@asynccontextmanager
async def told(folder, *answers, hour):
    keeper = OverrideKeeper(folder / "overrides.json")
    keeper.take(answers, MONDAY)

    def amend(conditions):
        return keeper.amend(bench.model, conditions, bench.clock.now())

    def out_of_service():
        return keeper.out_of_service(bench.clock.now())

    options = {"hour": hour, "amend": amend, "out_of_service": out_of_service}
    async with hillside_bench(folder, **options) as bench:
        await bench.cycle()
        yield bench


def applied(*answers, now=NOON):
    model = hillside(SHORT)
    conditions = modelled_conditions(model, NOON)
    for one in answers:
        conditions = with_override(model, conditions, one, now)
    return model, conditions


def observed(model, basis, hour, readings):
    known = {"settings": {}, "errors": {}, "levels": {}, "equipment": {}}
    seen = observed_moment(model, basis, MONDAY + hour * HOUR, remote=True, **known)
    return with_readings(model, basis, seen, readings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("works", "trouble"),
    [
        (answer("draw", "F", 12.5, 13.5, flow_l_s=8), ("burst", "F", 8)),
        (answer("shut", "BE", 12.5, 13.5), ("closed_link", "BE")),
        (answer("shut", "DOWN", 12.5, 13.5), ("closed_link", "DOWN")),
    ],
    ids=["a draw", "a shut main", "a shut only supply"],
)
@asynchronous
async def test_announced_works_leave_nobody_else_short_and_raise_no_alarm(tmp_path, works, trouble):
    async with told(tmp_path, works, hour=12) as bench:
        bench.plant.trouble(*trouble, after_hours=0.5, hours=1)
        valley = [bench.model.junction_index[name] for name in "BCDEF"]
        for _ in range(11):
            _, alarms = await run_for(bench, 10, every=10)
            assert alarms == set()
            assert bench.plant.simulation.pressure_m[valley].min() > 14.9
        assert bench.controller.guard.acts == ()


@asynchronous
async def test_a_sensor_out_of_service_raises_no_alarm_and_the_others_still_guard(tmp_path):
    away = [answer("out-of-service", "logger.D.pressure", 12, 18)]
    away.append(replace(away[0], id="meter", element="meter.TRUNK.flow"))
    async with told(tmp_path, *away, hour=12) as bench:
        bench.plant.trouble("logger_offset", "D", -14)
        bench.plant.trouble("tag_bad", "meter.TRUNK.flow")
        runs, alarms = await run_for(bench, 60, every=15)
        assert (alarms, runs[-1].outcome, bench.controller.guard.acts) == (set(), "ok", ())
        assert {*runs[-1].conditions.past[-1].pressure_m} == {"F", "H1"}
        bench.plant.trouble("burst", "F", 12)
        await bench.cycle(HOUR / 12)
        assert bench.controller.guard.acts[0].logger == "F"


def test_answers_reach_the_conditions_only_while_they_are_in_force():
    answers = (
        answer("not-a-burst", "valley", 11, 15),
        answer("repaired", "hill", 12, 13),
        answer("out-of-service", "logger.D.pressure", 13, 15),
        answer("out-of-service", "logger.GONE.pressure", 11, 15),
    )
    conditions = applied(*answers)[1]
    assert (conditions.not_a_burst, conditions.repaired) == (
        {"valley": NOON - HOUR},
        {"hill": NOON},
    )
    assert conditions.sensors_out_of_service == ()
    later = applied(*answers, now=NOON + HOUR)[1]
    assert (later.repaired, later.sensors_out_of_service) == ({}, ("logger.D.pressure",))


def test_draws_add_up_and_are_planned_for_from_a_quarter_of_an_hour_before():
    draws = answer("draw", "F", 14, 15, flow_l_s=8), answer("draw", "F", 14.5, 16, flow_l_s=2)
    assert applied(*draws)[1].draw_l_s == {"F": (0, 8, 10, 2, 0, 0)}


def test_customers_whom_works_cut_off_are_planned_for_in_any_step_that_they_have_water():
    shut = applied(answer("shut", "DOWN", 12.5, 15.5), answer("shut", "BE", 12.5, 15.5))[1]
    assert [int(step) for step in shut.links_shut["DOWN"]] == [0, 1, 1, 0, 0, 0]
    assert [int(step) for step in shut.links_shut["BE"]] == [1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(("real", "taken"), [(0, 0), (5, 5), (8, 8), (14, 8), (-3, 0)])
def test_an_announced_draw_counts_as_far_as_the_meters_show_it(real, taken):
    model, basis = applied(answer("draw", "F", 12, 14, flow_l_s=8))
    flows = {"TRUNK": 18 * 1.15 + real - 5, "WELL": 7, "GATE": 2, "BOOSTER": 4}
    readings = {f"meter.{link}.flow": flow for link, flow in flows.items()}
    readings |= {"logger.F.pressure": 20.0, "logger.H1.pressure": 25.0}
    seen = observed(model, basis, 12.5, readings)
    assert seen.draw_l_s == {"F": pytest.approx(taken, abs=0.01)}
    assert seen.pressure_m == {"H1": 25}
    del readings["meter.WELL.flow"]
    unmetered = observed(model, basis, 12.5, readings)
    assert (unmetered.draw_l_s, unmetered.flow_l_s) == ({"F": 8}, {})


def test_readings_that_works_may_or_may_not_have_reached_are_left_out():
    model, basis = applied(answer("shut", "DOWN", 13, 14))
    readings = {"logger.D.pressure": 20.0, "logger.H1.pressure": 0.0}
    seen = [observed(model, basis, hour, readings) for hour in (12.5, 12.9, 13.5, 14.1, 14.5)]
    assert [len(one.pressure_m) for one in seen] == [2, 0, 1, 0, 2]
    assert [len(one.links_shut) for one in seen] == [0, 0, 1, 0, 0]


def test_a_late_reading_from_works_that_were_cancelled_is_still_compared_with_them():
    model, before = applied(answer("draw", "F", 12, 16, flow_l_s=8))
    basis = with_ended_works(applied()[1], before, NOON + HOUR)
    assert [observed(model, basis, hour, {}).draw_l_s for hour in (12.9, 13.1)] == [{"F": 8}, {}]
    assert with_ended_works(applied()[1], basis, NOON + 2 * HOUR).works == ()


def test_works_excuse_their_own_speeds_and_ranges_but_never_a_short_customer():
    speed, later_speed, spread, short = breaches = [
        Violation("max_velocity_m_s", "EF", NOON + HOUR, 0.3),
        Violation("max_velocity_m_s", "BC", NOON + 5 * HOUR, 0.3),
        Violation("max_range_m", "A", NOON + 5 * HOUR, 4),
        Violation("min_pressure_m", "F", NOON + HOUR, 2),
    ]
    assert not_from_works(*applied(), breaches) == [speed, later_speed, spread, short]
    with_a_draw = applied(answer("draw", "F", 13, 14, flow_l_s=8))
    assert not_from_works(*with_a_draw, breaches) == [later_speed, short]
