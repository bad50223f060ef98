"""What the morning shift learns of a burst that came and went in the night."""

from contextlib import closing
from datetime import timedelta

import pytest

from mpcd.daemon.operation import OperationLink
from mpcd.reports.operation.alarms import alarms_of, grouped
from mpcd.reports.operation.report import report_of
from mpcd.reports.status import Status
from mpcd.runlog.address import address_of
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.spool import Spool
from tests.support.kit import asynchronous
from tests.support.rig import HOUR, SENSORS, START, bench

NIGHT = START - 5 * HOUR
TICK = timedelta(minutes=5)


@pytest.mark.slow
@asynchronous
async def test_a_burst_at_night_is_one_alarm_with_its_zone_start_and_end(tmp_path):
    async with bench(tmp_path, "horizon.steps=4", start=NIGHT, more=SENSORS) as made:
        controller, clock = made.controller, made.clock
        made.plant.trouble("burst", "C", 12, after_hours=0.7, hours=2)
        with closing(Spool(made.log, tmp_path / "spool")) as spool:
            room = OperationLink("village", spool, clock, lambda now: [])
            while clock.now() <= NIGHT + 4 * HOUR:
                trigger = await controller.tick()
                if trigger or clock.now().minute == 0:
                    room.after_cycle(controller, await controller.cycle(trigger or "schedule"))
                room.observe(controller)
                clock.advance(TICK)
            await room.close()
    reader = LogReader(address_of(made.site))
    ((burst, *following),) = grouped(alarms_of(reader, Filter()))
    assert (burst.code, burst.place) == ("unexplained_flow", "all")
    assert burst.value == pytest.approx(12, rel=0.3)
    assert 0.7 * HOUR < burst.raised - NIGHT < 1.2 * HOUR
    assert 2.7 * HOUR < burst.cleared - NIGHT < 3.7 * HOUR
    assert "guard_active" in {alarm.code for alarm in following}
    assert "unexplained_flow" in reader.entries(Filter(until=NIGHT + 2.1 * HOUR))[0].alarms
    report = report_of(reader, Status("village", "stopped", clock.now()), NIGHT, clock.now())
    assert report.alarm_counts["unexplained_flow"] == 1
    assert report.figures["guard"].value > 0
    assert all(sensor.readings for sensor in report.accuracy)
