"""Where the valves were at the time of a reading, which may have arrived late."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from mpcd.records.actuators import Actuator

_KEPT_LOOKS = 150  # at one a minute, longer than any reading is accepted for
_MOVING = timedelta(minutes=2)  # how long a valve may take to reach a new setting
_SAME_SETTING = 0.3  # in m or L/s


@dataclass(frozen=True)
class ValveLook:
    time: datetime
    remote: bool
    """Whether the valves were following mpcd."""
    settings: Mapping[Actuator, float]
    errors: Mapping[Actuator, float]
    """How far off a setting may be."""
    stamps: Mapping[Actuator, datetime]
    """When the plant says that each setting was current."""


class ValveHistory:
    def __init__(self) -> None:
        self._looks: deque[ValveLook] = deque(maxlen=_KEPT_LOOKS)

    def add(self, look: ValveLook) -> None:
        while self._looks and self._looks[-1].time > look.time:  # the clock has stepped back
            self._looks.pop()
        self._looks.append(look)

    def at(self, time: datetime, step_start: datetime) -> ValveLook | None:
        """Return None if nobody was watching then."""
        # Of two looks at one time, the later brought the reading, or it would not be new.
        later = [look for look in self._looks if look.time >= time]
        after = next((look for look in reversed(later) if look.time == later[0].time), None)
        earlier_looks = [
            look for look in self._looks if after and look is not after and look.time <= after.time
        ]
        before = earlier_looks[-1] if earlier_looks else None
        if after is None or before is None:
            return after if after and after.time - time <= 3 * _MOVING else None
        settled = after.time - time < _MOVING < min(time - before.time, time - step_start)
        settings, errors = dict(after.settings), dict(after.errors)
        for valve, value in after.settings.items():
            earlier = before.settings.get(valve, value)
            if abs(value - earlier) > _SAME_SETTING and not settled:
                changed_later = after.stamps.get(valve, after.time) > time + _MOVING
                settings[valve] = earlier if changed_later and before.time >= step_start else value
                errors[valve] = abs(value - earlier) / 2
        return ValveLook(time, after.remote, settings, errors, after.stamps)
