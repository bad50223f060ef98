"""Each rule between a plan and the valves, on its own, so that no other rule can cover for it."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.control.ports import Reading
from mpcd.control.write import handover, interlocks, staging
from mpcd.model.site_model import load_model
from mpcd.planning.baseline import build_baseline
from mpcd.planning.check import judge
from mpcd.records import tags
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Verdict
from mpcd.records.schedule import Schedule
from mpcd.site.load import load_site
from tests.support.kit import asynchronous
from tests.support.rig import DATA, HOUR, START, bench, codes

SCALAR = "control.handover=scalar"
BOUNDED = ("pcv.0.min_setpoint_m=30", "pcv.0.max_setpoint_m=44", "pcv.0.max_move_m=3")
VALVES = Conditions(START, setpoint_in_force_m={"V1": 40.0, "S2": 40.0})


def three_steps(v1=(40, 41, 42), s2=(40, 41, 42), flush=(0, 0, 2)):
    """Only the last step is in the cleaning window."""
    return Schedule(START, 3600, 3, {"V1": v1, "S2": s2}, {"G": flush})


@pytest.fixture(scope="module")
def village():
    return load_site(DATA / "village.toml", BOUNDED)


def test_a_sound_schedule_meets_no_objection(village):
    assert interlocks.judge_valves(village, VALVES, three_steps(), 0) is None
    assert interlocks.judge_shape(village, three_steps()) is None


@pytest.mark.parametrize(
    ("schedule", "state", "objection"),
    [
        (three_steps(v1=(31, 29, 31)), {"setpoint_in_force_m": {"V1": 31}}, "min_setpoint_m"),
        (three_steps(v1=(42, 45, 43)), {}, "max_setpoint_m"),
        (three_steps(v1=(44, 44, 44)), {}, "max_move_m"),
        (three_steps(v1=(40, 40, 44)), {}, "max_move_m"),
        (three_steps(), {"setpoint_in_force_m": {}}, "unknown"),
        (three_steps(), {"disabled_pcvs": ("S2",)}, "disabled"),
        (three_steps(flush=(0, 0, 5)), {}, "outside 0 to 4"),
        (three_steps(flush=(0, 2, 2)), {}, "cleaning window"),
        (three_steps(), {"disabled_afvs": ("G",)}, "disabled"),
        (three_steps(), {"no_flushing": True}, "flushing is stopped"),
    ],
)
def test_a_schedule_that_a_valve_may_not_follow_is_refused(village, schedule, state, objection):
    assert objection in interlocks.judge_valves(village, replace(VALVES, **state), schedule, 0)


@pytest.mark.parametrize("change", [{"flow_l_s": {}}, {"step_s": 900}, {"steps": 25}])
def test_a_schedule_for_other_valves_or_steps_is_refused(village, change):
    assert interlocks.judge_shape(village, replace(three_steps(), **change))


def test_a_fault_is_refused_even_where_no_limit_is_broken(village):
    verdict = Verdict(("tank T drains",), (), None, None)
    assert interlocks.judge_verdict(village, verdict) == "tank T drains"


def test_a_disabled_valve_is_not_counted_on_to_follow_its_schedule(village):
    valves = replace(VALVES, disabled_pcvs=("S2",), disabled_afvs=("G",))
    followed = interlocks.as_followed(village, three_steps(), valves)
    assert followed == three_steps(s2=(40, 40, 40), flush=(0, 0, 0))


def failing(plan):
    return replace(plan, status="failed", schedule=None, verdict=None, message="Ipopt gave up.")


@asynchronous
async def test_a_plan_whose_time_has_passed_during_the_solve_is_not_written(tmp_path):
    async with bench(tmp_path) as site:
        site.tamper = lambda plan: site.clock.advance(25 * HOUR) or plan
        run = await site.cycle()
        assert (run.outcome, codes(run)) == ("failed", ["no_plan", "plan_refused"])
        assert tags.COMMIT not in site.plant.written


@asynchronous
async def test_a_daemon_without_the_lock_does_not_even_hand_back(tmp_path):
    async with bench(tmp_path) as site:
        site.has_lock, site.tamper = False, failing
        assert "lost the site's lock" in (await site.controller.cycle()).summary
        assert site.plant.written == []


@asynchronous
async def test_no_scalar_step_is_written_once_the_lock_is_lost(tmp_path):
    async with bench(tmp_path, SCALAR) as site:
        await site.cycle()
        site.has_lock = False
        site.plant.written.clear()
        site.clock.advance(HOUR)
        await site.controller.tick()
        assert site.plant.written == []


@asynchronous
async def test_a_scalar_step_is_judged_again_before_it_is_written(tmp_path):
    async with bench(tmp_path, SCALAR, "pcv.0.max_move_m=3") as site:
        site.plc.enable("pcv.V1.enabled", False)
        await site.cycle()
        # It was moved by hand, further than one move from its plan, and is given back.
        site.plant.lies["pcv.V1.in_force"] = Reading(40.0, "Good")
        site.plc.enable("pcv.V1.enabled", True)
        site.plant.written.clear()
        site.clock.advance(HOUR)
        await site.controller.writer.pulse()
        assert "the next setpoints were not written" in site.controller.writer.loss.cause
        assert "pcv.S2.setpoint" not in site.plant.written


@asynchronous
async def test_a_plan_that_someone_else_committed_gets_no_heartbeat_and_no_hand_back(tmp_path):
    async with bench(tmp_path) as site:
        rivals = (await site.cycle()).in_force
        rivals = replace(rivals, pressure_m=dict.fromkeys(rivals.pressure_m, (45.0,) * 24))
        assert (await handover.hand_over(site.plant, site.site, rivals)).acknowledged
        site.plant.written.clear()
        await site.controller.tick()
        assert tags.HEARTBEAT not in site.plant.written
        assert "no_plan" in codes(site.controller)


@asynchronous
async def test_control_ends_when_heartbeats_keep_failing(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        site.plant.refused.add(tags.HEARTBEAT)
        for _ in range(3):
            site.clock.advance(timedelta(seconds=site.site.control.heartbeat_s))
            await site.controller.tick()
        assert "no_plan" in codes(site.controller)
        assert site.controller.writer.active is None


@asynchronous
async def test_a_scalar_handover_that_stops_halfway_hands_back_at_once(tmp_path):
    async with bench(tmp_path, SCALAR) as site:
        schedule = (await site.cycle()).in_force
        site.plant.refused.add("pcv.S2.setpoint")
        assert not (await handover.hand_over(site.plant, site.site, schedule)).acknowledged
        assert not site.plc.remote


@asynchronous
async def test_the_last_plan_is_not_carried_past_a_scalar_handover_that_stopped_halfway(tmp_path):
    async with bench(tmp_path, SCALAR) as site:
        await site.cycle()
        site.plant.refused.add("pcv.S2.setpoint")
        assert (await site.cycle()).outcome == "failed"
        assert not site.controller.writer.in_control


@asynchronous
async def test_a_plan_that_the_plant_has_dropped_is_handed_over_again_to_be_carried(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        await site.plant.write({tags.HEARTBEAT: 0})
        site.tamper = failing
        assert (await site.controller.cycle()).outcome == "carried"
        assert site.plc.remote


@asynchronous
async def test_a_plan_is_not_carried_past_a_disabled_valve_whose_setting_is_unknown(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        await site.restart()
        site.plc.enable("pcv.S2.enabled", False)
        site.plant.lies["pcv.S2.in_force"] = Reading(None, "BadSensorFailure")
        site.tamper = failing
        run = await site.cycle()
        assert run.outcome == "failed"
        assert "nor can the last plan go on" in run.summary
        assert "under the minimum pressure" in run.summary


@asynchronous
async def test_a_plan_for_other_steps_is_not_carried_after_a_restart(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        await site.restart("horizon.steps=12")
        site.tamper = failing
        run = await site.cycle()
        assert run.outcome == "failed"
        assert "for other valves or steps" in run.summary


@pytest.mark.parametrize(
    ("setting", "goes_on"), [("limits.max_range_m=9", True), ("control.mode=shadow", False)]
)
@asynchronous
async def test_a_reload_keeps_the_plan_in_force_only_if_it_still_fits(tmp_path, setting, goes_on):
    async with bench(tmp_path) as site:
        await site.cycle()
        old = site.controller
        await site.restart(setting)
        await site.controller.take_over_from(old)
        assert (site.controller.writer.in_control, site.plc.remote) == (goes_on, goes_on)


@asynchronous
async def test_an_error_of_mpcds_own_hands_back(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        site.tamper = lambda plan: None
        run = await site.cycle()
        assert (run.outcome, codes(run)) == ("failed", ["no_plan", "internal_error"])
        assert not site.plc.remote


@asynchronous
async def test_a_valve_that_is_enabled_during_the_solve_is_planned_for_before_the_write(tmp_path):
    async with bench(tmp_path) as site:
        site.plc.enable("afv.G.enabled", False)
        site.tamper = lambda plan: site.plc.enable("afv.G.enabled", True) or plan
        assert (await site.cycle()).conditions.disabled_afvs == ()


def test_past_the_end_of_a_short_schedule_a_pcv_holds_and_an_afv_is_shut(village):
    arrays = staging.arrays(village, three_steps(), "schedule")
    assert (set(arrays["pcv.V1.schedule"][3:]), set(arrays["afv.G.schedule"][3:])) == ({42}, {0})


def test_a_schedule_for_which_epanet_finds_no_steady_state_has_a_fault(village):
    baseline = build_baseline(load_model(village), VALVES, 3)
    run = baseline.simulate(three_steps())
    assert judge(baseline, three_steps(), run).faults == ()
    unbalanced = replace(run, balanced=np.array([True, False, True]))
    assert "no steady state in step 1" in judge(baseline, three_steps(), unbalanced).faults[0]
