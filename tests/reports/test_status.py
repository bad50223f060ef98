from dataclasses import replace
from datetime import timedelta

import pytest

from mpcd.records.field import FieldState, ValveState
from mpcd.reports.explain import explain
from mpcd.reports.operation.valves import valve_lines
from mpcd.reports.status import status_of
from tests.support.samples import HOUR, SNAPSHOT, START, sample_beat, sample_run, site_at


@pytest.fixture
def site(tmp_path):
    return site_at(tmp_path / "runs.sqlite")


@pytest.fixture
def judge(log, reader):
    def judge(runs, beat, age_s=0):
        log.save_snapshot(SNAPSHOT)
        for run in runs:
            log.save(run)
        log.save_beat(beat)
        return status_of(reader, "village", beat.wall_time + timedelta(seconds=age_s))

    return judge


def test_a_healthy_site_says_what_its_valves_do_next_and_why(judge):
    status = judge([sample_run(0), sample_run(1, outcome="running")], sample_beat())
    pcv, afv = status.valves
    assert (status.state, status.ready, status.timezone) == ("in_control", True, "Europe/London")
    assert (pcv.now, pcv.next, pcv.next_time) == (30.5, 0.1 + 0.2, START + HOUR)
    assert pcv.reason == "held by the minimum pressure at junction C"
    assert (afv.now, afv.next, afv.reason) == (0, 2.5, "shut")


@pytest.mark.parametrize(
    ("beat", "age_s", "state", "problem"),
    [
        ({"mode": "shadow", "in_control": False}, 0, "shadow", None),
        ({"mode": "advisory", "in_control": False}, 0, "advisory", None),
        ({}, 80, "in_control", None),
        ({"in_control": False}, 0, "not_in_control", "No plan is in force"),
        ({"next_run": None}, 5, "stopped", "stopped 5 s ago"),
        ({}, 600, "silent", "last heard from 10 min ago"),
        ({}, -600, "silent", "clock is 10 min ahead"),
        ({"time": START + 2.5 * HOUR}, 0, "in_control", "stale"),
        ({"time": START + 3 * HOUR}, 0, "in_control", "No plan is in force"),
    ],
)
def test_state_and_readiness_follow_the_beat(judge, beat, age_s, state, problem):
    status = judge([sample_run()], sample_beat(**beat), age_s)
    assert (status.state, status.ready) == (state, problem is None)
    assert problem is None or problem in " ".join(status.problems)


def test_a_valve_off_its_plan_is_marked_once_it_has_had_time_to_move(judge):
    field = FieldState(START, valves=(ValveState("pcv", "V1", 28.0, 30.5, "plan"),))
    beats = [sample_beat(time=START + timedelta(minutes=m), field=field) for m in (1, 10)]
    assert [valve_lines(judge([sample_run()], beat))[0].differs for beat in beats] == [False, True]


def test_a_fast_clock_runs_on_between_beats_as_far_as_the_next_run(judge):
    status = judge([sample_run()], sample_beat(speed=1800.0), age_s=2)
    assert status.time == START + HOUR
    assert judge([], sample_beat(speed=1800.0), age_s=1).time == START + timedelta(minutes=40)
    assert (status.ready, status.valves[0].reason) == (True, "set for self-cleaning")


def test_a_carried_plan_is_not_ready_and_keeps_the_reasons_of_the_run_that_made_it(judge):
    first = sample_run(0)
    carried = sample_run(2, outcome="carried", plan=None, in_force=first.in_force.rest(2))
    status = judge([first, carried], sample_beat(2))
    assert (status.state, status.ready, status.plan_run.id) == ("in_control", False, first.id)
    assert status.valves[0].reason == "held by the pressure range at junction C"
    assert status.valves[0].next is None


def test_a_change_is_measured_at_the_same_time_against_the_last_plan_taken(log, reader):
    for run in (sample_run(0), sample_run(1, outcome="failed"), sample_run(2)):
        log.save(run)
    explanation = explain(reader, sample_run(2))
    change = explanation.changes[0]
    assert explanation.previous == sample_run(0).id
    assert (change.id, change.time, change.before, change.after) == (
        "V1",
        START + 2 * HOUR,
        28,
        32.5,
    )


def test_the_next_change_skips_what_no_operator_would_notice(judge):
    schedule = replace(sample_run().in_force, pressure_m={"V1": (15.1, 15.09, 15.2)})
    pcv, _ = judge([sample_run(in_force=schedule)], sample_beat()).valves
    assert (pcv.next, pcv.next_time) == (15.2, START + 2 * HOUR)
