"""The simulated network: true to the model by default, and wrong in the ways that are asked for."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from mpcd.errors import InputError
from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule
from mpcd.simulation import engine
from mpcd.simulation.disturbances import demand_factors
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.site.load import load_site
from tests.support.kit import HOUR, START, VILLAGE, asynchronous, local_plant, schedule, village

TANK = """[TANKS]
T 60 3 0 8 12 0
[PIPES]
TE T E 200 100 110
[CONTROLS]
LINK TE CLOSED IF NODE T ABOVE 4.5
LINK TE OPEN AT CLOCKTIME 6:30 AM
LINK V1 44 AT TIME 5
LINK V1 50 AT TIME 21
"""


def network(*overrides, inp=None, start=START):
    return SimulatedNetwork(load_model(village(*overrides), inp), start)


def village_with(sections):
    return VILLAGE.with_suffix(".inp").read_text().replace("[END]", f"{sections}\n[END]")


def run(plant, steps, plan=None):
    history = []
    for step in range(steps):
        if plan:
            valves = (plan.pressure_m, plan.flow_l_s)
            plant.apply(*({name: values[step] for name, values in v.items()} for v in valves))
        history.append(plant.step())
    return history


def pressures(history):
    return np.array([step.pressure_m for step in history])


def assert_agrees(model, start, plan=None, conditions=None):
    history = run(SimulatedNetwork(model, start), model.site.horizon.steps, plan)
    expected = simulate(model, conditions or Conditions(start), plan)
    speeds = np.array([step.speed_m_s for step in history])
    for error in (pressures(history) - expected.pressure_m, speeds - expected.speed_m_s):
        # A large model has the odd stagnant loop or shut-in node, on which no two solvers agree.
        assert (np.abs(error).max(axis=0) > 0.01).sum() <= error.shape[1] // 4000
        assert np.abs(error).max() < 0.1
    return history


@pytest.mark.parametrize("case", ["balerma", "bwfl", "bws", "ltown", "modena", "pacific"])
def test_real_networks_agree_with_the_planners_epanet(shared, case):
    site = load_site(shared / f"cases/{case}.toml", ["horizon.steps=4"])
    model, start = load_model(site), START + 7 * HOUR
    own = assert_agrees(model, start)
    setpoints = {v.link: tuple(step.setpoint_m[v.link] - 1 for step in own) for v in site.pcv}
    flows = {valve.node: (0.0, 2.0, 1.0, 0.0) for valve in site.afv}
    assert_agrees(model, start, Schedule(start, site.horizon.step_s, 4, setpoints, flows))


def test_models_agree_however_they_were_saved(shared):
    files = sorted((shared / "inp-forms").glob("*.inp"))
    assert files
    for file in files:
        site = load_site(file.parent / "site.toml", [f"network.inp={file.name}", "horizon.steps=4"])
        assert_agrees(load_model(site), START + 5 * HOUR)


@pytest.mark.parametrize("start", [START, START + 9 * HOUR])
@pytest.mark.parametrize("controlled", [False, True])
def test_tanks_and_controls_run_and_those_on_a_pcv_yield_to_setpoints(start, controlled):
    model = load_model(village(), village_with(TANK))
    history = assert_agrees(model, start, schedule(start=start) if controlled else None)
    assert np.ptp([step.tank_level_m["T"] for step in history]) > 0.5


def test_a_pcv_falls_back_to_the_setting_that_its_controls_have_reached():
    plant = network(inp=village_with(TANK))
    run(plant, 8, schedule())
    plant.apply({}, {})
    assert plant.setpoint_in_force_m("V1") == pytest.approx(44)
    assert plant.setpoint_in_force_m("S2") == plant.pressure_at_m("D")


def test_patterns_follow_the_local_clock_across_daylight_saving():
    model = load_model(village("horizon.timezone=Europe/London"))
    for start in (datetime(2026, 3, 28, 20, tzinfo=UTC), datetime(2026, 10, 24, 20, tzinfo=UTC)):
        assert_agrees(model, start)


def test_the_engine_is_wntrs_unless_the_model_or_the_processor_rules_it_out(monkeypatch):
    assert isinstance(network()._project, engine.WntrProject)
    leaky = network(inp=village_with("[LEAKAGE]\nAB 20 0.1"))
    assert leaky.step().leakage_l_s > 0.01

    monkeypatch.setattr(engine, "_LIBRARY", "absent.so")
    assert_agrees(load_model(village(), village_with(TANK)), START, schedule())


def test_the_demand_that_was_foretold_is_the_demand_that_comes_under_any_control():
    model = load_model(village("simulation.demand_error=0.1"))
    plant = SimulatedNetwork(model, START)
    truth, forecast = plant.truth(START), plant.forecast()
    assert truth.zone_demand_l_s["all"] != pytest.approx(forecast.zone_demand_l_s["all"], rel=0.03)
    assert_agrees(model, START, conditions=truth)
    assert_agrees(model, START, schedule(), conditions=truth)


def test_demand_error_has_the_size_and_correlation_time_asked_for():
    zones = 'zone=[{name="a", junctions=["B"]}, {name="b"}]'
    site = village(zones, "simulation.demand_error=0.1", "simulation.demand_error_hours=3")
    errors = np.array([demand_factors(site, START + k * HOUR) for k in range(4000)]) - 1
    assert errors.std() == pytest.approx(0.1, rel=0.1)
    assert np.corrcoef(errors[3:, 0], errors[:-3, 0])[0, 1] == pytest.approx(1 / np.e, abs=0.08)
    assert abs(np.corrcoef(errors.T)[0, 1]) < 0.1


@pytest.mark.parametrize("error", ["demand_error=0.1", "roughness_error=0.1"])
def test_the_seed_decides_the_errors(error):
    first, again, other = (
        pressures(run(network(f"simulation.{error}", f"simulation.seed={seed}"), 9))
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert np.abs(first - other).max() > 0.01


def test_rougher_pipes_lose_more_pressure():
    peak = START + 7 * HOUR
    rough = network("simulation.roughness_bias=0.2", start=peak)
    assert rough.pressure_at_m("G") < network(start=peak).pressure_at_m("G") - 0.1


def test_leakage_is_the_share_asked_for_passes_the_meters_and_falls_with_pressure():
    plant = network("simulation.leakage=0.2")
    demand = plant.forecast().zone_demand_l_s["all"]
    inflow = plant.flow_in_l_s("M1") + plant.flow_in_l_s("M2")
    high = plant.step().leakage_l_s
    assert high == pytest.approx(0.2 * np.mean(demand), rel=0.05)
    assert inflow == pytest.approx(demand[0] + high, abs=1e-3)
    assert run(plant, 1, schedule(20))[0].leakage_l_s < 0.6 * high


def test_meters_see_the_flushed_flow_under_remote_control():
    plant = network()
    plant.apply({"V1": 40, "S2": 30}, {"G": 3})
    demand = plant.forecast().zone_demand_l_s["all"][0]
    assert plant.flow_in_l_s("V1") == pytest.approx(demand + 3, abs=1e-3)
    assert plant.step().flushed_l_s == 3


@asynchronous
async def test_sensors_are_noisy_and_setpoints_in_force_are_not():
    plant = local_plant("simulation.pressure_noise_m=0.5", "simulation.flow_noise=0.02")
    samples = []
    for _ in range(300):
        plant.clock.advance(timedelta(seconds=1))
        found = await plant.read(["logger.C.pressure", "meter.S2.flow", "pcv.S2.in_force"])
        samples.append([reading.value for reading in found.values()])
    expected = [0.5, 0.02 * plant.simulation.flow_in_l_s("S2"), 0]
    assert np.std(samples, axis=0) == pytest.approx(expected, rel=0.2, abs=1e-9)


def test_a_burst_begins_and_is_repaired_on_time():
    plant = local_plant('simulation.burst={junction="F", flow_l_s=8, after_hours=1.5, hours=2}')
    plant.clock.advance(1.4 * HOUR)
    before = plant.reading("logger.C.pressure", plant.catch_up()).value
    plant.clock.advance(0.2 * HOUR)
    assert plant.reading("logger.C.pressure", plant.catch_up()).value < before - 0.1
    plant.clock.advance(3.5 * HOUR)
    plant.catch_up()
    lost = [(state.burst_l_s, state.seconds // 60) for state in plant.simulation.history]
    assert lost == [(0, 60), (0, 30), (8, 30), (8, 60), (8, 30), (0, 30), (0, 60)]


def test_a_burst_at_an_unknown_junction_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'F'"):
        network('simulation.burst={junction="f", flow_l_s=8}')


@pytest.mark.parametrize("days", [-1, -20_000, 3000])
def test_the_plant_follows_a_clock_that_is_set(days):
    plant = local_plant()
    midnight = plant.simulation.pressure_m
    plant.clock.advance(timedelta(days=days))
    assert plant.catch_up() == plant.simulation.time
    np.testing.assert_allclose(plant.simulation.pressure_m, midnight, atol=1e-3)


def test_history_is_kept_only_as_far_as_asked():
    model = load_model(village())
    plants = [SimulatedNetwork(model, START), SimulatedNetwork(model, START, history=2)]
    for plant in plants:
        run(plant, 5)
    assert [[s.time.hour for s in plant.history] for plant in plants] == [[], [3, 4]]
