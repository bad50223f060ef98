from datetime import UTC, datetime

import pytest

from mpcd.control.clock import FastClock
from mpcd.daemon.scheduler import CycleScheduler, next_cycle
from mpcd.site.load import load_site
from tests.support.rig import DATA, START, asynchronous, until


@pytest.mark.parametrize(
    ("settings", "hour", "minute"),
    [
        ([], 6, 0),
        (["control.interval_minutes=15"], 5, 15),
        (["horizon.step_minutes=15"], 6, 0),
        (["horizon.timezone=Asia/Kolkata"], 5, 30),
    ],
)
def test_cycles_fall_on_step_boundaries(settings, hour, minute):
    site = load_site(DATA / "village.toml", settings)
    assert next_cycle(site, START) == datetime(2025, 6, 2, hour, minute, tzinfo=UTC)


@asynchronous
async def test_apscheduler_alone_fires_once_an_hour_of_a_fast_clock_and_never_early():
    clock, fired = FastClock(START, 20_000), []
    timetable = CycleScheduler(
        load_site(DATA / "village.toml"), clock, lambda _: fired.append(clock.now())
    )
    await until(lambda: len(fired) >= 5)
    timetable.close()
    hours = [int((time - START).total_seconds() // 3600) for time in fired]
    assert hours == sorted(set(hours))
    assert hours[0] >= 1
