"""The cycle's decisions, with the real planner, EPANET, PLC and log, but no timer or socket."""

import sqlite3
import threading
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest

from mpcd.control.ports import PlantError, Reading
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.planning.check import check
from mpcd.records import tags
from mpcd.records.actuators import (
    AFV,
    PCV,
)
from mpcd.records.plan import Plan
from mpcd.records.run import Run
from mpcd.runlog.writer import SqlRunLog
from tests.support.kit import asynchronous
from tests.support.rig import FORECAST, HOUR, START, bench, codes, same

BAD = Reading(None, "BadSensorFailure")


def failing(_):
    return Plan("failed", "two-level", "Ipopt gave up.")


def demand(site, factor):
    flows = modelled_conditions(site.model, site.clock.now()).zone_demand_l_s["all"]
    return Reading(tuple(factor * flow for flow in flows))


@asynchronous
async def test_shadow_mode_plans_and_logs_but_writes_nothing_even_when_it_fails(tmp_path):
    async with bench(tmp_path, "control.mode=shadow") as site:
        runs = [await site.cycle()]
        site.tamper = failing
        runs += [await site.cycle(HOUR), await site.cycle(30 * HOUR)]
        assert [run.outcome for run in runs] == ["ok", "carried", "failed"]
        assert site.log.recent(9) == runs[::-1]
        assert site.plant.written == []


@asynchronous
async def test_advisory_mode_writes_only_advice(tmp_path):
    async with bench(tmp_path, "control.mode=advisory") as site:
        await site.cycle()
        run = await site.cycle(HOUR)
        assert site.plc.registers["pcv.V1.advice"] == run.plan.schedule.pressure_m["V1"]
        assert all("advice" in tag for tag in site.plant.written)
        assert not site.plc.remote


@asynchronous
async def test_a_bad_forecast_falls_to_the_last_good_one_then_the_model_then_ends(tmp_path):
    limits = ("control.last_good_hours=2", "control.fallback_hours=4")
    async with bench(tmp_path, *limits) as site:
        site.plant.lies[FORECAST] = demand(site, 1.1)
        await site.cycle()
        site.plant.lies[FORECAST] = BAD
        runs = [await site.cycle(HOUR)]
        await site.restart()  # The time limits must not begin again.
        runs += [await site.cycle(HOUR) for _ in range(3)]

        assert [(run.outcome, run.inputs[0].used) for run in runs] == [
            *[("degraded", "last good")] * 2,
            ("degraded", "model"),
            ("carried", "model"),
        ]
        assert all(FORECAST in run.summary and "bad_input" in codes(run) for run in runs)
        for run, factor in zip(runs, (1.1, 1.1, 1), strict=False):
            modelled = modelled_conditions(site.model, run.started).zone_demand_l_s["all"]
            used = run.conditions.zone_demand_l_s["all"]
            assert used == pytest.approx([factor * flow for flow in modelled])
        assert site.plc.registers[tags.ALARM]

        site.plant.lies.clear()
        assert (await site.cycle(HOUR)).outcome == "ok"
        assert not site.plc.registers[tags.ALARM]


@asynchronous
async def test_the_last_plan_goes_on_only_while_it_passes_the_check(tmp_path):
    async with bench(tmp_path) as site:
        first = await site.cycle()
        site.tamper = failing
        run = await site.cycle(HOUR)
        assert (run.outcome, run.in_force) == ("carried", first.in_force)
        assert codes(run) == ["plan_carried", "solve_failed"]
        assert "Ipopt gave up" in run.summary
        assert site.plc.remote

        site.plant.lies[FORECAST] = demand(site, 2)
        run = await site.cycle()
        assert (run.outcome, run.in_force) == ("failed", None)
        assert "under the minimum pressure" in run.summary
        assert not site.plc.remote
        site.plant.written.clear()
        await site.controller.tick()
        assert tags.HEARTBEAT not in site.plant.written

        site.clock.advance(timedelta(minutes=5))
        assert await site.controller.tick() == "retry"


@asynchronous
async def test_loggers_that_show_a_new_plan_before_the_valves_tags_blame_no_valve(tmp_path):
    sensors = ('logger=[{junction="A"}, {junction="C"}]', 'meter=[{link="V1"}, {link="S2"}]')
    async with bench(tmp_path, *sensors) as site:
        site.plant.lies |= await site.plant.read(["pcv.V1.in_force", "pcv.S2.in_force"])
        await site.cycle()
        site.clock.advance(timedelta(minutes=4))
        await site.controller.tick()
        observer = site.controller.observer
        await observer.settled(60)
        assert observer.known.learned.suspects == ()


@asynchronous
async def test_nothing_is_planned_from_a_plant_that_could_not_be_read(tmp_path):
    async def down(_):
        raise PlantError("Down.")

    async with bench(tmp_path) as site:
        await site.cycle()
        site.plant.read = down
        run = await site.cycle(HOUR)
        assert (run.outcome, run.plan) == ("carried", None)
        assert "plant_unreachable" in codes(run)


@asynchronous
async def test_a_plan_that_starves_a_junction_is_never_written(tmp_path):
    async with bench(tmp_path) as site:

        def starving(plan):
            low = dict.fromkeys(plan.schedule.pressure_m, (5.0,) * 24)
            schedule = replace(plan.schedule, pressure_m=low)
            verdict = check(site.model, modelled_conditions(site.model, schedule.start), schedule)
            return replace(plan, status="relaxed", schedule=schedule, verdict=verdict)

        site.tamper = starving
        run = await site.cycle()
        assert (run.outcome, codes(run)) == ("failed", ["no_plan", "plan_refused"])
        assert set(site.plant.written) == {tags.HEARTBEAT, tags.ALARM}
        assert site.plc.registers[tags.HEARTBEAT] == 0


@pytest.mark.parametrize(
    ("allowed", "outcome"), [('["max_range_m"]', "relaxed"), ('["min_pressure_m"]', "failed")]
)
@asynchronous
async def test_a_relaxed_plan_is_written_only_if_the_site_allows_it(tmp_path, allowed, outcome):
    settings = ("limits.max_range_m=0.05", f"control.may_relax={allowed}")
    async with bench(tmp_path, *settings) as site:
        run = await site.cycle()
        assert run.outcome == outcome
        assert "over the range limit" in run.summary
        assert site.plc.remote == (outcome == "relaxed")


@asynchronous
async def test_a_valve_that_is_disabled_brings_a_new_plan_that_leaves_it_alone(tmp_path):
    async with bench(tmp_path) as site:
        first = await site.cycle()
        assert await site.controller.tick() is None
        site.plc.enable("pcv.S2.enabled", False)
        site.plc.enable("afv.G.enabled", False)
        assert await site.controller.tick() == "enable"
        run = await site.cycle()
        held = first.in_force.pressure_m["S2"][0]
        assert run.in_force.pressure_m["S2"] == pytest.approx([held] * 24, abs=1e-3)
        assert not any(run.in_force.flow_l_s["G"])
        assert "disabled: S2, G" in run.summary
        assert await site.controller.tick() is None


@asynchronous
async def test_a_valve_that_is_disabled_during_the_solve_is_caught_before_the_write(tmp_path):
    async with bench(tmp_path) as site:
        site.tamper = lambda plan: site.plc.enable("afv.G.enabled", False) or plan
        run = await site.cycle()
        assert run.conditions.disabled_afvs == ("G",)
        assert [any(taken.flow_l_s["G"]) for taken in site.plc.accepted] == [False]


@asynchronous
async def test_moves_are_measured_from_the_setpoint_in_force_and_rechecked(tmp_path):
    async with bench(tmp_path, "pcv.0.max_move_m=4") as site:
        run = await site.cycle()
        assert run.conditions.setpoint_in_force_m["V1"] == pytest.approx(50)
        assert run.in_force.pressure_m["V1"][0] >= 46 - 1e-3
        turned = iter((56.0, 70.0))

        def turn_the_valve(plan):
            site.plant.lies["pcv.V1.in_force"] = Reading(next(turned, 70.0))
            return plan

        site.tamper = turn_the_valve
        site.plant.written.clear()
        run = await site.cycle()
        assert run.outcome == "failed"
        assert "just before the write, PCV V1 moves" in run.summary
        assert tags.COMMIT not in site.plant.written


@asynchronous
async def test_a_restart_starts_warm_from_the_log_and_can_carry_on(tmp_path):
    async with bench(tmp_path) as site:
        first = await site.cycle()
        await site.restart()
        second = await site.cycle(HOUR)
        assert second.plan.started_warm
        assert second.warm_start == first.plan.warm_start

        await site.restart()
        await site.plant.write({tags.HEARTBEAT: 0})  # The PLC has timed out meanwhile.
        site.tamper = failing
        third = await site.cycle(HOUR)
        assert third.outcome == "carried"
        assert same(site.plc.accepted[-1], second.in_force.rest(1))
        assert site.plc.remote


@asynchronous
async def test_a_plan_from_shadow_mode_is_not_carried_into_control(tmp_path):
    async with bench(tmp_path, "control.mode=shadow") as site:
        await site.cycle()
        await site.restart("control.mode=control")
        site.tamper = failing
        assert (await site.cycle(HOUR)).outcome == "failed"
        assert not site.plc.accepted


@asynchronous
async def test_the_heartbeat_stops_when_the_plan_runs_out(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        for hours, beating in ((23, True), (1, False)):
            site.clock.advance(hours * HOUR)
            await site.controller.tick()
            assert site.controller.writer.in_control == beating
            assert bool(site.plc.registers[tags.HEARTBEAT]) == beating
        assert codes(site.controller) == ["no_plan"]
        assert "no longer covers" in (await site.cycle()).summary
        assert codes(site.controller) == []


@asynchronous
async def test_a_scalar_plant_gets_each_step_and_never_half_of_one(tmp_path):
    async with bench(tmp_path, "control.handover=scalar") as site:
        schedule = (await site.cycle()).in_force
        for step in (1, 2, 3):
            site.clock.advance(HOUR)
            await site.controller.tick()
            assert site.plc.outputs(PCV)["V1"] == pytest.approx(schedule.pressure_m["V1"][step])
            assert site.plc.outputs(AFV)["G"] == pytest.approx(
                schedule.flow_l_s["G"][step], abs=1e-3
            )
        site.plant.refused.add("pcv.S2.setpoint")
        site.clock.advance(HOUR)
        await site.controller.tick()
        assert not site.plc.remote
        assert "pcv.S2.setpoint" in site.controller.alarms[0].message
        assert (await site.cycle()).outcome == "failed"
        site.plant.refused.clear()
        assert (await site.cycle()).outcome == "ok"
        assert site.plc.remote


@asynchronous
async def test_a_scalar_step_that_would_move_a_valve_too_far_is_not_written(tmp_path):
    async with bench(tmp_path, "control.handover=scalar", "pcv.0.max_move_m=4") as site:
        await site.cycle()
        site.plant.lies["pcv.V1.in_force"] = Reading(80.0)
        site.plant.written.clear()
        site.clock.advance(HOUR)
        await site.controller.tick()
        assert "pcv.V1.setpoint" not in site.plant.written
        assert not site.plc.remote


@asynchronous
async def test_nothing_is_written_once_the_lock_is_lost(tmp_path):
    async with bench(tmp_path) as site:
        site.has_lock = False
        site.tamper = lambda plan: site.plant.written.clear() or plan
        run = await site.cycle()
        await site.controller.tick()
        assert "lost the site's lock" in run.summary
        assert site.plant.written == []


@asynchronous
async def test_a_planner_that_crashes_or_hangs_is_replaced(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        site.tamper = lambda plan: 1 / 0
        run = await site.cycle(HOUR)
        assert (run.outcome, "ZeroDivisionError" in run.summary) == ("carried", True)

        released = threading.Event()
        site.tamper = lambda plan: released.wait()
        solver = site.controller.solver
        patience, solver.deadline_s, solver.grace_s = (solver.deadline_s, solver.grace_s), 0, 0.2
        run = await site.cycle(HOUR)
        released.set()
        assert (run.outcome, codes(run)) == ("carried", ["plan_carried", "deadline"])

        site.tamper, (solver.deadline_s, solver.grace_s) = lambda plan: plan, patience
        assert (await site.cycle(HOUR)).outcome == "ok"


@asynchronous
async def test_loggers_and_meters_are_recorded_and_an_own_forecast_reads_no_tag(tmp_path):
    sensors = '[[logger]]\njunction = "C"\n[[meter]]\nlink = "M1"'
    async with bench(tmp_path, "control.forecast=own", more=sensors) as site:
        run = await site.cycle()
        values = {found.tag: found.value for found in run.inputs}
        assert run.outcome == "ok"
        assert FORECAST not in values
        assert values["logger.C.pressure"][0] > 15
        assert values["meter.M1.flow"] is not None


@asynchronous
async def test_a_killed_run_is_closed_even_if_the_log_is_locked_at_the_next_start(tmp_path):
    async with bench(tmp_path) as site:
        site.log.close()
        site.log = SqlRunLog(site.site, timeout_s=0.05)
        site.log.save(Run("0" * 12, "village", START, "control", "1", "f", stage="plan"))
        await site.restart()
        with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as other:
            other.execute("BEGIN EXCLUSIVE")
            assert (await site.cycle()).outcome == "ok"
        await site.cycle(HOUR)
        assert site.log.recent(9)[-1].summary == "mpcd was killed or lost power while planning."


@pytest.mark.parametrize(("enabled", "outcome"), [(None, "degraded"), (False, "relaxed")])
@asynchronous
async def test_valves_that_cannot_be_read_are_feared_shut_only_if_someone_has_disabled_them(
    tmp_path, enabled, outcome
):
    bad = Reading(None, "BadNoCommunication")
    async with bench(tmp_path, "horizon.steps=1", "limits.max_range_m=inf") as site:
        await site.cycle()
        for link in ("V1", "S2"):
            site.plant.lies[f"pcv.{link}.in_force"] = bad
            site.plant.lies[f"pcv.{link}.enabled"] = bad if enabled is None else Reading(enabled)
        run = await site.cycle()
    assert run.outcome == outcome, run.summary


BRIEF = ("horizon.steps=2", "limits.max_range_m=inf")


def no_plan(_):
    return Plan("failed", "two-level", "No plan.")


@asynchronous
async def test_a_valve_that_is_enabled_during_the_solve_is_planned_for_at_once(tmp_path):
    async with bench(tmp_path, *BRIEF) as site:
        site.plc.enable("pcv.V1.enabled", False)
        site.tamper = lambda plan: site.plc.enable("pcv.V1.enabled", True) or plan
        run = await site.cycle()
    assert (run.conditions.disabled_pcvs, run.in_force.pressure_m["V1"][0] < 49) == ((), True)


@asynchronous
async def test_a_failed_cycle_hands_nothing_back_once_the_lock_is_lost(tmp_path):
    async with bench(tmp_path, *BRIEF) as site:
        site.tamper, site.has_lock = no_plan, False
        run = await site.controller.cycle()
    assert (codes(run), site.plant.written) == (["interrupted"], [])


@asynchronous
async def test_a_plan_for_other_valves_or_steps_is_not_carried(tmp_path):
    async with bench(tmp_path, *BRIEF) as site:
        await site.cycle()
        await site.restart("horizon.steps=1")
        site.tamper = no_plan
        run = await site.cycle()
    assert (run.outcome, "it is for other valves or steps" in run.summary) == ("failed", True)


@asynchronous
async def test_a_solve_that_outlasts_its_horizon_is_not_written(tmp_path):
    async with bench(tmp_path, *BRIEF) as site:
        site.tamper = lambda plan: site.clock.advance(3 * HOUR) or plan
        run = await site.cycle()
    assert "does not cover the present time" in run.summary
    assert "plan.commit" not in site.plant.written
