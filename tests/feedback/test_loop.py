"""The real controller against a plant that differs from its model."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from mpcd.control.ports import Reading
from mpcd.feedback.corrections.calibration import calibrate
from mpcd.records.plan import Violation
from tests.support.kit import asynchronous
from tests.support.rig import HOUR, SENSORS, bench, codes

MIDNIGHT = datetime(2025, 6, 2, tzinfo=UTC)
MINUTE = timedelta(minutes=1)


def measured(folder, *settings, start=MIDNIGHT + 5 * HOUR):
    return bench(folder, "limits.max_range_m=inf", *settings, start=start, more=SENSORS)


async def hours(rig, count):
    """Run a cycle on each hour, and a tick within it. Return the runs and the true pressures."""
    runs, pressures = [], []
    for _ in range(count):
        runs.append(await rig.cycle())
        pressures.append(rig.plant.simulation.pressure_m)
        rig.clock.advance(30 * MINUTE)
        await rig.controller.tick()
        rig.clock.advance(30 * MINUTE)
    return runs, np.array(pressures)


async def minutes_until_a_trigger(rig, most):
    for minute in range(1, most + 1):
        rig.clock.advance(MINUTE)
        if trigger := await rig.controller.tick():
            return minute, trigger
    return None


@pytest.mark.parametrize("enabled", [True, False])
@asynchronous
async def test_rough_pipes_and_wrong_demand_break_the_minimum_only_without_feedback(
    tmp_path, enabled
):
    errors = (
        "simulation.roughness_bias=0.2",
        "simulation.demand_error=0.1",
        "simulation.leakage=0.2",
    )
    async with measured(tmp_path, *errors, f"feedback.enabled={str(enabled).lower()}") as rig:
        _, pressures = await hours(rig, 8)
        margins = (pressures - rig.model.min_pressure_m).min(axis=1)[2:]
        if enabled:
            assert 0 < margins.min() < 1.5
        else:
            assert margins.min() < -0.25  # the guard, which stays on, keeps it from going far


@asynchronous
async def test_meters_correct_the_forecast_and_the_correction_survives_a_restart(tmp_path):
    async with measured(
        tmp_path,
        "simulation.demand_error=0.2",
        "simulation.demand_error_hours=168",
        "simulation.seed=1",
    ) as rig:
        await hours(rig, 4)
        await rig.cycle()
        await rig.restart()
        conditions = (await rig.controller.cycle()).conditions
        truth = rig.plant.simulation.truth(conditions.start).zone_demand_l_s["all"][0]
        forecast = conditions.zone_demand_l_s["all"][0]
        assert abs(forecast / truth - 1) > 0.1
        assert forecast + conditions.demand_correction_l_s["all"][0] == pytest.approx(
            truth, rel=0.05
        )
        assert len({seen.time for seen in conditions.past}) == 5


@asynchronous
async def test_margins_shrink_while_the_forecast_proves_right(tmp_path):
    async with measured(
        tmp_path, "simulation.smooth_demand=true", start=MIDNIGHT + 9 * HOUR
    ) as rig:
        runs, _ = await hours(rig, 8)
        at_seven_pm = [run.conditions.demand_error_l_s["all"][10 - k] for k, run in enumerate(runs)]
        assert at_seven_pm[-1] < 0.75 * at_seven_pm[0]


@pytest.mark.parametrize(("bound", "expected"), [(4, -3), (1, -1)])
@asynchronous
async def test_a_loggers_offset_reaches_the_limits_and_is_bounded(tmp_path, bound, expected):
    settings = (f"feedback.max_offset_m={bound}", "limits.pressure_margin_m=4")
    async with measured(tmp_path, *settings, start=MIDNIGHT + 22 * HOUR) as rig:
        rig.plant.trouble("logger_offset", "C", -3)
        runs, _ = await hours(rig, 4)
        found, place = calibrate(rig.model, runs[-1].conditions), rig.model.junction_index["C"]
        assert found.offset_m[place] == pytest.approx(expected, abs=0.3)
        # Beyond the bound the logger is set aside, and its junction's level is then in doubt.
        assert (found.level_margin_m[place] > 1) == (bound == 1)
        over_m = rig.plant.simulation.pressure_at_m("C") - (19 - expected)
        assert 0 < over_m < 1.5 + found.level_margin_m[place]


@pytest.mark.parametrize(
    ("tag", "reading", "problem"),
    [
        (
            "logger.G.pressure",
            lambda now: Reading(90.0 + now.hour, time=now),
            "over what the model and the other sensors give",
        ),
        ("logger.G.pressure", lambda now: Reading(23.5, time=now), "is frozen at 23.5"),
        ("meter.M2.flow", lambda now: Reading(9.0, time=now), "is frozen at 9"),
        (
            "meter.M1.flow",
            lambda now: Reading(200.0 + now.hour, time=now),
            "over what the model and the other sensors give",
        ),
        ("logger.G.pressure", lambda now: Reading(None, "BadSensorFailure"), "BadSensorFailure"),
    ],
)
@asynchronous
async def test_a_bad_sensor_is_set_aside_and_named(tmp_path, tag, reading, problem):
    async with measured(tmp_path) as rig:
        real = rig.plant.reading
        rig.plant.reading = lambda name, now: reading(now) if name == tag else real(name, now)
        runs, _ = await hours(rig, 5)
        last = runs[-1]
        assert last.outcome == "degraded"
        assert tag in last.summary
        assert problem in next(found.problem for found in last.inputs if found.tag == tag)
        seen = last.conditions.past[-1]
        assert tag.split(".")[1] not in seen.pressure_m | seen.flow_l_s


@asynchronous
async def test_a_burst_during_flushing_stops_it_and_triggers_a_new_plan(tmp_path):
    async with measured(tmp_path) as rig:
        network = rig.plant.simulation
        await hours(rig, 2)
        await rig.cycle()
        assert await minutes_until_a_trigger(rig, 12) is None
        assert network.flow_l_s["G"] > 1

        network.burst("E", 15)
        assert await minutes_until_a_trigger(rig, 20) in ((1, "event"), (1, "guard"))
        run = await rig.controller.cycle("event")
        assert "flushing is stopped" in run.summary
        assert network.flow_l_s["G"] == 0
        assert [(s.kind, s.zone) for s in run.conditions.suspects] == [("burst", "all")]
        assert run.conditions.suspects[0].size == pytest.approx(15, abs=2)

        assert await minutes_until_a_trigger(rig, 20) == (10, "event")
        assert "unexplained_flow" in codes(await rig.controller.cycle("event"))
        assert rig.plc.registers["alarm"]
        assert await rig.controller.tick() is None

        network.burst("E", 0)
        for _ in range(5):
            rig.clock.advance(30 * MINUTE)
            trigger = await rig.controller.tick()
        assert rig.controller._events_changed()
        assert trigger in ("event", "guard")  # The guard's release asks for a plan too.
        assert codes(rig.controller) == []
        assert any((await rig.controller.cycle("event")).in_force.flow_l_s["G"])


@asynchronous
async def test_a_takeover_comes_down_within_the_range_over_any_24_hours(tmp_path):
    settings = (
        "horizon.steps=6",
        "horizon.step_minutes=240",
        "control.interval_minutes=240",
        "limits.max_range_m=12",
        "control.takeover=gradual",
    )
    async with bench(
        tmp_path, *settings, "pcv.0.max_move_m=6", "pcv.1.max_move_m=6", start=MIDNIGHT - 24 * HOUR
    ) as rig:
        pressures, outcomes = [], set()
        for step in range(36):
            if step >= 6:
                outcomes.add((await rig.cycle()).outcome)
            rig.plant.catch_up()
            pressures.append(rig.plant.simulation.pressure_m)
            rig.clock.advance(2 * HOUR)
            await rig.controller.tick()
            rig.clock.advance(2 * HOUR)
        days = np.lib.stride_tricks.sliding_window_view(np.array(pressures), 6, axis=0)
        assert outcomes == {"ok"}
        assert np.ptp(days, axis=2).max() == pytest.approx(12, abs=0.1)
        assert (days[-1].min(axis=1) - rig.model.min_pressure_m).min() < 0.3


@asynchronous
async def test_the_own_forecast_starts_from_the_model_and_learns_from_the_meters(tmp_path):
    errors = (
        "simulation.demand_error=0.2",
        "simulation.demand_error_hours=168",
        "simulation.seed=1",
    )
    async with measured(tmp_path, *errors, "control.forecast=own") as rig:
        runs, _ = await hours(rig, 10)
        modelled = runs[0].conditions.zone_demand_l_s["all"]
        truth = rig.plant.simulation.truth(runs[0].conditions.start).zone_demand_l_s["all"]
        assert modelled[0] == pytest.approx(12 * 0.75)
        assert "zone.all.forecast" not in [found.tag for found in runs[0].inputs]
        # Tomorrow at 06:00 is nearer to what was metered today than the model is.
        later = runs[9].conditions
        tomorrow = later.zone_demand_l_s["all"][16]
        assert abs(tomorrow - truth[1]) < 0.5 * abs(modelled[1] - truth[1])
        assert min(later.demand_error_l_s["all"]) > 0


@asynchronous
async def test_demand_that_outruns_the_plan_triggers_one_new_plan_and_no_alarm(tmp_path):
    async with measured(tmp_path, "feedback.burst_l_s=50", start=MIDNIGHT + 10 * HOUR) as rig:
        network = rig.plant.simulation
        await hours(rig, 2)
        await rig.cycle()
        assert await minutes_until_a_trigger(rig, 5) is None
        before = network.pressure_at_m("C")

        network.burst("E", 7)
        assert await minutes_until_a_trigger(rig, 5) == (1, "demand")
        fallen = network.pressure_at_m("C")
        await rig.controller.cycle("demand")
        assert fallen < min(before, network.pressure_at_m("C"))
        assert network.pressure_at_m("C") > 15

        network.burst("E", 12)
        assert await minutes_until_a_trigger(rig, 5) is None
        assert codes(rig.controller) == []


@pytest.mark.parametrize(
    ("limit", "hours_ahead", "amount", "alarmed"),
    [
        ("max_range_m", 0, 0.8, False),
        ("max_range_m", 0, 1.2, True),
        ("max_range_m", 5, 1.2, False),
        ("min_pressure_m", 5, 0.1, True),
    ],
)
@asynchronous
async def test_a_range_that_is_nearly_kept_is_relaxed_with_no_alarm(
    tmp_path, limit, hours_ahead, amount, alarmed
):
    async with measured(tmp_path) as rig:
        breach = (Violation(limit, "C", rig.clock.now() + hours_ahead * HOUR, amount),)
        rig.tamper = lambda plan: replace(plan, verdict=replace(plan.verdict, violations=breach))
        run = await rig.cycle()
        assert (run.outcome, codes(run)) == ("relaxed", ["plan_relaxed"] * alarmed)
        assert "cannot all hold" in run.summary
