"""A plan for programs."""

from dataclasses import asdict
from typing import Any

from mpcd.records.actuators import KINDS, scheduled
from mpcd.records.plan import Plan


def plan_json(plan: Plan) -> dict[str, Any]:
    """A failed plan has no setpoints here, so that no script can act on it."""
    schedule = plan.schedule if plan.status != "failed" else None
    setpoints: dict[str, dict[str, Any]] = {kind.name: {} for kind in KINDS}
    for kind, name, values in scheduled(schedule) if schedule else ():
        setpoints[kind.name][name] = {kind.schedule_field: values}
    return {
        "status": plan.status,
        "objective": plan.objective,
        "method": plan.method,
        "iterations": plan.iterations,
        "violations": [
            asdict(found) | {"time": found.time.isoformat()} for found in plan.violations
        ],
        **setpoints,
        "message": plan.message,
        "start": schedule.start.isoformat() if schedule else None,
        "step_minutes": schedule.step_s // 60 if schedule else None,
        "performance": asdict(plan.verdict.performance) if plan.verdict else None,
        "no_control": asdict(plan.verdict.no_control) if plan.verdict else None,
        "stages": [asdict(stage) for stage in plan.stages],
        "residuals_m": plan.residuals_m,
        "held_by_margins_m": plan.held_by_margins_m,
        "held_by_past_m": plan.held_by_past_m,
    }
