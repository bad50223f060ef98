"""Do customers have pressure now? Judged from the loggers alone."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from mpcd.records.field import FieldState, GuardAct, Suspect
from mpcd.records.operation.readings import STALE_AFTER, is_logger, sensor_id
from mpcd.reports.formatting import duration_text
from mpcd.reports.units import Units

SupplyState = Literal["good", "marginal", "low", "unknown", "not_measured"]

_WITHIN_NOISE_M = 0.5
"""A plan may sit on the minimum, so a logger a little under it is not yet news."""
_HEADLINES: dict[SupplyState, str] = {
    "good": "Customers have pressure",
    "marginal": "Pressure is at the minimum",
    "low": "Customers are short of pressure",
    "unknown": "Pressure is unknown",
    "not_measured": "Pressure is not measured",
}


@dataclass(frozen=True)
class LoggerReading:
    junction: str
    pressure_m: float
    minimum_m: float | None
    age_s: float

    @property
    def stale(self) -> bool:
        return self.age_s > STALE_AFTER.total_seconds()

    @property
    def margin_m(self) -> float:
        return float("inf") if self.minimum_m is None else self.pressure_m - self.minimum_m

    @property
    def state(self) -> SupplyState:
        if self.stale:
            return "unknown"
        if self.margin_m >= 0:
            return "good"
        return "marginal" if self.margin_m >= -_WITHIN_NOISE_M else "low"


@dataclass(frozen=True)
class Supply:
    state: SupplyState = "not_measured"
    headline: str = _HEADLINES["not_measured"]
    loggers: tuple[LoggerReading, ...] = ()
    """The least margin over the minimum first, and those that are stale last."""
    silent: tuple[str, ...] = ()
    """The loggers that have no recent reading."""

    def sentence(self, units: Units) -> str:
        if self.state == "not_measured":
            return "The site has no loggers."
        if not self.loggers:
            return "No logger has a good reading."
        lowest = self.loggers[0]
        text = f"The lowest logger, {lowest.junction}, read {units.pressure(lowest.pressure_m, 1)}"
        if lowest.minimum_m is not None:
            text += f" against a minimum of {units.pressure(lowest.minimum_m, 1)}"
        text += f", {duration_text(lowest.age_s)} ago"
        if self.silent and self.state != "unknown":
            text += f". There is no recent reading from {', '.join(self.silent)}"
        return f"{text}."


def supply_of(
    field: FieldState | None, settings: dict[str, Any], now: datetime, *, alive: bool
) -> Supply:
    named = [logger["junction"] for logger in settings.get("logger", ())]
    readings = [
        LoggerReading(sensor_id(s.tag), s.value, s.minimum, max((now - s.time).total_seconds(), 0))
        for s in (field.sensors if field else ())
        if is_logger(s.tag)
    ]
    if not named and not readings:
        return Supply()
    readings.sort(key=lambda reading: (reading.stale, reading.margin_m, reading.pressure_m))
    fresh = {reading.junction for reading in readings if not reading.stale}
    state = readings[0].state if readings and alive else "unknown"
    silent = tuple(junction for junction in named if junction not in fresh)
    return Supply(state, _HEADLINES[state], tuple(readings), silent)


def suspect_text(suspect: Suspect, units: Units) -> str:
    element, size = suspect.element, suspect.size
    zone = f" in zone {suspect.zone}" if suspect.zone else ""
    near = f" near junction {element}" if element else ""
    pressure, flow = units.pressure(abs(size), 1), units.flow(abs(size), 1)
    too, side = ("too high", "under") if size > 0 else ("too low", "over")
    return {
        "burst": f"a burst of about {flow}{near}{zone}",
        "closed_link": f"link {element}{zone} is shut",
        "valve_droop": f"PCV {element} is {pressure} {side} its setpoint",
        "valve_stuck": f"PCV {element} is stuck at {pressure}",
        "logger": f"the logger at {element} reads {pressure} {too}",
        "meter": f"the meter on {element} reads {flow} {too}",
    }.get(suspect.kind, f"{suspect.kind} at {element}")


def guard_text(act: GuardAct, units: Units) -> str:
    floors = ", ".join(f"{link} {units.pressure(m, 1)}" for link, m in act.setpoint_m.items())
    text = f"{units.sentence(act.message).rstrip('.')}."
    return f"{text} Least setpoints: {floors}." if floors else text
