"""Both sides of the handover, with faults on the wire between them."""

import asyncio
import math
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpcd.control.ports import PlantError, Reading
from mpcd.control.write import handover
from mpcd.control.write.handover import beat, hand_back, hand_over, write_setpoints
from mpcd.records import tags
from tests.support.kit import HOUR, START, asynchronous, follows, local_plant, schedule

pytestmark = pytest.mark.usefixtures("quick_servers")

IMPATIENT = "control.acknowledge_s=0.01"
SCALAR = "control.handover=scalar"


class Wire:
    """Passes values on one at a time through `on_write(tag, value)`, which gives the status."""

    def __init__(self, plant, on_write=None, on_read=None):
        self._plant = plant
        self._on_write = on_write or plant.put
        self._on_read = on_read or (lambda readings: readings)

    async def read(self, names):
        return self._on_read(await self._plant.read(names))

    async def write(self, values):
        return {tag: self._on_write(tag, value) for tag, value in values.items()}


def in_force(plant):
    plant.catch_up()
    return plant.simulation.setpoint_in_force_m("V1"), plant.simulation.flow_l_s["G"]


LOCAL = (50, 0)


def test_the_checksum_is_the_one_in_the_manual():
    assert handover.checksum(1767225600, 3600, 1767232800, [(30.5, 31.0), (0.0, 2.5)]) == 1177786416


@asynchronous
async def test_the_plant_follows_an_acknowledged_schedule_step_by_step_until_it_expires():
    plant = local_plant()
    result = await hand_over(plant, plant.site, schedule(steps=3))
    assert (result.sequence, result.acknowledged, result.problem) == (1, True, None)
    assert [write.tag for write in result.writes[-3:]] == [
        *(tags.COMMIT, "pcv.V1.setpoint", "pcv.S2.setpoint")
    ]
    seen = []
    for _ in range(4):
        seen.append(in_force(plant))
        plant.clock.advance(HOUR)
    assert seen == [(40, 2), (40.125, 2), (40.25, 2), LOCAL]
    assert await follows(plant, plant.site, schedule(steps=3)) is False


@pytest.mark.parametrize(("last", "expected"), [(7, 8), (32767, 1)])
@asynchronous
async def test_sequence_numbers_carry_on_from_the_plant_and_wrap(last, expected):
    plant = local_plant()
    plant.put(tags.COMMIT, last)
    result = await hand_over(plant, plant.site, schedule())
    assert (result.sequence, result.acknowledged) == (expected, True)


@pytest.mark.parametrize("lost", ["pcv.S2.schedule", "afv.G.schedule", tags.EXPIRY, tags.COMMIT])
@pytest.mark.parametrize("status", ["BadDeviceFailure", "Good"])
@asynchronous
async def test_a_write_that_is_refused_or_dropped_leaves_the_last_plan_in_force(lost, status):
    plant = local_plant(IMPATIENT)
    await hand_over(plant, plant.site, schedule(40))
    wire = Wire(plant, lambda tag, value: status if tag == lost else plant.put(tag, value))
    new = schedule(35, steps=20, flush_l_s=1)
    result = await hand_over(wire, plant.site, new)
    assert not result.acknowledged
    is_silent = (lost, status) == (tags.COMMIT, "Good")
    assert ("did not acknowledge" if is_silent else lost) in result.problem
    assert list(plant.plc.accepted) == [schedule(40)]
    assert (await hand_over(plant, plant.site, new)).acknowledged


@asynchronous
async def test_a_write_that_lands_between_read_back_and_commit_is_caught_by_the_checksum():
    plant = local_plant()

    def with_straggler(tag, value):
        if tag == tags.COMMIT:
            plant.put("pcv.S2.schedule", (20.0,) * 24)
        return plant.put(tag, value)

    result = await hand_over(Wire(plant, with_straggler), plant.site, schedule())
    assert "does not match its checksum" in result.problem
    assert in_force(plant) == LOCAL


@given(st.lists(st.integers(0, 9), min_size=8, max_size=40))
@asynchronous
async def test_however_two_attempts_interleave_only_whole_plans_take_effect(delays):
    plant, plans = local_plant("control.acknowledge_s=1e-9"), (schedule(40), schedule(35, 20))

    class Slow(Wire):
        async def write(self, values):
            statuses = {}
            for tag, value in values.items():
                for _ in range(delays.pop() ** 2 if delays else 0):
                    await asyncio.sleep(0)
                statuses[tag] = plant.put(tag, value)
            return statuses

    results = await asyncio.gather(*(hand_over(Slow(plant), plant.site, plan) for plan in plans))
    assert all(accepted in plans for accepted in plant.plc.accepted)
    for plan, result in zip(plans, results, strict=True):
        assert plan in plant.plc.accepted or not result.acknowledged


@asynchronous
async def test_an_acknowledgement_of_a_rivals_plan_is_not_taken_for_ones_own():
    plant = local_plant(IMPATIENT)

    def overtaken(tag, value):
        if tag == tags.COMMIT:
            for name, rival in handover.staged(plant.site, schedule(35)).items():
                plant.put(name, rival)
        return plant.put(tag, value)

    result = await hand_over(Wire(plant, overtaken), plant.site, schedule(40))
    assert list(plant.plc.accepted) == [schedule(35)]
    assert not result.acknowledged


@asynchronous
async def test_a_commit_whose_reply_is_lost_is_settled_by_the_plants_answer():
    plant = local_plant()

    def no_reply(tag, value):
        status = plant.put(tag, value)
        if tag == tags.COMMIT:
            raise PlantError("Cut.")
        return status

    assert (await hand_over(Wire(plant, no_reply), plant.site, schedule())).acknowledged


@asynchronous
async def test_a_commit_that_arrives_after_its_sender_gave_up_is_refused():
    plant = local_plant(IMPATIENT)
    wire = Wire(plant, lambda tag, value: "Good" if tag == tags.COMMIT else plant.put(tag, value))
    result = await hand_over(wire, plant.site, schedule())
    assert "withdrawn" in result.problem
    plant.put(tags.COMMIT, result.sequence)
    assert not plant.plc.accepted


@asynchronous
async def test_after_a_lost_acknowledgement_the_plants_echo_shows_what_it_follows():
    plant = local_plant(IMPATIENT)

    def down_once_committed(passing):
        if plant.plc.accepted:
            raise PlantError("Down.")
        return passing

    wire = Wire(plant, lambda t, v: plant.put(down_once_committed(t), v), down_once_committed)
    result = await hand_over(wire, plant.site, schedule())
    assert not result.acknowledged
    assert "may be following" in result.problem
    assert await follows(plant, plant.site, schedule()) is True
    assert await follows(plant, plant.site, schedule(35)) is False


@asynchronous
async def test_an_acknowledgement_that_shows_only_after_the_withdrawal_still_counts():
    plant = local_plant(IMPATIENT)

    def late(found):
        is_withdrawn = plant.plc.registers[tags.CHECKSUM] == 0
        return found if is_withdrawn else found | {tags.ACKNOWLEDGED: Reading(0, "Good")}

    assert (await hand_over(Wire(plant, on_read=late), plant.site, schedule())).acknowledged


@asynchronous
async def test_a_read_back_of_doubtful_quality_confirms_nothing():
    plant, tag = local_plant(IMPATIENT), "pcv.V1.schedule"

    def doubtful(found):
        return found | {tag: replace(found[tag], quality="Uncertain")} if tag in found else found

    result = await hand_over(Wire(plant, on_read=doubtful), plant.site, schedule())
    assert result.problem == f"{tag} did not read back as written."
    assert not plant.plc.accepted


@asynchronous
async def test_nothing_is_staged_while_a_mapped_clock_cannot_be_read():
    plant = local_plant(f'tags."{tags.CLOCK}"="s=Clock"')
    wire = Wire(
        plant, on_read=lambda found: found | {tags.CLOCK: Reading(None, "BadNodeIdUnknown")}
    )
    result = await hand_over(wire, plant.site, schedule(), clock=plant.clock)
    assert f"{tags.CLOCK} holds no time" in result.problem
    assert result.writes == ()


@asynchronous
async def test_nothing_is_staged_without_a_readable_sequence_number():
    plant = local_plant()
    wire = Wire(plant, on_read=lambda found: found | {tags.ACKNOWLEDGED: Reading(3, "Uncertain")})
    result = await hand_over(wire, plant.site, schedule())
    assert (result.acknowledged, result.writes) == (False, ())


@pytest.mark.parametrize(
    "broken",
    [
        schedule(math.nan),
        schedule(steps=25),
        replace(schedule(), flow_l_s={}),
        replace(schedule(), flow_l_s={"G": (0.0,)}),
    ],
)
@asynchronous
async def test_an_incomplete_schedule_is_never_written(broken):
    plant = local_plant()
    result = await hand_over(plant, plant.site, broken)
    assert (result.acknowledged, result.writes) == (False, ())


JUMPY = replace(schedule(48), pressure_m={"V1": (48.0,) * 23 + (40.0,), "S2": (48.0,) * 24})


@pytest.mark.parametrize(
    ("setting", "plan", "reason"),
    [
        ("pcv.0.min_setpoint_m=41", schedule(), "bounds"),
        ("pcv.0.max_setpoint_m=42", schedule(), "bounds"),
        ("afv.0.max_flow_l_s=1.5", schedule(), "bounds"),
        ("pcv.0.max_move_m=5", schedule(), "moves further"),
        ("pcv.0.max_move_m=5", JUMPY, "moves further"),
        (IMPATIENT, schedule(start=START - 24 * HOUR), "expired"),
        (IMPATIENT, schedule(start=START + HOUR), "not begun"),
    ],
)
@asynchronous
async def test_the_plc_refuses_a_whole_plan_for_one_fault(setting, plan, reason):
    plant = local_plant(setting)
    assert reason in (await hand_over(plant, plant.site, plan)).problem
    assert in_force(plant) == LOCAL


@asynchronous
async def test_a_plc_whose_clock_is_a_little_behind_takes_the_plan():
    plant = local_plant()
    plant.clock.advance(timedelta(seconds=-20))
    assert (await hand_over(plant, plant.site, schedule())).acknowledged
    assert in_force(plant) == (40, 2)


@pytest.mark.parametrize(
    ("tag", "value", "status"),
    [
        ("pcv.V1.schedule", (30.0,) * 23, "BadOutOfRange"),
        ("pcv.V1.schedule", (math.nan,) * 24, "BadOutOfRange"),
        ("pcv.V1.setpoint", math.inf, "BadOutOfRange"),
        ("pcv.V1.schedule", 30.0, "BadTypeMismatch"),
        (tags.COMMIT, 1.0, "BadTypeMismatch"),
        (tags.START, -1, "BadOutOfRange"),
        ("pcv.V1.enabled", False, "BadNotWritable"),
        (tags.ACKNOWLEDGED, 1, "BadNotWritable"),
        ("pcv.V9.setpoint", 30.0, "BadNodeIdUnknown"),
    ],
)
def test_the_plc_refuses_values_that_do_not_fit(tag, value, status):
    assert local_plant().put(tag, value) == status


@asynchronous
async def test_without_a_heartbeat_the_plc_falls_back_and_only_a_new_plan_resumes():
    plant = local_plant(timeout_s=90)
    await hand_over(plant, plant.site, schedule())
    for count in (1, 2, 3):
        plant.clock.advance(timedelta(seconds=60))
        await beat(plant, count)
    plant.clock.advance(timedelta(seconds=60))
    await beat(plant, 3)  # The same count again is no heartbeat.
    assert in_force(plant) == (40, 2)
    plant.clock.advance(timedelta(seconds=31))
    assert in_force(plant) == LOCAL
    await beat(plant, 4)
    assert in_force(plant) == LOCAL
    await hand_over(plant, plant.site, schedule())
    assert in_force(plant) == (40, 2)
    assert await hand_back(plant)
    assert in_force(plant) == LOCAL


@asynchronous
async def test_a_disabled_pcv_holds_and_a_disabled_afv_shuts_until_the_next_plan():
    plant = local_plant()
    await hand_over(plant, plant.site, schedule())
    for enabled in (False, True):
        plant.plc.enable("pcv.V1.enabled", enabled)
        plant.plc.enable("afv.G.enabled", enabled)
        plant.clock.advance(HOUR)
        assert in_force(plant) == (40, 0)
    assert plant.simulation.setpoint_in_force_m("S2") == 41.25
    await hand_over(plant, plant.site, schedule(), step=2)
    assert in_force(plant) == (40.25, 2)


@asynchronous
async def test_advice_reaches_its_own_tags_and_moves_nothing():
    plant = local_plant()
    result = await hand_over(plant, plant.site, schedule(), advisory=True)
    assert result.acknowledged
    assert all("advice" in write.tag for write in result.writes)
    assert plant.plc.registers["pcv.V1.advice"] == schedule().pressure_m["V1"]
    assert plant.plc.registers[tags.ADVICE_START] == START.timestamp()
    assert in_force(plant) == LOCAL


@asynchronous
async def test_half_written_advice_has_no_start():
    plant = local_plant()
    await hand_over(plant, plant.site, schedule(), advisory=True)
    wire = Wire(plant, lambda tag, value: "Bad" if tag == "afv.G.advice" else plant.put(tag, value))
    assert not (await hand_over(wire, plant.site, schedule(35), advisory=True)).acknowledged
    assert plant.plc.registers[tags.ADVICE_START] == 0


@asynchronous
async def test_a_scalar_plant_holds_each_setpoint_until_the_next_is_written():
    plant = local_plant(SCALAR)
    assert (await hand_over(plant, plant.site, schedule())).acknowledged
    plant.clock.advance(HOUR)
    assert in_force(plant) == (40, 2)
    await write_setpoints(plant, plant.site, schedule(), 1)
    assert in_force(plant) == (40.125, 2)


@pytest.mark.parametrize("in_control", [False, True])
@asynchronous
async def test_a_scalar_plant_is_never_left_on_half_a_step(in_control):
    plant = local_plant(SCALAR, "pcv.1.min_setpoint_m=38")
    if in_control:
        await hand_over(plant, plant.site, schedule(40))
    writes = await write_setpoints(plant, plant.site, schedule(35), 0)
    assert [write.status for write in writes[:2]] == ["Good", "BadOutOfRange"]
    await beat(plant, 5)
    assert in_force(plant) == LOCAL
