"""Where the valves were at the time of a reading, which may have arrived late."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise

from mpcd.records.actuators import Actuator

_KEPT_LOOKS = 150  # at one a minute, longer than any reading is accepted for
_MOVING = timedelta(minutes=2)  # how long a valve may take to reach a new setting
_TAG_LAG = timedelta(minutes=6)  # a valve's tag may be polled as seldom as every five minutes
_UNWATCHED = timedelta(minutes=6)  # a reading this long before the first look is of no use
_SAME_SETTING = 0.3  # in m or L/s
_LARGE_MOVE = 6.0  # likewise: other valves open and shut on the way, so no error bar covers it


@dataclass(frozen=True)
class ValveLook:
    time: datetime
    remote: bool
    """Whether the valves were following mpcd."""
    settings: Mapping[Actuator, float]
    errors: Mapping[Actuator, float]
    """How far off a setting may be."""
    stamps: Mapping[Actuator, datetime]
    """When the plant says that each setting was measured, or last changed."""
    sent: Mapping[Actuator, float] = field(default_factory=dict)
    """What the plan in force asks for."""

    def stamp(self, valve: Actuator) -> datetime:
        return min(self.stamps.get(valve, self.time), self.time)


class ValveHistory:
    def __init__(self) -> None:
        self._looks: deque[ValveLook] = deque(maxlen=_KEPT_LOOKS)

    def add(self, look: ValveLook) -> None:
        while self._looks and self._looks[-1].time > look.time:  # the clock has stepped back
            self._looks.pop()
        self._looks.append(look)

    def at(self, time: datetime, step_start: datetime) -> ValveLook | None:
        """Return None if nobody was watching then, or a large move may have come unseen."""
        if not self._looks or self._looks[0].time - time > _UNWATCHED:
            return None
        settings, errors = {}, {}
        for valve in self._looks[-1].settings:
            looks = [look for look in self._looks if valve in look.settings]
            sent = _newly_sent(looks, valve, time)
            settings[valve], error = _setting_at(looks, valve, time, step_start, sent)
            if any(abs(value - settings[valve]) > _LARGE_MOVE for value in sent):
                return None
            if error:
                errors[valve] = error
        nearest = next((look for look in self._looks if look.time >= time), self._looks[-1])
        return ValveLook(time, nearest.remote, settings, errors, {})


def _setting_at(
    looks: Sequence[ValveLook],
    valve: Actuator,
    time: datetime,
    step_start: datetime,
    sent: Sequence[float],
) -> tuple[float, float]:
    """Return a valve's setting and its error. Its tag may lag too, so its own stamps decide."""
    place = max((k for k, look in enumerate(looks) if look.stamp(valve) <= time), default=0)
    known, after = looks[place], looks[min(place + 1, len(looks) - 1)]
    value, later = known.settings[valve], after.settings[valve]
    others = [later] if after.stamp(valve) - time < _MOVING or time - known.time > _MOVING else []
    if known.time < step_start:  # the next look is nearer the truth than one in the last step
        value, others = later, [value] if time - step_start < _MOVING else []
    others += sent
    for look in reversed(looks[:place]):
        if abs(look.settings[valve] - value) > _SAME_SETTING:
            if time - max(look.time, step_start) < _MOVING:
                others.append(look.settings[valve])
            break
    moved = max((abs(other - value) for other in others), default=0)
    return value, max(known.errors.get(valve, 0), moved / 2 if moved > _SAME_SETTING else 0)


def _newly_sent(looks: Sequence[ValveLook], valve: Actuator, time: datetime) -> list[float]:
    """Return the setting that a valve was just sent, if any. Loggers may show it before its tag."""
    sent = [
        look.sent[valve]
        for before, look in pairwise(looks)
        if valve in look.sent and look.sent[valve] != before.sent.get(valve)
        if before.time <= time < look.time + _TAG_LAG
    ]
    return sent[-1:]
