"""What may be written to a plant. Each rule returns its objection, or None."""

from dataclasses import replace

from mpcd.control.summaries import breach, clause
from mpcd.planning.check import valve_faults
from mpcd.records.plan import Conditions, Schedule, Verdict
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
        schedule.pressure_m.keys() != {valve.link for valve in site.pcv}
        or schedule.flow_l_s.keys() != {valve.node for valve in site.afv}
        or schedule.step_s != site.horizon.step_s
        or schedule.steps > site.horizon.steps
    ):
        return "it is for other valves or steps"
    return None


def judge_valves(site: Site, valves: Conditions, schedule: Schedule, step: int) -> str | None:
    """Check bounds and moves from `step` on, against the `valves` as they are now."""
    for valve in site.pcv:
        if valve.max_move_m and valve.link not in valves.setpoint_in_force_m:
            return f"the setpoint in force at valve {valve.link} is unknown"
    rest = schedule.rest(step)
    faults = valve_faults(site, replace(valves, start=rest.start), rest)
    return clause(faults[0]) if faults else None


def judge_enables(planned: Conditions, present: Conditions) -> str | None:
    for before, now in (
        (planned.disabled_pcvs, present.disabled_pcvs),
        (planned.disabled_afvs, present.disabled_afvs),
    ):
        for valve in sorted(set(before) ^ set(now)):
            return f"valve {valve} has been {'disabled' if valve in now else 'enabled'}"
    return None


def as_followed(schedule: Schedule, conditions: Conditions) -> Schedule:
    """Return what the valves would do: a disabled one does not follow its schedule."""
    held = {
        link: (setpoint,) * schedule.steps
        for link, setpoint in conditions.setpoint_in_force_m.items()
        if link in conditions.disabled_pcvs
    }
    shut = dict.fromkeys(conditions.disabled_afvs, (0.0,) * schedule.steps)
    return replace(
        schedule, pressure_m=schedule.pressure_m | held, flow_l_s=schedule.flow_l_s | shut
    )
