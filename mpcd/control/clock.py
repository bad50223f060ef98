"""The plant's time: real, sped up, or moved by hand."""

import time
from datetime import UTC, datetime, timedelta


class SystemClock:
    """The host's clock."""

    speed = 1.0

    def now(self) -> datetime:
        return datetime.now(UTC)


class FastClock:
    """Runs `speed` times as fast as real time. A copy sent to another process keeps in step."""

    def __init__(self, start: datetime, speed: float) -> None:
        self.speed = speed
        self._start = start.astimezone(UTC)
        self._origin = time.monotonic()

    def now(self) -> datetime:
        return self._start + timedelta(seconds=(time.monotonic() - self._origin) * self.speed)

    def advance(self, by: timedelta) -> None:
        """Jump forwards, or backwards."""
        self._start += by


class ManualClock:
    """Stands still until it is moved."""

    speed = 1.0

    def __init__(self, start: datetime) -> None:
        self.set(start)

    def now(self) -> datetime:
        return self._now

    def set(self, now: datetime) -> None:
        self._now = now.astimezone(UTC)

    def advance(self, by: timedelta) -> None:
        """Jump forwards, or backwards."""
        self._now += by
