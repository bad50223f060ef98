"""A history in which the real pumps and valves differ from the model's."""

from datetime import timedelta

import numpy as np
import pytest

from mpcd.control.clock import ManualClock
from mpcd.simulation.local import LocalPlant
from mpcd.studies.hindcast.replay import replay
from mpcd_adapters.files.history import read_history
from tests.support.hillside import LEVEL_CONTROLS, MONDAY, hillside

SENSORS = [f"logger.{junction}.pressure" for junction in ("D", "F", "H1")]
SENSORS += [f"meter.{link}.flow" for link in ("TRUNK", "WELL", "GATE", "BOOSTER", "DOWN")]


def recorded(path, columns):
    """The real booster stops 0.15 m early, the well trips at 07:00, and the gate is throttled."""
    real = hillside(controls=LEVEL_CONTROLS.replace("4.2", "4.05"))
    clock = ManualClock(MONDAY)
    plant = LocalPlant(real, clock)
    plant.trouble("pump_trip", "WELL", after_hours=7, hours=2)
    plant.trouble("valve_moved", "GATE", 30000)
    columns = dict.fromkeys((*SENSORS, "tank.TOWER.level"), str) | columns
    rows = [",".join(["time", *columns])]
    for _ in range(48):
        now = plant.catch_up()
        cells = (write(plant.reading(tag.split()[0], now).value) for tag, write in columns.items())
        rows.append(",".join([f"{now:%Y-%m-%d %H:%M}", *cells]))
        clock.advance(timedelta(minutes=15))
    path.write_text("\n".join(rows))
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "columns",
    [
        {},
        {
            "pump.WELL.running": lambda runs: "Running" if runs else "STOPPED",
            "pump.BOOSTER.running": str,
            "pump.BOOSTER.speed (%)": lambda speed: str(100 * speed),
            "valve.GATE.setting": str,
        },
    ],
    ids=["meters", "tags"],
)
def test_only_the_tripped_pump_is_named(tmp_path, columns):
    model = hillside()
    file = read_history(model, recorded(tmp_path / "history.csv", columns), ())
    assert not [text for text in file.warnings if "pump." in text or "valve." in text]
    found = replay(model, file.history)
    [alarm] = found.episodes.values()
    assert (alarm.code, alarm.place) == ("equipment_unexpected", "WELL")
    hours = [(time - MONDAY) / timedelta(hours=1) for time in (alarm.raised, alarm.cleared)]
    assert hours == [7.25, 9]
    if columns:  # tags are known when pressures are predicted, and flows are not
        read = file.history.readings(SENSORS[0])
        errors = found.predicted[SENSORS[0]] - read
        assert np.abs(errors[28:36]).max() < (read[27] - read[28]) / 3
