from dataclasses import replace
from datetime import timedelta

import pytest

from mpcd.daemon.readings import IntervalRecorder
from mpcd.records.field import FieldState, SensorState, ValveState
from tests.support.samples import START

LOGGER = "logger.C.pressure"


def at(minutes):
    return START + timedelta(minutes=minutes)


def state(minute, pressure_m, holder="plan", flush_l_s=0.0):
    reading = SensorState(LOGGER, at(minute), pressure_m, predicted=17.0, margin=1.5, minimum=15.0)
    valves = (ValveState("pcv", "V1", 30, 30, holder), ValveState("afv", "G", flush_l_s, 0, "plan"))
    return FieldState(at(minute), (reading,), valves)


def test_time_is_split_at_the_quarter_and_each_reading_counts_once():
    recorder, done = IntervalRecorder("village"), []
    not_yet_predicted = SensorState(LOGGER, at(5), 18.0, minimum=15.0)
    for minute, seen, in_control in (
        (5, replace(state(5, 18.0, flush_l_s=2.0), sensors=(not_yet_predicted,)), True),
        (7, state(5, 18.0, flush_l_s=2.0), True),
        (10, state(10, 13.0, "guard"), True),
        (20, state(20, 16.0), False),
        (24, state(20, 16.0), False),
    ):
        done += recorder.update(seen, in_control, at(minute))
    first, second = *done, *recorder.finish()
    assert (first.start, first.seconds, first.guard_s, first.flushed_m3) == (at(5), 600, 300, 0.6)
    assert (second.start, second.seconds, second.in_control_s) == (at(15), 540, 300)
    logger = first.sensors[LOGGER]
    assert (logger.compared, logger.covered, logger.lowest) == (2, 1, 13.0)
    assert logger.measured == 15.5
    assert (logger.bias, logger.mean_error) == pytest.approx((-1.5, 2.5))
    assert logger.under_s == second.sensors[LOGGER].under_s == 300


def test_a_stale_reading_and_a_step_of_the_clock_count_for_nothing():
    recorder = IntervalRecorder("village")
    recorder.update(state(0, 13.0), True, at(0))
    done = recorder.update(state(0, 13.0), True, at(90))
    done += recorder.update(state(0, 13.0), True, at(900))
    assert sum(one.seconds for one in done) == 90 * 60
    assert sum(one.sensors[LOGGER].under_s for one in done if one.sensors) == 3600
