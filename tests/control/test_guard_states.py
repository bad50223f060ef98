"""The guard's state machine, row by row of docs/guard.md, and for any readings."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.control.guard.fallback import FallbackWatch
from mpcd.control.guard.floors import floor_m, protected, staying_put
from mpcd.control.guard.loggers import low_pressure_alarms, recorded
from mpcd.control.guard.memory import memory_in, merged_holds
from mpcd.control.guard.messages import hold_alarm
from mpcd.control.guard.setup import guard_setup
from mpcd.control.guard.states import GuardView, next_holds
from mpcd.model.site_model import load_model
from mpcd.planning.check import valve_faults
from mpcd.records.conditions import Conditions
from mpcd.records.field import GuardHold
from mpcd.records.learned import Learned
from mpcd.records.run import Input, Run
from mpcd.records.schedule import Schedule
from mpcd.site.load import load_site
from tests.support.hillside import HILLSIDE, HILLSIDE_INP
from tests.support.rig import HOUR, START
from tests.support.sites import village

MINUTE = timedelta(minutes=1)
LOGGERS = 'logger=[{junction="C"},{junction="G"}]'
BOUNDED = village(
    LOGGERS,
    *(f"pcv.{k}.{key}" for k in (0, 1) for key in ("max_move_m=4", "max_setpoint_m=44")),
    "pcv.0.resolution_m=0.5",
)
SETUP = guard_setup(BOUNDED)
UNBOUNDED = replace(guard_setup(village(LOGGERS)), own_m={"V1": 50.0, "S2": 50.0})


class Machine:
    """Valves that are planned at 30 m and follow the floors, under loggers that are told what to
    read. None is a bad tag, and a logger that is left out keeps its value and its stamp."""

    def __init__(self, setup=UNBOUNDED):
        self.setup, self.now, self.holds = setup, START, ()
        self.loggers, self.inputs, self.view = {}, {}, {}

    def look(self, wait=5, **values):
        self.now += wait * MINUTE
        for name, value in values.items():
            self.inputs[name] = Input(name, None if value is None else (value,), "Good", self.now)
        for name, found in self.inputs.items():
            if record := recorded(self.loggers.get(name), found, 15, self.now):
                self.loggers[name] = record
        setpoints = {link: max(self.floor(link), 30) for link in self.setup.own_m}
        followed = staying_put(BOUNDED.site, setpoints, self.now)
        view = GuardView(self.now, self.loggers, followed, **self.view)
        self.holds = next_holds(self.setup, self.holds, view)
        return self.holds[0].state if self.holds else "watching", round(self.floor(), 2)

    def floor(self, link="V1"):
        return floor_m(self.holds, link, self.now)


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ((14.95, 14.95), ("watching", 0)),
        ((14.7, 15), ("watching", 0)),
        ((14.7, 14.7), ("raised", 31.3)),
        ((14,), ("raised", 32)),
        ((-40,), ("at_ceiling", 55)),
        ((12, 15.5), ("easing", 34)),
        ((12, 14), ("raised", 36)),
        ((12, 13.5, 14.2), ("at_ceiling", 55)),
        ((8, 11), ("at_ceiling", 55)),
        ((14, 14), ("at_ceiling", 55)),
        ((14, None), ("at_ceiling", 55)),
        ((14, 14, 20, 20), ("at_ceiling", 55)),
        ((14, 14, 20, 20, 20), ("easing", 55)),
        ((14, 14, *[None] * 9), ("at_ceiling", 55)),
        ((12, 16, 14), ("raised", 36)),
        ((12, *[16.5] * 7), ("easing", 33)),
        ((12, *[30] * 7), ("easing", 32)),
        ((12, 30, 15.1, *[30] * 5), ("easing", 33.75)),
        ((12, *[14.95] * 20), ("easing", 34)),
        ((12, 30, *[None] * 20), ("easing", 34)),
        ((12, *[30] * 13), ("released", 0)),
        ((12, *[30] * 302), ("watching", 0)),
    ],
)
def test_each_row_of_the_table(readings, expected):
    machine = Machine()
    assert [machine.look(C=value) for value in readings][-1] == expected


def test_a_steady_reading_is_judged_by_its_level_and_its_age():
    machine = Machine()
    assert machine.look(C=14.6) == ("watching", 0)
    assert machine.look(2) == ("raised", 31.4)
    assert machine.look(34) == ("raised", 31.4)
    assert machine.look(1) == ("at_ceiling", 55)
    machine.look(C=13)
    machine.look(10)
    assert [alarm.place for alarm in low_pressure_alarms(BOUNDED.site, machine.loggers)] == ["C"]


@pytest.mark.parametrize(("minutes_ago", "floor"), [(10, 38), (5, 33)])
def test_a_shortfall_is_added_to_the_setpoint_under_which_it_was_read(minutes_ago, floor):
    machine = Machine()
    machine.view["earlier"] = [(START - 12 * MINUTE, {"V1": 35}), (START - 6 * MINUTE, {"V1": 30})]
    machine.inputs["C"] = Input("C", (13,), "Good", START - minutes_ago * MINUTE)
    assert machine.look(0) == ("raised", floor)


def test_a_pcv_feeds_nothing_that_lies_back_through_its_own_inlet():
    inp = HILLSIDE_INP.replace("[PUMPS]", "BYPASS IN B 900 50 100\n[PUMPS]")
    feeders = guard_setup(load_model(load_site(HILLSIDE), inp)).feeders
    assert (feeders["IN"], feeders["D"]) == ((), ("V1",))


def test_an_old_reading_lowers_nothing_until_the_server_has_confirmed_it():
    machine = Machine()
    machine.look(C=10)
    assert machine.look(C=30) == ("easing", 36)
    assert machine.look(55) == ("easing", 36)
    assert machine.look(10) == ("easing", 34)  # Only a confirmed value is good for so long.


def test_a_reading_under_its_plausible_range_still_counts():
    found = Input("C", (-40.0,), "Good", START, "reads -40, outside -10 to 200 m", "nothing")
    assert recorded(None, found, 15, START).is_low
    assert recorded(None, replace(found, problem="is stale: 90 minutes old"), 15, START) is None


def test_two_zones_have_a_hold_each():
    machine = Machine(replace(UNBOUNDED, feeders={"C": ("V1",), "G": ("S2",)}))
    machine.look(C=13, G=0)
    for _ in range(14):
        machine.look(C=20, G=0)
    assert (machine.floor("V1"), machine.floor("S2")) == (0, 55)


def test_no_hold_comes_down_while_a_logger_that_its_valves_feed_is_low():
    machine = Machine(replace(UNBOUNDED, feeders={"C": ("V1",), "G": ("V1", "S2")}))
    machine.look(C=20, G=13)
    for _ in range(14):
        machine.look(C=0, G=20)
    assert machine.floor("S2") == 33


def test_what_another_hold_or_daemon_added_never_raises_the_ceiling():
    machine = Machine(replace(UNBOUNDED, feeders={"C": ("V1",), "G": ("V1", "S2")}))
    assert machine.look(C=-40) == ("at_ceiling", 55)
    assert machine.look(G=-40) == ("at_ceiling", 55)
    left_high = staying_put(BOUNDED.site, {"V1": 55, "S2": 55}, machine.now)
    for is_planned, ceiling_m in ((False, 55), (True, 60)):
        view = GuardView(machine.now, machine.loggers, left_high, is_planned)
        assert floor_m(next_holds(machine.setup, (), view), "V1", machine.now) == ceiling_m
    released = [replace(hold, state="released", released_m=99) for hold in machine.holds]
    assert floor_m(next_holds(machine.setup, released, view), "V1", machine.now) == 55


@pytest.mark.parametrize(("weak", "state"), [(("G",), "released"), ((), "easing")])
def test_a_weak_customer_holds_nothing_up_and_a_hold_that_stalls_is_an_alarm(weak, state):
    machine = Machine(replace(UNBOUNDED, weak=frozenset(weak)))
    machine.look(C=10, G=14.95)
    alarmed = []
    for _ in range(13):
        found, _ = machine.look(30, C=20, G=14.95)
        alarmed.append(bool(hold_alarm(machine.setup, machine.holds[0], None, machine.now)))
    assert (found, alarmed) == (state, [False] * 11 + [not weak] * 2)


def test_the_hold_of_a_logger_that_is_out_of_service_eases_as_far_as_the_others_allow():
    machine = Machine()
    machine.look(C=-40)
    machine.loggers, machine.inputs, machine.view = {}, {}, {"excused": frozenset("C")}
    assert [machine.look(30) for _ in range(2)] == [("easing", 55), ("easing", 53)]
    assert machine.look(30, G=16) == ("easing", 52.5)


@pytest.mark.parametrize(("excused", "falls"), [("", False), ("C", False), ("CG", True)])
def test_an_estimate_that_takes_over_a_silent_loggers_hold_does_not_release_it(excused, falls):
    machine = Machine()
    machine.look(C=12)
    machine.look(C=20)
    machine.look(C=None, E=12)  # E has no logger
    _, held = machine.look(E=30)
    machine.view = {"excused": frozenset(excused)}
    assert (machine.look(30, E=30)[1] < held) == falls
    assert machine.look(30, E=30, G=30)[1] < held


@pytest.mark.parametrize(
    ("raises", "handed_back", "state"),
    [(1, False, "raised"), (2, True, "at_ceiling"), (0, False, "easing")],
)
def test_a_hold_from_a_released_log_goes_on(raises, handed_back, state):
    raised = Schedule(START, 3600, 1, {"V1": (40.0,), "S2": (41.0,), "GONE": (1.0,)}, {})
    lifts = dict.fromkeys(raised.pressure_m, 4.0)
    old = GuardHold(
        "C", 12, START, START, raised, lifts, 4, raises, START, START, 1, None, handed_back
    )
    run = Run("id", "village", START, "control", "0.1.0", "", learned=Learned(guard=old))
    machine = Machine()
    machine.holds = merged_holds(machine.setup, memory_in(run).holds, START)
    assert (machine.holds[0].state, machine.floor("V1"), machine.floor("S2")) == (state, 39, 40)
    assert [machine.look(30, C=20) for _ in range(4)][-1] == ("released", 0)


def test_the_fallback_is_learned_by_the_hour_once_the_plc_has_had_control_for_a_while():
    watch = FallbackWatch(BOUNDED.site)

    def look(minute, value, is_remote=False):
        inputs = {f"pcv.{k}.in_force": Input("", (value,), "Good", None) for k in ("V1", "S2")}
        inputs |= {f"pcv.{k}.enabled": Input("", (k == "V1",), "Good", None) for k in ("V1", "S2")}
        watch.note(inputs, is_remote, START + minute * MINUTE)

    for minute, value, is_remote in ((0, 9, True), (5, 8, False), (20, 24, False), (30, 26, False)):
        look(minute, value, is_remote)
    look(40, 7, is_remote=True)
    known = [watch.known_m({}, START + hours * HOUR) for hours in (24, 25, 8 * 24)]
    assert known == [{"V1": 24}, {}, {}]


@settings(max_examples=100)
@given(
    moves=st.lists(st.integers(-4, 4), min_size=48, max_size=48),
    disabled=st.sampled_from([(), ("V1",), ("S2",)]),
    looks=st.lists(
        st.tuples(st.integers(1, 50), *[st.none() | st.floats(-1e6, 1e6) | st.floats(10, 18)] * 2),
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
    schedule = Schedule(START, 3600, 24, setpoints, {"G": (0.0,) * 24})
    holds, loggers, now = (), {}, START
    for wait, *values in looks:
        now += wait * MINUTE
        for name, value in zip("CG", values, strict=True):
            found = Input(name, None if value is None else (value,), "Good", now)
            if record := recorded(loggers.get(name), found, 15, now):
                loggers[name] = record
        before = schedule.rest(schedule.step_at(now))
        holds = next_holds(SETUP, holds, GuardView(now, loggers, before))
        in_force = {link: values[0] for link, values in before.pressure_m.items()}
        state = Conditions(before.start, setpoint_in_force_m=in_force, disabled_pcvs=disabled)
        floor = lambda link, time, holds=holds: floor_m(holds, link, time)  # noqa: E731
        schedule = protected(before, SETUP.valves, state, floor, stop_flushing=True)
        assert valve_faults(BOUNDED.site, state, schedule) == []
        is_low = any(logger.is_low for logger in loggers.values())
        for link, old in before.pressure_m.items():
            assert (np.array(schedule.pressure_m[link]) >= old).all()
            assert not is_low or min(schedule.pressure_m[link]) >= old[0]


def test_while_a_logger_is_low_the_floors_follow_a_plan_up_and_never_down():
    loggers = {"C": recorded(None, Input("C", (13.0,), "Good", START), 15, START)}

    def floors_m(holds, *planned_m):
        followed = Schedule(START, 3600, 2, dict.fromkeys(("V1", "S2"), planned_m), {})
        holds = next_holds(UNBOUNDED, holds, GuardView(START, loggers, followed))
        return holds, [floor_m(holds, "V1", START + step * HOUR) for step in (0, 1)]

    holds, first = floors_m((), 30.0, 20.0)
    holds, second = floors_m(holds, 40.0, 20.0)
    assert (first, second, floors_m(holds, 25.0, 20.0)[1]) == ([33, 33], [40, 40], [40, 40])


def test_no_floor_lies_over_a_valves_highest_setpoint():
    assert Machine(SETUP).look(C=-40) == ("at_ceiling", 44)


def test_a_weak_customer_that_is_under_keeps_other_holds_up():
    feeders = {"C": ("V1", "S2"), "G": ("V1",)}
    machine = Machine(replace(UNBOUNDED, feeders=feeders, weak=frozenset("G")))
    machine.look(C=12, G=10)
    for _ in range(14):
        machine.look(C=20, G=10)
    assert machine.floor("S2") == 34
