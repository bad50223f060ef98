"""The simulated plant, with a fallback of its own and a server's habits, and links to it."""

from dataclasses import dataclass, replace
from datetime import datetime

from mpcd.control.ports import PlantError, Reading
from mpcd.records import tags
from mpcd.records.actuators import AFV, PCV
from mpcd.simulation.local import LocalPlant

_MISSED_BEATS = 3
_DEADBAND_M = 0.2  # of a server that reports by exception


@dataclass(frozen=True)
class Move:
    """A change of one valve's setpoint at the PLC."""

    link: str
    before_m: float
    after_m: float
    under_mpcd: bool
    """Whether the PLC followed mpcd before it, or after it."""
    time: datetime


class Field(LocalPlant):
    def __init__(self, layout, model, clock):
        super().__init__(model, clock, heartbeat_timeout_s=_MISSED_BEATS * 60 * layout.tick_minutes)
        self.layout = layout
        self.on_move = lambda move: None
        self.setpoint_m = {}
        self.misread = {}
        """By tag, a function from the true value and the time to what the sensor shows."""
        self.refused = set()
        """The tags that cannot be written."""
        self._changed, self._was_remote = {}, False
        self._scan(clock.now())

    def fallback_m(self, link, now):
        return self.layout.fallback_m[link][now.hour]

    def reading(self, name, now):
        if name.endswith(".fallback"):
            if not self.layout.has_fallback_tags:
                return Reading(None, "BadNodeIdUnknown")
            return Reading(self.fallback_m(name.split(".")[1], now), time=now)
        if name.startswith(("pump.", "valve.")) and name.split(".")[1] in self.layout.metered_only:
            return Reading(None, "BadNodeIdUnknown")
        found = super().reading(name, now)
        if name in self.misread:
            found = replace(found, value=self.misread[name](found.value, now))
        if self.layout.stamps_on_change and name.startswith("logger.") and found.good:
            last = self._changed.get(name)
            if last is None or abs(last.value - found.value) > _DEADBAND_M:
                last = self._changed[name] = found
            found = replace(last, confirmed=found.time)
        return found

    def put(self, name, value):
        return "BadDeviceFailure" if name in self.refused else super().put(name, value)

    def _scan(self, now):
        self.plc.scan(now)
        own = {link: self.fallback_m(link, now) for link in self.layout.own_m}
        before, self.setpoint_m = self.setpoint_m, own | self.plc.outputs(PCV)
        self.simulation.apply(self.setpoint_m, self.plc.outputs(AFV))
        under_mpcd, self._was_remote = self._was_remote or self.plc.remote, self.plc.remote
        for link, old_m in before.items():
            if old_m != self.setpoint_m[link]:
                self.on_move(Move(link, old_m, self.setpoint_m[link], under_mpcd, now))


class Connection:
    """One process's `Plant`. Anything in the story may happen before a call, or within a write."""

    def __init__(self, world, process):
        self._world, self._process = world, process
        process.connections.add(self)

    async def read(self, names):
        self._call()
        found = await self._world.field.read(names)
        self._process.told |= {
            name: (self._world.now, found[name]) for name in names if name.startswith("logger.")
        }
        self._world.checker.saw_a_read(self._process)
        return found

    async def write(self, values):
        statuses = {}
        for name, value in values.items():
            self._call()
            if name in (tags.COMMIT, tags.HEARTBEAT):
                self._world.writers.append(self._process)
            statuses[name] = self._world.field.put(name, value)
        self._call()  # The writes have landed, and their reply may still be lost.
        return statuses

    async def close(self):
        self._process.connections.discard(self)

    def _call(self):
        self._world.step_within()
        if self._process.killed or self._world.troubles["link"]:
            raise PlantError("The server cannot be reached.")
