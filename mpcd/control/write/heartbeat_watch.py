"""Notice a second writer at the PLC, by heartbeats that this daemon did not send."""

from collections import deque
from datetime import datetime, timedelta

_REMEMBERED_BEATS = 64  # A gateway's cache may show any recent one.
_SET_BY_PLC = (0, 1)
_QUIET_BEATS = 3  # By then the PLC itself has given up on the other writer.


class HeartbeatWatch:
    """Counting goes on from the PLC's own count, so that two daemons never send the same one."""

    def __init__(self, heartbeat_s: float) -> None:
        self._quiet = timedelta(seconds=_QUIET_BEATS * heartbeat_s)
        self._sent: deque[int] = deque(maxlen=_REMEMBERED_BEATS)
        self._seen: int | None = None
        self._rival_at: datetime | None = None

    @property
    def latest(self) -> int:
        """The count to go on from. A PLC that takes a plan sets a count of 0 to 1."""
        return self._sent[-1] if self._sent else max(self._seen or 0, 1)

    def sending(self, count: int) -> None:
        if count:
            self._sent.append(count)

    def saw(self, count: int | None, now: datetime) -> bool:
        """Note the PLC's count, and tell whether someone else has changed it."""
        if count is None:
            return False
        before, self._seen = self._seen, count
        if before is None or count in (before, *_SET_BY_PLC, *self._sent):
            return False
        self._rival_at = now
        self._sent.clear()
        return True

    def has_rival(self, now: datetime) -> bool:
        return self._rival_at is not None and abs(now - self._rival_at) <= self._quiet
