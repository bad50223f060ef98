"""What the morning shift learns of a burst in the night, from real cycles."""

from contextlib import closing
from datetime import timedelta

import pytest

from mpcd.daemon.control_room import ControlRoomLink
from mpcd.reports.operation.alarms import alarms_of, grouped
from mpcd.reports.operation.report import report_of
from mpcd.reports.status import Status
from mpcd.runlog.address import address_of
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.spool import Spool
from tests.support.rig import HOUR, START, asynchronous, bench

NIGHT = START - 5 * HOUR
TICK = timedelta(minutes=5)
SENSORS = """
[[logger]]
junction = "C"
[[logger]]
junction = "G"
[[meter]]
link = "M1"
[[meter]]
link = "M2"
"""


@asynchronous
async def test_a_burst_at_night_is_on_record_with_its_zone_and_what_the_guard_did(tmp_path):
    async with bench(tmp_path, "horizon.steps=4", start=NIGHT, more=SENSORS) as made:
        controller, clock = made.controller, made.clock
        made.plant.trouble("burst", "C", 8, after_hours=0.7, hours=2)
        with closing(Spool(made.log, tmp_path / "spool")) as spool:
            room = ControlRoomLink("village", spool, clock, lambda now: [])
            while clock.now() <= NIGHT + 1.5 * HOUR:
                trigger = await controller.tick()
                if trigger or clock.now().minute == 0:
                    room.after_cycle(controller, await controller.cycle(trigger or "schedule"))
                room.observe(controller)
                clock.advance(TICK)
            await room.close()
    reader = LogReader(address_of(made.site))
    groups = grouped(alarms_of(reader, Filter()))
    ((burst, *following),) = (group for group in groups if group[0].code == "unexplained_flow")
    assert burst.place == "all"
    assert burst.value == pytest.approx(8, rel=0.3)
    assert 0.7 * HOUR < burst.raised - NIGHT < 1.2 * HOUR
    assert "guard_active" in {alarm.code for alarm in following}
    assert any("unexplained_flow" in entry.alarms for entry in reader.entries(Filter()))
    report = report_of(reader, Status("village", "stopped", clock.now()), NIGHT, clock.now())
    assert report.alarm_counts["unexplained_flow"] == 1
    assert report.figures["guard"].value > 0
    assert all(sensor.readings for sensor in report.accuracy)
