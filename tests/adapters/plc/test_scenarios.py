"""The simulated PLC's own scenarios, run again with the Structured Text block in its place."""

import pytest

from mpcd.control.write.handover import beat, hand_over, write_setpoints
from tests.control.test_handover import *  # noqa: F403
from tests.control.test_handover import LOCAL, SCALAR, in_force
from tests.simulation.test_plc_refusals import *  # noqa: F403
from tests.support.block_plc import use_block
from tests.support.kit import asynchronous, local_plant, schedule


@pytest.fixture(autouse=True)
def the_block(monkeypatch):
    use_block(monkeypatch)


# A program cannot refuse a write, as the simulated server does. It resets the tag and falls back,
# so these two take the place of the scenarios that look at a write's status.


def test_a_scalar_plc_refuses_too_large_a_move():
    plant, kept = local_plant(SCALAR, "pcv.0.max_move_m=5"), []
    for setpoint in (44.0, 46.0):
        plant.put("pcv.V1.setpoint", setpoint)
        kept.append(plant.plc.registers["pcv.V1.setpoint"])
    assert kept == [-9999, 46]


@pytest.mark.parametrize("in_control", [False, True])
@asynchronous
async def test_a_scalar_plant_is_never_left_on_half_a_step(in_control):
    plant = local_plant(SCALAR, "pcv.1.min_setpoint_m=38")
    if in_control:
        assert (await hand_over(plant, plant.site, schedule(40))).acknowledged
    await write_setpoints(plant, plant.site, schedule(35), 0)
    await beat(plant, 5)
    assert in_force(plant) == LOCAL
