"""A late reading is compared with the valves as they were when it was taken."""

from datetime import timedelta

import pytest

from mpcd.control.read.valve_history import ValveHistory, ValveLook
from mpcd.records.actuators import actuators
from tests.support.rig import HOUR, START
from tests.support.sites import village

VALVE = actuators(village().site)[0]


def at(minutes):
    return START + timedelta(minutes=minutes)


@pytest.mark.parametrize(
    ("looks", "read_at", "setting", "error"),
    [
        # Each look is its minute, its stamp's minute and the setting.
        ([(10, 10, 30), (11, 11, 30), (25, 25, 36)], 10.5, 30, 0),
        ([(10, 0, 30), (20, 0, 30), (21, 20.5, 36)], 15, 30, 0),
        ([(10, 0, 30), (20, 0, 30), (21, 20.5, 36)], 21, 36, 3),
        ([(10, 0, 30), (21, 20.5, 36), (40, 20.5, 36)], 35, 36, 0),
        ([(14, 10, 30), (15.5, 10, 30), (16.5, 15, 36)], 15, 36, 3),
        ([(-5, -5, 30), (20, 20, 36)], 15, 36, 0),
    ],
)
def test_the_setting_at_a_readings_time(looks, read_at, setting, error):
    history = ValveHistory()
    for minute, stamp, value in looks:
        history.add(ValveLook(at(minute), True, {VALVE: value}, {}, {VALVE: at(stamp)}))
    found = history.at(at(read_at), START)
    assert (found.settings[VALVE], found.errors.get(VALVE, 0)) == (setting, error)


@pytest.mark.parametrize(("read_at", "error"), [(-2, 0), (0, 2), (5, 2), (10, 0)])
def test_a_new_setting_is_allowed_for_while_the_valves_tag_may_lag(read_at, error):
    history = ValveHistory()
    for minute in range(-3, 12):
        sent = {VALVE: 38 if minute < 0 else 34}
        history.add(ValveLook(at(minute + 0.1), True, {VALVE: 38}, {}, {VALVE: at(-5)}, sent))
    found = history.at(at(read_at), START - HOUR * (read_at < 0))
    assert (found.settings[VALVE], found.errors.get(VALVE, 0)) == (38, error)


def test_a_reading_from_somewhere_in_a_large_move_has_no_valves():
    history = ValveHistory()
    for minute, value in ((10, 44), (15, 27)):
        history.add(ValveLook(at(minute), True, {VALVE: value}, {}, {}, {VALVE: value}))
    assert history.at(at(12.5), START) is None
    assert history.at(at(18), START).settings == {VALVE: 27}


def test_a_reading_from_before_anyone_watched_has_no_valves():
    history = ValveHistory()
    history.add(ValveLook(at(30), True, {VALVE: 30}, {}, {}))
    assert history.at(at(10), START) is None
