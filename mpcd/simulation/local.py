"""The simulated network and its PLC as a `Plant`, with no socket."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from mpcd.control.ports import Clock, Reading, Value
from mpcd.model.site_model import SiteModel
from mpcd.records.actuators import KINDS
from mpcd.simulation.instruments import Instruments
from mpcd.simulation.plc import Plc
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.simulation.troubles import NEVER
from mpcd.site.simulation import Trouble, TroubleKind

_MOST_SOLVES_BEHIND = 2016  # Past this the clock has been set, and the time between is skipped.
_SETTLED_EVERY = timedelta(minutes=5)  # the step in which EPANET moves tanks


class LocalPlant:
    """Catches up with its clock whenever it is read or written.

    Unless `heartbeat_timeout_s` is given, the PLC waits for three heartbeats and at least five
    real seconds. `history` states are kept in `simulation.history`; None keeps all.
    """

    def __init__(
        self,
        model: SiteModel,
        clock: Clock,
        *,
        heartbeat_timeout_s: float | None = None,
        history: int | None = 0,
    ) -> None:
        self.site = model.site
        self.clock = clock
        self.simulation = SimulatedNetwork(model, clock.now(), history=history)
        self.plc = Plc(self.site, self.simulation.setpoint_in_force_m, heartbeat_timeout_s)
        self._instruments = Instruments(self.simulation)

    async def read(self, tags: Sequence[str]) -> dict[str, Reading]:
        now = self.catch_up()
        return {name: self.reading(name, now) for name in tags}

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        return {name: self.put(name, value) for name, value in values.items()}

    async def close(self) -> None:
        """Do nothing: a plant runs on when its client leaves."""

    def catch_up(self) -> datetime:
        """Simulate up to the clock's time, and return that time."""
        now, network = self.clock.now(), self.simulation
        if not network.now <= now < network.now + _MOST_SOLVES_BEHIND * network.slot:
            network.jump(now)
            self._scan(now)
            self._instruments.restart()
        while (due := self._next_due) <= now:
            must_settle = due == self._next_settle
            network.run_to(due)
            if must_settle:
                network.settle()
            self._scan(due)
            self._instruments.keep_up()
        network.run_to(now)
        self._scan(now)
        return now

    def trouble(
        self,
        kind: TroubleKind,
        element: str,
        size: float | None = None,
        *,
        after_hours: float = 0,
        hours: float | None = None,
    ) -> None:
        """Add a trouble as `[[simulation.trouble]]` does, with its hours counted from now."""
        self.catch_up()
        self.simulation.add_trouble(
            Trouble(kind=kind, element=element, size=size, after_hours=after_hours, hours=hours)
        )
        self._instruments.keep_up()

    def mend(self, kind: TroubleKind | None = None, element: str | None = None) -> None:
        """End the troubles of this kind and at this element, or all of them."""
        self.catch_up()
        self.simulation.mend(kind, element)
        self._instruments.keep_up()

    def reading(self, name: str, now: datetime) -> Reading:
        """Read one tag, at the time that `catch_up` returned."""
        if name in self._instruments:
            found = self._instruments.read(name, now)
        elif name in self.plc.registers:
            found = Reading(self.plc.registers[name], time=now)
        else:
            return Reading(None, "BadNodeIdUnknown")
        is_bad = self.simulation.troubles.covers("tag_bad", name)
        return Reading(found.value, "BadSensorFailure", now) if is_bad else found

    def put(self, name: str, value: Value) -> str:
        if name not in self._instruments and name not in self.plc.registers:
            return "BadNodeIdUnknown"
        now = self.catch_up()
        status = self.plc.write(name, value, now)
        self._scan(now)
        return status

    @property
    def _next_due(self) -> datetime:
        return min(self.simulation.next_change, self._instruments.next_report, self._next_settle)

    @property
    def _next_settle(self) -> datetime:
        """Tanks and controls move within a slot too. Fixed times keep that apart from the reads."""
        network = self.simulation
        if not network.model.has_tanks_or_controls:
            return NEVER
        return network.now + _SETTLED_EVERY - (network.now - network.time) % _SETTLED_EVERY

    def _scan(self, now: datetime) -> None:
        self.plc.scan(now)
        self.simulation.apply(*map(self.plc.outputs, KINDS))
