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


class HurriedClock:
    """Runs in real time, but can hurry to a given moment, so that slow solves miss no step."""

    def __init__(self, start: datetime) -> None:
        self._leg = (start.astimezone(UTC), time.monotonic(), 0.0, 1.0)

    @property
    def speed(self) -> float:
        _, origin, hurry_s, speed = self._leg
        return speed if time.monotonic() - origin < hurry_s else 1.0

    def now(self) -> datetime:
        start, origin, hurry_s, speed = self._leg
        elapsed = time.monotonic() - origin
        return start + timedelta(seconds=elapsed + min(elapsed, hurry_s) * (speed - 1))

    def hurry(self, until: datetime, seconds: float) -> None:
        """Arrive at `until` after this many real seconds."""
        now = self.now()
        speed = max((until - now).total_seconds() / seconds, 1.0)
        self._leg = (now, time.monotonic(), seconds, speed)

    def advance(self, by: timedelta) -> None:
        """Jump forwards, or backwards."""
        self._leg = (self.now() + by, time.monotonic(), 0.0, 1.0)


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
