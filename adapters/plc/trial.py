"""One trial of the acceptance test, and the setpoints that every trial holds."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from mpcd.control.write.confirm import number
from mpcd.errors import MpcdError
from mpcd.records import tags
from mpcd.records.actuators import Actuator, actuators
from mpcd_adapters.plc.probe import PlcProbe

_SETTLING_S = 3  # long enough for a PLC and a gateway to show a valve that has moved


class TrialFailed(Exception):
    """The PLC did wrong, in the way that the message says."""


class NotTried(Exception):
    """This site gives the trial nothing to see, for the reason that the message gives."""


@dataclass(frozen=True)
class Trial:
    name: str
    run: Callable[[], Awaitable[str]]
    """Returns what was seen, if the PLC did right."""
    needs: tuple["Trial", ...] = ()
    """Without these it would prove nothing, or not be safe."""


@dataclass(frozen=True)
class Held:
    values: dict[Actuator, float]
    enabled: tuple[Actuator, ...]


async def in_force(probe: PlcProbe) -> Held:
    """Read the setpoints in force, or refuse if they cannot be sent as they are."""
    valves = actuators(probe.site)
    names = [valve.tag(part) for valve in valves for part in ("enabled", "in_force")]
    readings, found = await probe.plant.read(names), {}
    for name, reading in readings.items():
        if (value := number(reading)) is None:
            raise MpcdError(f"{name} holds no good value ({reading.quality}). Run mpcd check.")
        found[name] = value
    enabled = tuple(valve for valve in valves if found[valve.tag("enabled")])
    values = {}
    for valve in valves:
        value, travel, safe = found[valve.tag("in_force")], valve.travel, valve.kind.safe_value
        noise = tags.tolerance(probe.site, valve.tag("in_force"))
        bounded = min(max(value, travel.lowest), travel.highest) if valve in enabled else value
        if abs(bounded - value) > noise:
            raise MpcdError(
                f"{valve.label} has {value:.2f} {valve.kind.unit} in force, outside its bounds,"
                " so a good plan would move it. Disable it for the test, or widen its bounds."
            )
        values[valve] = safe if safe is not None and abs(value - safe) <= noise else bounded
    return Held(values, enabled)


async def require_unmoved(probe: PlcProbe, held: Held) -> None:
    """A PLC that takes a plan in the wrong unit, or for the wrong valve, shows it here."""
    names = {valve: valve.tag("in_force") for valve in held.values}
    async for _ in probe.watch(_SETTLING_S, beating=True):
        readings = await probe.plant.read(list(names.values()))
        for valve, name in names.items():
            now, sent, unit = number(readings[name]), held.values[valve], valve.kind.unit
            # Each of the two readings may be off by the tolerance.
            if now is not None and abs(now - sent) > 2 * tags.tolerance(probe.site, name):
                raise TrialFailed(
                    f"{valve.label} was sent {sent:.2f} {unit}, and went to {now:.2f}."
                )
