"""The simulated network and its PLC as a `Plant`, with no socket."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial

from mpcd.control.ports import Clock, Reading, Value
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
    Actuator,
    actuators,
)
from mpcd_adapters.simulator.disturbances import Stream, noise
from mpcd_adapters.simulator.plc import Plc
from mpcd_adapters.simulator.simulation import SimulatedNetwork

_MOST_STEPS_BEHIND = 2016  # Past this the clock has been set, and the steps between are skipped.
_INSTANT = timedelta(microseconds=1)


class LocalPlant:
    """Catches up with its clock whenever it is read or written.

    Unless `heartbeat_timeout_s` is given, the PLC waits for three heartbeats and at least five
    real seconds. `history` steps are kept in `simulation.history`; None keeps all.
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
        self._instruments = _instruments(self.simulation)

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
        if (
            not network.time
            <= now
            < network.time + _MOST_STEPS_BEHIND * (network.end - network.time)
        ):
            network.jump(now)
        while network.end <= now:
            self._scan(network.end - _INSTANT)
            network.step()
        self._scan(now)
        return now

    def reading(self, name: str, now: datetime) -> Reading:
        """Read one tag, at the time that `catch_up` returned."""
        if name in self._instruments:
            return Reading(self._instruments[name](now), time=now)
        if name in self.plc.registers:
            return Reading(self.plc.registers[name], time=now)
        return Reading(None, "BadNodeIdUnknown")

    def put(self, name: str, value: Value) -> str:
        if name not in self._instruments and name not in self.plc.registers:
            return "BadNodeIdUnknown"
        now = self.catch_up()
        status = self.plc.write(name, value, now)
        self._scan(now)
        return status

    def _scan(self, now: datetime) -> None:
        self.plc.scan(now)
        self.simulation.apply(*map(self.plc.outputs, KINDS))
        self.simulation.reach(now)


def _instruments(network: SimulatedNetwork) -> dict[str, Callable[[datetime], Value]]:
    site = network.model.site
    errors = site.simulation
    loggers, meters = [g.junction for g in site.logger], [m.link for m in site.meter]

    def error(stream: Stream, sensors: list[str], name: str, now: datetime) -> float:
        draws = noise(errors.seed, stream, int(now.timestamp()), len(sensors))
        return float(draws[sensors.index(name)])

    def logger(junction: str, now: datetime) -> Value:
        offset = errors.pressure_noise_m * error(Stream.LOGGERS, loggers, junction, now)
        return network.pressure_at_m(junction) + offset

    def meter(link: str, now: datetime) -> Value:
        factor = 1 + errors.flow_noise * error(Stream.METERS, meters, link, now)
        return network.flow_in_l_s(link) * factor

    def in_force(valve: Actuator, _: datetime) -> Value:
        return network.in_force(valve)

    kinds: list[tuple[Callable[[str], str], list[str], Callable[[str, datetime], Value]]] = [
        (tags.logger_pressure, loggers, logger),
        (tags.meter_flow, meters, meter),
        (
            tags.forecast,
            [zone.name for zone in site.zones],
            lambda zone, _: network.forecast().zone_demand_l_s[zone],
        ),
        (
            tags.source_head,
            [source.node for source in site.source],
            lambda node, _: network.forecast().source_head_m[node],
        ),
        (
            tags.tank_level,
            [tank.node for tank in site.tank],
            lambda node, _: network.tank_level_m(node),
        ),
    ]
    found: dict[str, Callable[[datetime], Value]] = {
        tag(name): partial(read, name) for tag, names, read in kinds for name in names
    }
    return found | {valve.tag("in_force"): partial(in_force, valve) for valve in actuators(site)}
