"""The plant as it is in the field: smooth demand, late readings, and troubles."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.errors import InputError
from mpcd.model.site_model import load_model
from mpcd.network.demands import Patterns
from mpcd.simulation.demand import _day
from mpcd.simulation.disturbances import realistic
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.site.simulation import Trouble
from tests.support.kit import HOUR, START, VILLAGE, local_plant, village

MINUTE = timedelta(minutes=1)
SMOOTH = ("simulation.smooth_demand=true", "simulation.solve_minutes=5")
LOGGER = "logger.C.pressure"


def read(plant, tag, after=timedelta(0)):
    plant.clock.advance(after)
    return plant.reading(tag, plant.catch_up())


def inflow(network):
    return network.flow_in_l_s("M1") + network.flow_in_l_s("M2")


def inflows(network, slots):
    flows = []
    for _ in range(slots):
        flows.append(inflow(network))
        network.run_to(network.next_change)
    return np.array(flows)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(0, 5).map(lambda x: round(x, 2)), min_size=24, max_size=24),
    st.sampled_from([900, 3600, 7200]),
    st.integers(-3, 10_000),
)
def test_smooth_demand_keeps_each_periods_mean_and_is_never_negative(factors, period_s, day):
    patterns = Patterns((np.ones(1), np.array(factors)), period_s, 0, 0)
    smooth, stepped = (_day(patterns, 300, flag, day) for flag in (True, False))
    means = smooth.reshape(-1, period_s // 300, 2).mean(axis=1)
    np.testing.assert_allclose(means, stepped[:: period_s // 300], atol=1e-9)
    assert smooth.min() > -1e-9


@pytest.mark.parametrize("step_minutes", [15, 60, 120])
def test_the_forecast_is_the_mean_over_each_step_of_a_demand_that_moves(step_minutes):
    steps = f"horizon.steps={1440 // step_minutes}", f"horizon.step_minutes={step_minutes}"
    site = village(*SMOOTH, *steps, "control.interval_minutes=120")
    network = SimulatedNetwork(load_model(site), START + 12 * HOUR)
    forecast = network.forecast().zone_demand_l_s["all"]
    flows = inflows(network, 288)
    assert flows.reshape(len(forecast), -1).mean(axis=1) == pytest.approx(forecast, abs=1e-3)
    assert np.abs(np.diff(flows)).max() < 7.2 / 4  # The pattern itself jumps by 7.2 L/s.


def test_the_truth_gives_every_slots_demand():
    site = village(*SMOOTH, "simulation.demand_error=0.1")
    network = SimulatedNetwork(load_model(site), START)
    truth = network.truth(START)
    foretold = np.repeat(truth.zone_demand_l_s["all"], 12) * truth.zone_profile["all"]
    assert inflows(network, 288) == pytest.approx(foretold, abs=1e-3)


def test_every_event_is_recorded_with_how_long_it_held():
    events = "[CONTROLS]\nLINK M2 CLOSED AT TIME 0:12\nLINK M2 OPEN AT TIME 0:13\n[END]"
    inp = VILLAGE.with_suffix(".inp").read_text().replace("[END]", events)
    network = SimulatedNetwork(load_model(village(*SMOOTH), inp), START, history=None)
    network.run_to(START + 16 * MINUTE)
    network.apply({"V1": 30}, {})
    network.run_to(START + 20 * MINUTE)
    assert [state.seconds // 60 for state in network.history] == [5, 5, 2, 1, 2, 1, 4]
    lowest = [state.pressure_m.min() for state in network.history]
    assert lowest[3] < lowest[2] - 1 and lowest[4] == pytest.approx(lowest[2], abs=0.1)


def test_sensors_report_at_intervals_and_late_with_the_time_of_the_measurement():
    late = local_plant(
        *SMOOTH, "simulation.report_minutes=30", "simulation.report_delay_minutes=40"
    )
    reports = {read(late, LOGGER, 7 * MINUTE) for _ in range(70)}
    times = sorted(report.time for report in reports)
    assert set(np.diff(times[1:])) == {30 * MINUTE}
    assert 40 * MINUTE <= late.clock.now() - times[-1] < 70 * MINUTE
    live = local_plant(*SMOOTH)
    for report in sorted(reports, key=lambda report: report.time):
        live.clock.set(report.time)
        assert read(live, LOGGER).value == pytest.approx(report.value, abs=1e-3)


def test_reports_follow_a_clock_that_is_set_back():
    plant = local_plant("simulation.report_minutes=15")
    assert read(plant, LOGGER, -48 * HOUR).time == plant.clock.now()


def test_a_drooping_valve_delivers_less_than_it_reports_under_any_control():
    plant = local_plant()
    network = plant.simulation
    plant.trouble("closed_link", "M2")
    plant.trouble("valve_droop", "V1", 3.5, hours=1)
    assert network.pressure_at_m("A") == pytest.approx(46.5, abs=1e-3)
    network.apply({"V1": 40}, {})
    assert network.setpoint_in_force_m("V1") == 40
    assert network.pressure_at_m("A") == pytest.approx(36.5, abs=1e-3)
    network.step()
    assert network.pressure_at_m("A") == pytest.approx(40, abs=1e-3)


def test_stuck_valves_stay_where_they_were_until_they_are_mended():
    plant = local_plant()
    network = plant.simulation
    network.apply({"V1": 40, "S2": 30}, {"G": 2})
    for valve in ("V1", "G"):
        network.add_trouble(Trouble(kind="valve_stuck", element=valve))
    network.apply({"V1": 45, "S2": 30}, {})
    assert (network.setpoint_in_force_m("V1"), network.flow_l_s["G"]) == (45, 0)
    assert (network.pressure_at_m("A"), network.present().flushed_l_s) == pytest.approx((40, 2))
    network.mend("valve_stuck", "V1")
    assert (network.pressure_at_m("A"), network.present().flushed_l_s) == pytest.approx((45, 2))


def test_a_shut_pipe_leaves_those_behind_it_dry_until_it_opens():
    shut = 'simulation.trouble=[{kind="closed_link", element="FG", after_hours=0.25, hours=0.5}]'
    plant = local_plant(shut)
    network = plant.simulation
    before = inflow(network), network.pressure_at_m("G")
    plant.trouble("burst", "G", 5, after_hours=0.3, hours=0.3)
    read(plant, LOGGER, 20 * MINUTE)
    dry = inflow(network), network.pressure_at_m("G")
    assert dry == pytest.approx((before[0] - 0.45, 0), abs=1e-3)
    read(plant, LOGGER, 30 * MINUTE)
    assert (inflow(network), network.pressure_at_m("G")) == pytest.approx(before, abs=1e-3)


def test_sensors_go_wrong_in_each_way_and_recover():
    plant, sound = local_plant(*SMOOTH), local_plant(*SMOOTH)

    def pair(tag=LOGGER):
        return read(plant, tag, HOUR), read(sound, tag, HOUR)

    plant.trouble("logger_offset", "C", -4, hours=1.5)
    wrong, right = pair()
    assert wrong.value == pytest.approx(right.value - 4, abs=1e-3)
    plant.trouble("meter_scale", "S2", -1)
    wrong, right = pair("meter.S2.flow")
    assert wrong.value == pytest.approx(-right.value, abs=1e-3)

    last = read(plant, LOGGER)
    plant.trouble("tag_frozen", "logger.*")
    wrong, right = pair()
    assert (wrong.value, wrong.time) == (pytest.approx(last.value), right.time)
    plant.mend()
    last = read(plant, LOGGER)
    plant.trouble("tag_silent", LOGGER, hours=1.5)
    wrong, _ = pair()
    assert (wrong.value, wrong.time) == (pytest.approx(last.value), last.time)
    plant.trouble("tag_bad", "*.G.*")
    wrong, right = pair()
    assert (wrong.value, wrong.quality) == (pytest.approx(right.value, abs=1e-3), "Good")
    assert read(plant, "afv.G.in_force").quality == "BadSensorFailure"


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ('kind="closed_link", element="V1"', r"trouble\.0: no open pipe .* is called 'V1'"),
        ('kind="valve_droop", element="v1", size=2', "Did you mean 'V1'"),
        ('kind="tag_bad", element="loger.*"', "no tag is called 'loger"),
        ('kind="burst", element="F"', "give a size"),
        ('kind="valve_stuck", element="V1", size=3', "has no size"),
    ],
)
def test_a_trouble_that_cannot_happen_is_refused_by_name(trouble, message):
    with pytest.raises(InputError, match=message):
        local_plant(f"simulation.trouble=[{{{trouble}}}]")


def test_a_realistic_plant_fills_in_only_what_the_site_leaves_out():
    filled = realistic(village("simulation.leakage=0")).simulation
    assert (filled.leakage, filled.demand_error, filled.smooth_demand) == (0, 0.1, True)
    assert village("simulation.realistic=true", "simulation.leakage=0").simulation == filled
    assert not realistic(village("simulation.realistic=false")).simulation.smooth_demand
