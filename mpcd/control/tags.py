"""Every tag that mpcd exchanges with a plant. The site file maps these names to nodes."""

from dataclasses import dataclass
from typing import Literal

from mpcd.site.schema import Site

Quantity = Literal["pressure", "head", "level", "flow", "count", "flag"]


@dataclass(frozen=True)
class Tag:
    name: str
    access: Literal["read", "write"]
    quantity: Quantity
    meaning: str
    length: int | None = None
    """The length of an array; None for a scalar."""


def forecast(zone: str) -> str:
    """One value for each step, from the step that holds at the value's source timestamp."""
    return f"zone.{zone}.forecast"


def source_head(node: str) -> str:
    """Like a forecast; a scalar is also taken, and held over the horizon."""
    return f"source.{node}.head"


def tank_level(node: str) -> str:
    return f"tank.{node}.level"


def logger_pressure(junction: str) -> str:
    return f"logger.{junction}.pressure"


def meter_flow(link: str) -> str:
    return f"meter.{link}.flow"


def pcv(link: str, part: str) -> str:
    """Parts: `enabled` and `in_force` are read; `schedule`, `setpoint` and `advice` written."""
    return f"pcv.{link}.{part}"


def afv(node: str, part: str) -> str:
    """Parts as for a PCV."""
    return f"afv.{node}.{part}"


HEARTBEAT = "heartbeat"
ALARM = "alarm"


def input_tags(site: Site) -> list[Tag]:
    """List what a cycle reads, in every mode."""
    steps = site.horizon.steps
    zones = site.zones if site.control.forecast == "scada" else ()
    valves: list[tuple[str, str, Quantity]] = [
        *((pcv(v.link, "enabled"), pcv(v.link, "in_force"), "pressure") for v in site.pcv),
        *((afv(v.node, "enabled"), afv(v.node, "in_force"), "flow") for v in site.afv),
    ]
    return [
        *(Tag(forecast(z.name), "read", "flow", "Demand forecast", steps) for z in zones),
        *(Tag(source_head(s.node), "read", "head", "Source head", steps) for s in site.source),
        *(Tag(tank_level(t.node), "read", "level", "Tank level") for t in site.tank),
        *(Tag(logger_pressure(g.junction), "read", "pressure", "Pressure") for g in site.logger),
        *(Tag(meter_flow(m.link), "read", "flow", "Flow") for m in site.meter),
        *(Tag(enabled, "read", "flag", "Operator's enable") for enabled, _, _ in valves),
        *(Tag(name, "read", quantity, "Setpoint in force") for _, name, quantity in valves),
    ]
