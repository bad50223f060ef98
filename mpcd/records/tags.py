"""Every tag that mpcd exchanges with a plant. The site file maps these names to nodes."""

from dataclasses import dataclass, replace
from typing import Literal

from mpcd.records.actuators import (
    AFV,
    PCV,
    actuators,
)
from mpcd.records.equipment import EQUIPMENT_PREFIXES, listed_equipment
from mpcd.site.control import Mode
from mpcd.site.plant import TagMapping
from mpcd.site.schema import Site

Quantity = Literal["pressure", "head", "level", "flow", "time", "count", "flag", "setting"]
"""A time is whole seconds since 1970 in UTC. A setting has the unit of its pump or valve."""


@dataclass(frozen=True)
class Tag:
    name: str
    access: Literal["read", "write"]
    quantity: Quantity
    meaning: str
    length: int | None = None
    """The length of an array; None for a scalar."""
    optional: bool = False
    """Whether mpcd reads it if the plant has it, and otherwise does without."""


def forecast(zone: str) -> str:
    """One value for each step, from the step that holds at the value's source timestamp."""
    return f"zone.{zone}.forecast"


def start_of(array: str) -> str:
    """Optional: when the first value of a forecast or source head holds."""
    return f"{array}_start"


def source_head(node: str) -> str:
    """Like a forecast; a scalar is also taken, and held over the horizon."""
    return f"source.{node}.head"


def tank_level(node: str) -> str:
    return f"tank.{node}.level"


def logger_pressure(junction: str) -> str:
    return f"logger.{junction}.pressure"


def meter_flow(link: str) -> str:
    return f"meter.{link}.flow"


def is_measurement(name: str) -> bool:
    """Tell whether a tag comes from telemetry or a forecaster, and not from the valves' PLC."""
    return name.startswith(("zone.", "source.", "tank.", "logger.", "meter.", *EQUIPMENT_PREFIXES))


pcv, afv = PCV.tag, AFV.tag

HEARTBEAT = "heartbeat"
ALARM = "alarm"
ALARM_PRIORITY = "alarm_priority"
"""Optional. Of the open alarms that await an operator, the highest: 3 is high, and 0 is none."""
START = "plan.start"
STEP = "plan.step_s"
EXPIRY = "plan.expiry"
CHECKSUM = "plan.checksum"
COMMIT = "plan.commit"
ACKNOWLEDGED = "plan.acknowledged"
REFUSAL = "plan.refusal"
ACTIVE = "plan.active"
ADVICE_START = "advice.start"
CLOCK = "plc.clock"
"""Optional. A plant answers for it even if it is not mapped, with its server's clock."""

IN_FORCE_TOLERANCE = 0.25
"""In m or L/s: well over a transmitter's noise, and too little to matter to a customer."""

_ALARM_PRIORITY = Tag(
    ALARM_PRIORITY,
    "write",
    "count",
    "Of open alarms neither acknowledged nor shelved: 3 high, 2 medium, 1 low, 0 none",
)
_PLAN_TAGS = (
    Tag(START, "write", "time", "Start of the staged plan"),
    Tag(STEP, "write", "count", "Seconds in each of its steps"),
    Tag(EXPIRY, "write", "time", "Its end"),
    Tag(CHECKSUM, "write", "count", "Its checksum"),
    Tag(COMMIT, "write", "count", "Sequence number; a change commits the staged plan"),
    Tag(ACKNOWLEDGED, "read", "count", "Sequence number of the last commit answered"),
    Tag(REFUSAL, "read", "count", "Why that commit was refused; 0 if it was accepted"),
    Tag(ACTIVE, "read", "count", "Checksum of the plan being followed; 0 in local control"),
)


def input_tags(site: Site) -> list[Tag]:
    """List what a cycle reads, in every mode."""
    steps = site.horizon.steps
    zones = site.zones if site.control.forecast == "scada" else ()
    valves = actuators(site)
    return [
        *(
            Tag(
                forecast(z.name),
                "read",
                "flow",
                "Demand forecast, from the current step; unused if mpcd makes its own",
                steps,
            )
            for z in zones
        ),
        *(
            Tag(
                source_head(s.node),
                "read",
                "head",
                "Source head, timed like a forecast; a scalar holds throughout",
                steps,
            )
            for s in site.source
        ),
        *(
            Tag(tank_level(t.node), "read", "level", "Level over the tank's floor")
            for t in site.tank
        ),
        *(Tag(logger_pressure(g.junction), "read", "pressure", "Pressure") for g in site.logger),
        *(
            Tag(
                meter_flow(m.link), "read", "flow", "Flow, from the link's first node to its second"
            )
            for m in site.meter
        ),
        *equipment_tags(site),
        *(
            Tag(v.tag("enabled"), "read", "flag", "Operator's enable; mpcd never writes it")
            for v in valves
        ),
        *(Tag(v.tag("in_force"), "read", v.kind.quantity, "Setpoint in force") for v in valves),
    ]


def equipment_tags(site: Site) -> list[Tag]:
    """Each is optional, unless `[tags]` names it."""
    found = []
    for one in listed_equipment(site):
        flag, setting, kind = one.flag_tag, one.setting_tag, one.kind
        found += [
            Tag(flag, "read", "flag", f"True while it is {kind.flag}", None, flag not in site.tags),
            Tag(setting, "read", "setting", f"Its {kind.setting}", None, setting not in site.tags),
        ]
    return found


def valve_tags(site: Site, part: str, meaning: str, length: int | None = None) -> list[Tag]:
    """List one written part of every actuator, in their order."""
    return [Tag(v.tag(part), "write", v.kind.quantity, meaning, length) for v in actuators(site)]


def output_tags(site: Site, mode: Mode) -> list[Tag]:
    """List what a mode needs besides the input tags."""
    steps = site.horizon.steps
    if mode == "shadow":
        return []
    if mode == "advisory":
        start = Tag(ADVICE_START, "write", "time", "Start of the advice; 0 while it is written")
        return [*valve_tags(site, "advice", "Advised schedule", steps), start]
    setpoints = valve_tags(site, "setpoint", "Setpoint of the current step")
    signals = [
        Tag(HEARTBEAT, "write", "count", "Changes while a valid plan exists; 0 hands back"),
        Tag(ALARM, "write", "flag", "An alarm is open, so mpcd needs an operator"),
    ]
    signals += [_ALARM_PRIORITY] if ALARM_PRIORITY in site.tags else []
    if site.control.handover == "scalar":
        return [*setpoints, *signals]
    schedules = valve_tags(site, "schedule", "Staged schedule", steps)
    return [*schedules, *_PLAN_TAGS, *setpoints[: len(site.pcv)], *signals]


def fallback_tags(site: Site) -> list[Tag]:
    """Each is read if the plant has it, and must be there if `[tags]` names it."""
    names = (valve.tag("fallback") for valve in actuators(site, PCV))
    meaning = "Setpoint that the PLC's own profile gives now"
    return [Tag(name, "read", "pressure", meaning, None, name not in site.tags) for name in names]


def optional_tags(site: Site) -> list[Tag]:
    """List the tags that a plant needs only if `[tags]` names them."""
    arrays = [tag.name for tag in input_tags(site) if tag.length]
    return [
        *(Tag(start_of(name), "read", "time", "When its first value holds") for name in arrays),
        Tag(CLOCK, "read", "time", "The PLC's own clock"),
        *fallback_tags(site),
    ]


def all_tags(site: Site) -> list[Tag]:
    """List what the plant needs to take this site from shadow to control."""
    return [
        *input_tags(site),
        *(tag for tag in optional_tags(site) if tag.name in site.tags),
        *output_tags(site, "advisory"),
        *output_tags(site, "control"),
    ]


def offered_tags(site: Site) -> list[Tag]:
    """List what a PLC programmer is given: all that is needed, and what is worth adding."""
    needed = all_tags(site)
    meaning = f"{_ALARM_PRIORITY.meaning}. Written once [tags] names it"
    extras = [*fallback_tags(site), replace(_ALARM_PRIORITY, meaning=meaning, optional=True)]
    return [*needed, *(tag for tag in extras if tag.name not in {one.name for one in needed})]


def mappable_tags(site: Site) -> dict[str, Tag]:
    """Add the tags of other `[control]` settings, so that a change there strands no mapping."""
    found = {ALARM_PRIORITY: _ALARM_PRIORITY}
    for handover in ("schedule", "scalar"):
        control = site.control.model_copy(update={"handover": handover, "forecast": "scada"})
        other = site.model_copy(update={"control": control})
        found |= {tag.name: tag for tag in (*all_tags(other), *optional_tags(other))}
    return found


def mapping(site: Site, name: str) -> TagMapping | None:
    return site.tags.get(name)


def tolerance(site: Site, name: str) -> float:
    """Return how far an `in_force` tag may be from a setpoint, and still be taken for it."""
    given = site.tags.get(name) or TagMapping()
    return given.tolerance or max(IN_FORCE_TOLERANCE, given.resolution or 0)
