"""What the PLC refuses although mpcd would never send it."""

from datetime import timedelta

import pytest

from mpcd.control.write.handover import Refusal, checksum, hand_over, staged
from mpcd.records import tags
from tests.support.kit import HOUR, asynchronous, local_plant, schedule

SCALAR = "control.handover=scalar"


def put_all(plant, values):
    return [plant.put(tag, value) for tag, value in values.items()]


@pytest.mark.parametrize("length_s", [0, 3600 + 1800, 25 * 3600])
def test_a_plan_that_is_no_whole_number_of_steps_within_the_arrays_is_refused(length_s):
    plant = local_plant()
    values = staged(plant.site, schedule())
    arrays = [value for value in values.values() if isinstance(value, tuple)]
    values[tags.EXPIRY] = values[tags.START] + length_s
    values[tags.CHECKSUM] = checksum(values[tags.START], 3600, values[tags.EXPIRY], arrays)
    put_all(plant, values | {tags.COMMIT: 1})
    assert (plant.plc.registers[tags.REFUSAL], plant.plc.remote) == (Refusal.TIME, False)


def test_a_repeated_commit_takes_no_plan():
    plant = local_plant()
    for plan in (schedule(40), schedule(35)):
        put_all(plant, staged(plant.site, plan) | {tags.COMMIT: 1})
    assert list(plant.plc.accepted) == [schedule(40)]


def test_a_clock_that_is_set_back_does_not_put_off_the_heartbeats_timeout():
    plant = local_plant(timeout_s=90)
    plant.clock.advance(HOUR)
    put_all(plant, staged(plant.site, schedule()) | {tags.COMMIT: 1})
    for seconds, remote in ((-1800, True), (91, False)):
        plant.clock.advance(timedelta(seconds=seconds))
        plant.catch_up()
        assert plant.plc.remote == remote


def test_a_scalar_plc_stays_local_until_every_valve_has_a_setpoint():
    plant = local_plant(SCALAR)
    put_all(plant, {"pcv.V1.setpoint": 40.0, "afv.G.setpoint": 0.0, tags.HEARTBEAT: 1})
    assert not plant.plc.remote
    put_all(plant, {"pcv.S2.setpoint": 40.0, tags.HEARTBEAT: 2})
    assert plant.plc.remote


def test_a_scalar_plc_refuses_too_large_a_move():
    plant = local_plant(SCALAR, "pcv.0.max_move_m=5")
    assert [plant.put("pcv.V1.setpoint", m) for m in (44.0, 46.0)] == ["BadOutOfRange", "Good"]


@asynchronous
async def test_a_number_that_the_plc_holds_but_never_answered_is_not_sent_again():
    plant = local_plant()
    plant.plc.registers[tags.COMMIT] = 1
    result = await hand_over(plant, plant.site, schedule())
    assert (result.sequence, result.acknowledged) == (2, True)
