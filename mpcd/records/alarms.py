"""The code of every alarm. Monitoring relies on these names; docs/operation.md explains them."""

NO_PLAN = "no_plan"
PLAN_CARRIED = "plan_carried"
PLAN_RELAXED = "plan_relaxed"
BAD_INPUT = "bad_input"
PLANT_UNREACHABLE = "plant_unreachable"
HANDOVER_FAILED = "handover_failed"
SOLVE_FAILED = "solve_failed"
PLAN_REFUSED = "plan_refused"
DEADLINE = "deadline"
INTERRUPTED = "interrupted"
INTERNAL_ERROR = "internal_error"
LOW_PRESSURE = "low_pressure"
UNEXPLAINED_FLOW = "unexplained_flow"
LOG_UNAVAILABLE = "log_unavailable"
RELOAD_FAILED = "reload_failed"
CERTIFICATE = "certificate"
OVERRIDE_UNMET = "override_unmet"
GUARD_ACTIVE = "guard_active"
CLOSED_LINK = "closed_link"
VALVE_FAULT = "valve_fault"
SENSOR_FAULT = "sensor_fault"
EQUIPMENT_UNEXPECTED = "equipment_unexpected"

BETWEEN_RUNS = frozenset(
    (LOW_PRESSURE, UNEXPLAINED_FLOW, GUARD_ACTIVE, CLOSED_LINK, VALVE_FAULT, SENSOR_FAULT)
) | {LOG_UNAVAILABLE, RELOAD_FAILED, CERTIFICATE, OVERRIDE_UNMET, EQUIPMENT_UNEXPECTED}
"""These open and close on their own. A run only notes that they were open when it ended."""
