"""Each valve's real setting against the planned one, and who holds it."""

from dataclasses import dataclass
from datetime import timedelta

from mpcd.records.actuators import KINDS, ActuatorKind
from mpcd.records.field import ValveState
from mpcd.reports.formatting import clock_text
from mpcd.reports.status import Status, Valve

_HOLDERS = {"plan": "the plan", "guard": "the guard", "operator": "an operator", "plc": "the PLC"}
_REASONS = {"guard": "a logger read low", "plc": "on the plant's own profile"}
_NOTABLE_GAP = 0.5
"""In m or L/s. A PLC's rounding leaves less than this between real and planned."""
_SETTLING = timedelta(minutes=3)
"""After a new step or plan, the setting that was last read may still be the old one."""


@dataclass(frozen=True)
class ValveLine:
    """In words, and in the site's units. What is not known is a dash."""

    label: str
    real: str
    planned: str
    holder: str
    next: str
    reason: str
    differs: bool
    """Whether the valve should follow the plan, and does not."""

    @property
    def guarded(self) -> bool:
        return self.holder == _HOLDERS["guard"]


def valve_lines(status: Status) -> list[ValveLine]:
    planned = {(valve.kind, valve.id): valve for valve in status.valves}
    states = status.field.valves if status.field and status.alive else ()
    reported = {(state.kind, state.id): state for state in states}
    return [
        _line(status, kind, key[1], planned.get(key), reported.get(key))
        for kind in KINDS
        for key in planned | reported
        if key[0] == kind.name
    ]


def _line(
    status: Status, kind: ActuatorKind, name: str, valve: Valve | None, state: ValveState | None
) -> ValveLine:
    def text(value: float | None) -> str:
        return "-" if value is None else status.units.in_place_of(kind.unit).text(value)

    real, holder = (state.in_force, state.holder) if state else (None, "")
    planned = valve.now if valve else None
    if state and holder == "guard" and state.planned is not None:
        planned = state.planned
    coming, reason = "steady" if valve else "-", valve.reason if valve else ""
    if valve and valve.next_time:
        coming = f"{text(valve.next)} at {clock_text(valve.next_time, status.zone, status.time)}"
    if holder == "guard" or not valve:
        reason = _REASONS.get(holder, "")
    elif holder == "operator":
        holds = (one for one in status.overrides if (one.kind, one.element) == ("hold", name))
        reason = next((f"{o.name}: {o.reason}" for o in holds if o.state == "in_force"), reason)
    apart = real is not None and planned is not None and abs(real - planned) > _NOTABLE_GAP
    return ValveLine(
        *(kind.label(name), text(real), text(planned), _HOLDERS.get(holder, "-"), coming),
        reason=reason,
        differs=apart and holder != "plc" and not _settling(status),
    )


def _settling(status: Status) -> bool:
    if status.plan is None or status.last_run is None:
        return False
    step_began = status.plan.time_of(status.plan.step_at(status.time) or 0)
    return status.time - max(step_began, status.last_run.started) < _SETTLING
