"""How urgent each alarm is, and what the operator does about it, as ISA-18.2 asks."""

from dataclasses import dataclass
from typing import Literal, get_args

from mpcd.records import alarms

Priority = Literal["high", "medium", "low"]
"""`high`: customers may be short, so act now. `medium`: within the shift. `low`: a working day."""
PRIORITIES: tuple[str, ...] = get_args(Priority)


@dataclass(frozen=True)
class AlarmResponse:
    priority: Priority
    action: str
    unit: str | None = None
    """Of the alarm's value."""
    causes: tuple[str, ...] = ()
    """The alarms that it may follow from, the likeliest first."""


IN_THE_FIELD = (
    alarms.EQUIPMENT_UNEXPECTED,
    alarms.UNEXPLAINED_FLOW,
    alarms.CLOSED_LINK,
    alarms.VALVE_FAULT,
)
"""The faults that take several readings to be named, while their effects show at once."""
_IN_THE_CYCLE = (
    *(alarms.PLANT_UNREACHABLE, alarms.HANDOVER_FAILED, alarms.INTERRUPTED, alarms.INTERNAL_ERROR),
    *(alarms.PLAN_REFUSED, alarms.SOLVE_FAILED, alarms.DEADLINE, alarms.BAD_INPUT),
)
_RESPONSES = {
    alarms.LOW_PRESSURE: AlarmResponse(
        "high",
        "Look for a burst, a fire or a shut valve near the logger. Expect calls from customers.",
        "m",
        IN_THE_FIELD,
    ),
    alarms.UNEXPLAINED_FLOW: AlarmResponse(
        "high", "Look for a burst in the zone, and ask the fire service if it is drawing.", "L/s"
    ),
    alarms.GUARD_ACTIVE: AlarmResponse(
        "medium",
        "Find why the logger read low. The guard lets go by itself once pressure is back.",
        "m",
        (*IN_THE_FIELD, alarms.LOW_PRESSURE),
    ),
    alarms.CLOSED_LINK: AlarmResponse(
        "medium", "Ask whether a crew has shut it. If it is to stay shut, set an override."
    ),
    alarms.VALVE_FAULT: AlarmResponse(
        "medium", "Have the valve and its pilot checked. Clear its enable tag if it is stuck.", "m"
    ),
    alarms.EQUIPMENT_UNEXPECTED: AlarmResponse(
        "medium", "Find out whether it tripped, or who moved it. Watch any tank that it fills."
    ),
    alarms.SENSOR_FAULT: AlarmResponse("low", "Have the instrument and its level checked."),
    alarms.NO_PLAN: AlarmResponse(
        "medium",
        "Check that the plant is on its own profile. Control resumes once the cause has gone.",
        causes=(*_IN_THE_CYCLE, alarms.GUARD_ACTIVE),
    ),
    alarms.PLAN_CARRIED: AlarmResponse(
        "low", "Mend the cause before the plan runs out.", causes=_IN_THE_CYCLE
    ),
    alarms.PLAN_RELAXED: AlarmResponse(
        "medium",
        "See which limit gives way, and where. If it lasts, tell the modeller.",
        causes=(*IN_THE_FIELD, alarms.OVERRIDE_UNMET, alarms.LOW_PRESSURE, alarms.GUARD_ACTIVE),
    ),
    alarms.OVERRIDE_UNMET: AlarmResponse(
        "high", "Tell whoever relies on the override. Then change it, or end it."
    ),
    alarms.BAD_INPUT: AlarmResponse(
        "low", "Mend the tag. If its value is real, widen its range.", causes=(alarms.SENSOR_FAULT,)
    ),
    alarms.PLANT_UNREACHABLE: AlarmResponse("medium", "Restore the SCADA server or the link."),
    alarms.HANDOVER_FAILED: AlarmResponse(
        "medium", "If it repeats, run mpcd check, and read the run's writes."
    ),
    alarms.SOLVE_FAILED: AlarmResponse("low", "If it repeats, give the run's id to the modeller."),
    alarms.PLAN_REFUSED: AlarmResponse("low", "If it repeats, give the run's id to the modeller."),
    alarms.DEADLINE: AlarmResponse(
        "low", "If it repeats, raise solver.deadline_s or solver.workers."
    ),
    alarms.INTERRUPTED: AlarmResponse("low", "If nobody stopped the daemon, read its journal."),
    alarms.INTERNAL_ERROR: AlarmResponse("medium", "Report it, with the journal's traceback."),
    alarms.LOG_UNAVAILABLE: AlarmResponse("medium", "Restore the database. Control goes on."),
    alarms.RELOAD_FAILED: AlarmResponse("low", "Run mpcd check, mend the files, and reload."),
    alarms.CERTIFICATE: AlarmResponse("low", "Renew the certificate, and have it trusted."),
}
_FROM_A_LATER_RELEASE = AlarmResponse("medium", "See the manual of the daemon's release.")


def response_to(code: str) -> AlarmResponse:
    return _RESPONSES.get(code, _FROM_A_LATER_RELEASE)


def urgency(code: str) -> int:
    """A key that sorts the most urgent first."""
    return PRIORITIES.index(response_to(code).priority)
