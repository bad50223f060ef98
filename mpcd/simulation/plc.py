"""The plant's side of the handover, as `docs/handover.md` gives it to a PLC programmer."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import cast

from mpcd.control.ports import Value
from mpcd.control.write.handover import GOOD, Refusal, checksum
from mpcd.records import tags
from mpcd.records.actuators import (
    Actuator,
    ActuatorKind,
    actuators,
    build_schedule,
    by_id,
)
from mpcd.records.schedule import Schedule, Series
from mpcd.site.schema import Site

EARLY = timedelta(minutes=5)
"""A plan may start this far ahead of the PLC's clock, since no two clocks agree."""
TOLERANCE = 0.002
"""On bounds and moves, for the rounding of values on the wire."""
_MISSED_BEATS = 3
_LEAST_REAL_TIMEOUT_S = 5.0  # A fast clock must not make a busy processor look like a dead daemon.
_REMEMBERED_PLANS = 100


class Plc:
    """`outputs` drives the valves. Scan before each write, and after it."""

    def __init__(
        self,
        site: Site,
        in_force_m: Callable[[str], float],
        heartbeat_timeout_s: float | None = None,
    ) -> None:
        self._site = site
        self._in_force_m = in_force_m
        self._timeout_s = heartbeat_timeout_s or _MISSED_BEATS * site.control.heartbeat_s
        self._real_timeout_s = 0.0 if heartbeat_timeout_s else _LEAST_REAL_TIMEOUT_S
        self._valves = {valve.tag(""): valve for valve in actuators(site)}
        """By the part of their tags' names that they share."""
        own = [*tags.output_tags(site, "advisory"), *tags.output_tags(site, "control")]
        self._writable = {tag.name: tag for tag in own if tag.access == "write"}
        self.registers: dict[str, Value] = {tag.name: _blank(tag) for tag in own}
        self.registers |= {f"{valve}enabled": True for valve in self._valves}
        self.remote = False
        self.habits = site.simulation.habits
        self._outputs: dict[Actuator, float] = {}
        self.accepted: deque[Schedule] = deque(maxlen=_REMEMBERED_PLANS)
        """The latest schedules that took effect."""
        self._plan: Schedule | None = None
        self._following: set[str] = set()
        """The valves that have been enabled ever since their setpoints were accepted."""
        self._heard: tuple[datetime, float] | None = None

    def enable(self, tag: str, enabled: bool) -> None:
        """Turn the operator's switch behind an `enabled` tag."""
        if tag.removesuffix("enabled") not in self._valves:
            raise KeyError(tag)
        self.registers[tag] = enabled

    def write(self, name: str, value: Value, now: datetime) -> str:
        """Take one value, and return its OPC UA status."""
        if name not in self._writable:
            return "BadNotWritable"
        if fault := _misfit(self._writable[name], value):
            return fault
        if self.habits.ignores_setpoints:
            self.registers[name] = value
            return GOOD
        now, is_scalar = self.own_time(now), self._site.control.handover == "scalar"
        if is_scalar and name.endswith(".setpoint"):
            return self._take_setpoint(name.removesuffix("setpoint"), cast(float, value), now)
        changed = value != self.registers[name]
        self.registers[name] = value
        if name == tags.COMMIT and changed:
            self.registers[tags.REFUSAL] = int(self._commit(now))
            self.registers[tags.ACKNOWLEDGED] = value
        elif name == tags.HEARTBEAT and value == 0:
            self._shed()
        elif name == tags.HEARTBEAT and changed:
            self.remote |= is_scalar and self._following >= self._enabled()
            if self.remote:
                self._hear(now)
        return GOOD

    def own_time(self, now: datetime) -> datetime:
        return now + timedelta(seconds=self.habits.clock_ahead_s)

    def scan(self, now: datetime) -> None:
        now = self.own_time(now)
        if tags.CLOCK in self._site.tags:
            self.registers[tags.CLOCK] = int(now.timestamp())
        expired = self._plan is not None and _step_at(self._plan, now) is None
        if self._silent(now) or expired or self.habits.ignores_setpoints:
            self._shed()
        enabled = self._enabled()
        self._following &= enabled
        for name, valve in self._valves.items():
            if self.remote and name in self._following:
                self._outputs[valve] = self._setpoint(name, now)
            elif valve.kind.safe_value is not None or (not self.remote and name in enabled):
                self._outputs.pop(valve, None)

    def outputs(self, kind: ActuatorKind) -> dict[str, float]:
        """Return what drives these valves. One that is absent is at its fallback."""
        return by_id(kind, self._outputs)

    def _setpoint(self, name: str, now: datetime) -> float:
        if self._plan is None:
            return cast(float, self.registers[f"{name}setpoint"])
        return self._valves[name].series(self._plan)[_step_at(self._plan, now) or 0]

    def _take_setpoint(self, name: str, value: float, now: datetime) -> str:
        """In local control, a setpoint waits for those of the other valves and for a heartbeat."""
        if name in self._enabled():
            if self._objection(self._valves[name], [value]):
                return "BadOutOfRange"
            self._following.add(name)
            if not self.remote:
                self._hear(now)
        self.registers[f"{name}setpoint"] = value
        return GOOD

    def _commit(self, now: datetime) -> Refusal:
        """Take the whole staged plan, or leave the plan in force as it is."""
        start, step_s, expiry, claimed = (
            cast(int, self.registers[tag])
            for tag in (tags.START, tags.STEP, tags.EXPIRY, tags.CHECKSUM)
        )
        arrays = {name: cast(Series, self.registers[f"{name}schedule"]) for name in self._valves}
        steps, remainder = divmod(expiry - start, step_s) if step_s else (0, 0)
        if remainder or not 0 < steps <= self._site.horizon.steps:
            return Refusal.TIME
        if claimed != checksum(start, step_s, expiry, arrays.values()):
            return Refusal.CHECKSUM
        series = {valve: arrays[name][:steps] for name, valve in self._valves.items()}
        plan = build_schedule(datetime.fromtimestamp(start, UTC), step_s, steps, series)
        if (step := _step_at(plan, now)) is None:
            return Refusal.TIME
        for name in sorted(self._enabled()):
            if refusal := self._objection(self._valves[name], arrays[name][step:steps]):
                return refusal
        self._plan, self._following, self.remote = plan, self._enabled(), True
        self.registers[tags.ACTIVE] = claimed
        self.registers[tags.HEARTBEAT] = self.registers[tags.HEARTBEAT] or 1  # 0 hands back
        self.accepted.append(plan)
        self._hear(now)
        return Refusal.NONE

    def _objection(self, valve: Actuator, values: Sequence[float]) -> Refusal:
        low, high, max_move = valve.travel.lowest, valve.travel.highest, valve.travel.max_move
        if not all(low - TOLERANCE <= value <= high + TOLERANCE for value in values):
            return Refusal.BOUNDS
        if max_move is not None:
            # A valve whose own profile is out of bounds could otherwise never be taken over.
            path = [min(max(self._in_force_m(valve.id), low), high), *values]
            if any(abs(b - a) > max_move + TOLERANCE for a, b in pairwise(path)):
                return Refusal.MOVE
        return Refusal.NONE

    def _shed(self) -> None:
        """Forget the plan: after a spell of local control, its moves would no longer hold."""
        self._plan, self._following, self.remote, self._heard = None, set(), False, None
        if tags.ACTIVE in self.registers:
            self.registers[tags.ACTIVE] = 0

    def _hear(self, now: datetime) -> None:
        self._heard = now, time.monotonic()

    def _silent(self, now: datetime) -> bool:
        if self._heard is None:
            return False
        plant_time, real_time = self._heard
        if now < plant_time:  # The clock was set back.
            self._heard = now, real_time
        overdue = (now - plant_time).total_seconds() > self._timeout_s
        return overdue and time.monotonic() - real_time >= self._real_timeout_s

    def _enabled(self) -> set[str]:
        return {name for name in self._valves if self.registers[f"{name}enabled"]}


def _step_at(plan: Schedule, now: datetime) -> int | None:
    return 0 if plan.start - EARLY <= now < plan.start else plan.step_at(now)


def _blank(tag: tags.Tag) -> Value:
    if tag.length is not None:
        return (0.0,) * tag.length
    return {"flag": False, "count": 0, "time": 0}.get(tag.quantity, 0.0)


def _misfit(tag: tags.Tag, value: Value) -> str | None:
    if type(value) is not type(_blank(tag)):
        return "BadTypeMismatch"
    if isinstance(value, tuple):
        fits = len(value) == tag.length and all(map(math.isfinite, value))
    else:
        fits = math.isfinite(value) if isinstance(value, float) else 0 <= value < 2**32
    return None if fits else "BadOutOfRange"
