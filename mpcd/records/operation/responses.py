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
    title: str
    """What has happened, in a few words."""
    action: str
    unit: str | None = None
    """Of the alarm's value."""
    causes: tuple[str, ...] = ()
    """The alarms that it may follow from, the likeliest first."""
    may_shelve: bool = True
    """False for the guard's alarms, which say that customers are or were short."""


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
_TELL_THE_MODELLER = "Nothing, if the next run succeeds. If it repeats, tell the network modeller."
_RESPONSES = {
    alarms.LOW_PRESSURE: AlarmResponse(
        "high",
        "Low pressure",
        "Look for a burst, a fire or a shut valve near the logger. Expect calls from customers.",
        "m",
        IN_THE_FIELD,
        may_shelve=False,
    ),
    alarms.GUARD_ACTIVE: AlarmResponse(
        "medium",
        "Valves raised after low pressure",
        "Find why the logger read low. The guard lets go by itself once pressure is back.",
        "m",
        (*IN_THE_FIELD, alarms.LOW_PRESSURE),
        may_shelve=False,
    ),
    alarms.UNEXPLAINED_FLOW: AlarmResponse(
        "high",
        "Possible burst",
        "Look for a burst: ask whether the fire service is drawing, and if not, send a crew.",
        "L/s",
    ),
    alarms.CLOSED_LINK: AlarmResponse(
        "medium",
        "Pipe seems shut",
        "Ask whether a crew has shut it. If it is to stay shut, enter it as planned works.",
    ),
    alarms.VALVE_FAULT: AlarmResponse(
        "medium",
        "Faulty valve",
        "Have the valve and its pilot checked. If it is stuck, disable it in SCADA.",
        "m",
    ),
    alarms.SENSOR_FAULT: AlarmResponse(
        "low",
        "Faulty sensor",
        "Have the instrument checked. Take it out of service until it is repaired.",
    ),
    alarms.EQUIPMENT_UNEXPECTED: AlarmResponse(
        "medium",
        "Pump or valve not as expected",
        "Find out whether it tripped, or who moved it. Watch any tank that it fills.",
    ),
    alarms.NO_PLAN: AlarmResponse(
        "medium",
        "No plan in force",
        "Check in SCADA that the valves are on their own profile. mpcd resumes once it can.",
        causes=(*_IN_THE_CYCLE, alarms.GUARD_ACTIVE),
    ),
    alarms.PLAN_CARRIED: AlarmResponse(
        "low",
        "Running on an old plan",
        "Deal with the cause before that plan ends, or the valves go back to their own profile.",
        causes=_IN_THE_CYCLE,
    ),
    alarms.PLAN_RELAXED: AlarmResponse(
        "medium",
        "A limit cannot be kept",
        "If customers will be short, prepare for calls. If it lasts, tell the network modeller.",
        causes=(*IN_THE_FIELD, alarms.OVERRIDE_UNMET, alarms.LOW_PRESSURE, alarms.GUARD_ACTIVE),
    ),
    alarms.OVERRIDE_UNMET: AlarmResponse(
        "high",
        "Override cannot be met",
        "Tell whoever relies on the override. Then change it, or end it.",
    ),
    alarms.BAD_INPUT: AlarmResponse(
        "low",
        "Bad value from SCADA",
        "Ask the SCADA engineer to check it. If a sensor is away, take it out of service.",
        causes=(alarms.SENSOR_FAULT,),
    ),
    alarms.PLANT_UNREACHABLE: AlarmResponse(
        "medium",
        "No contact with SCADA",
        "Call the SCADA engineer to restore the server or the network. mpcd reconnects by itself.",
    ),
    alarms.HANDOVER_FAILED: AlarmResponse(
        "medium",
        "The PLC did not take the plan",
        "mpcd tries again. If it repeats, ask the SCADA engineer to run mpcd check.",
    ),
    alarms.SOLVE_FAILED: AlarmResponse("low", "No new plan was found", _TELL_THE_MODELLER),
    alarms.PLAN_REFUSED: AlarmResponse("low", "A new plan was unsafe", _TELL_THE_MODELLER),
    alarms.DEADLINE: AlarmResponse(
        "low",
        "Planning took too long",
        "If it repeats, ask the engineer to raise solver.deadline_s or solver.workers.",
    ),
    alarms.INTERRUPTED: AlarmResponse(
        "low",
        "mpcd was interrupted",
        "If nobody stopped or restarted mpcd, ask the engineer to read its journal.",
    ),
    alarms.INTERNAL_ERROR: AlarmResponse(
        "medium",
        "Error in mpcd",
        "mpcd tries again. Ask the engineer to report the error, with the journal's traceback.",
    ),
    alarms.LOG_UNAVAILABLE: AlarmResponse(
        "medium",
        "Run log out of reach",
        "Have the database restored. Control goes on, but no override can be set until then.",
    ),
    alarms.RELOAD_FAILED: AlarmResponse(
        "low",
        "New settings refused",
        "Ask whoever changed the files to run mpcd check, correct them, and reload.",
    ),
    alarms.CERTIFICATE: AlarmResponse(
        "low",
        "Certificate needs renewing",
        "Ask the SCADA engineer to renew it. Once it has expired, mpcd cannot connect.",
    ),
}
_FROM_A_LATER_RELEASE = AlarmResponse(
    "medium", "Alarm", "See the manual of the daemon's release.", may_shelve=False
)


def response_to(code: str) -> AlarmResponse:
    return _RESPONSES.get(code, _FROM_A_LATER_RELEASE)


def urgency(code: str) -> int:
    """A key that sorts the most urgent first."""
    return PRIORITIES.index(response_to(code).priority)


def headline_of(code: str, place: str | None) -> str:
    """Say what has happened and where, such as "Possible burst in zone east"."""
    if not place:
        return response_to(code).title
    where = f"in zone {place}" if code == alarms.UNEXPLAINED_FLOW else f"at {place}"
    return f"{response_to(code).title} {where}"
