"""What may be written to a plant. Each rule returns its objection, or None."""

from dataclasses import replace
from typing import Any

from mpcd.control.summaries import breach, clause
from mpcd.planning.check import valve_faults
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
    actuators,
    by_id,
    scheduled,
    with_series,
)
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Verdict
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site


def judge_verdict(site: Site, verdict: Verdict) -> str | None:
    """A plan with a fault is never written, and a relaxed one only as `may_relax` allows."""
    if verdict.faults:
        return clause(verdict.faults[0])
    for violation in verdict.violations:
        if violation.limit not in site.control.may_relax:
            return f"{breach(site, violation)}, which control.may_relax does not allow"
    return None


def judge_shape(site: Site, schedule: Schedule) -> str | None:
    if (
        {(kind, name) for kind, name, _ in scheduled(schedule)}
        != {(valve.kind, valve.id) for valve in actuators(site)}
        or schedule.step_s != site.horizon.step_s
        or schedule.steps > site.horizon.steps
    ):
        return "it is for other valves or steps"
    return None


def judge_valves(site: Site, valves: Conditions, schedule: Schedule, step: int) -> str | None:
    """Check bounds and moves from `step` on, against the `valves` as they are now."""
    for valve in actuators(site):
        if valve.travel.max_move and valve.in_force(valves) is None:
            return f"the setpoint in force at valve {valve.id} is unknown"
    rest = schedule.rest(step)
    valves = replace(_without_noise(site, valves, rest), start=rest.start)
    faults = valve_faults(site, valves, rest)
    return clause(faults[0]) if faults else None


def _without_noise(site: Site, valves: Conditions, schedule: Schedule) -> Conditions:
    """A disabled valve's `in_force` may be a live transmitter, which never reads the same twice."""
    steady = {
        valve: planned
        for valve in actuators(site)
        for planned in valve.series(schedule)[:1]
        if valve.is_disabled(valves) and (now := valve.in_force(valves)) is not None
        if abs(now - planned) <= tags.tolerance(site, valve.tag("in_force"))
    }
    fields: dict[str, Any] = {
        kind.in_force_field: kind.in_force(valves) | by_id(kind, steady) for kind in KINDS
    }
    return replace(valves, **fields)


def judge_enables(planned: Conditions, present: Conditions) -> str | None:
    for kind in KINDS:
        before, now = kind.disabled(planned), kind.disabled(present)
        for valve in sorted(set(before) ^ set(now)):
            return f"valve {valve} has been {'disabled' if valve in now else 'enabled'}"
    return None


def as_followed(site: Site, schedule: Schedule, conditions: Conditions) -> Schedule:
    """Return what the valves would do: a disabled one does not follow its schedule."""
    held = {}
    for valve in actuators(site):
        safe = valve.kind.safe_value
        value = valve.in_force(conditions) if safe is None else safe
        if valve.is_disabled(conditions) and value is not None:
            held[valve] = (value,) * schedule.steps
    return with_series(schedule, held)
