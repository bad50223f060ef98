import time
from datetime import UTC, datetime, timedelta

import pytest

from mpcd.daemon.scheduler import CycleScheduler, next_cycle
from mpcd.site.load import load_site
from tests.support.kit import asynchronous
from tests.support.rig import DATA, HOUR, START, until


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


class WaitingClock:
    """A fast clock that waits at `limit`, so that a busy machine makes it miss no hour."""

    speed = 20_000

    def __init__(self, true_speed):
        self.limit = self._now = START
        self._true_speed, self._read_at = true_speed, time.monotonic()

    def now(self):
        last, self._read_at = self._read_at, time.monotonic()
        passed = timedelta(seconds=(self._read_at - last) * self._true_speed)
        self._now = min(self._now + passed, self.limit)
        return self._now


@pytest.mark.parametrize("true_speed", [20_000, 10_000], ids=["true", "slower than the timer"])
@asynchronous
async def test_apscheduler_alone_fires_once_an_hour_of_a_fast_clock_and_never_early(true_speed):
    clock, fired = WaitingClock(true_speed), []

    def on_due(trigger):
        fired.append((trigger, clock.now()))
        clock.limit = scheduler.next_run

    scheduler = CycleScheduler(load_site(DATA / "village.toml"), clock, on_due)
    clock.limit = scheduler.next_run
    await until(lambda: len(fired) >= 5)
    scheduler.close()
    assert fired[:5] == [("schedule", START + hours * HOUR) for hours in range(1, 6)]
