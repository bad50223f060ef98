"""Say what has been found, in the words of a control room."""

from mpcd.feedback.diagnosis.fit import sensor_of
from mpcd.records import alarms
from mpcd.records.field import Suspect
from mpcd.records.learned import Learned
from mpcd.records.run import Alarm


def field_alarms(learned: Learned) -> tuple[Alarm, ...]:
    found = [_alarm(suspect) for suspect in learned.suspects if suspect.confirmed]
    named = {alarm.place for alarm in found}
    found += [
        Alarm(alarms.SENSOR_FAULT, f"{tag} {problem}, so it is set aside.", tag)
        for tag, problem in learned.set_aside.items()
        if tag not in named
    ]
    return tuple(found)


def misreading(suspect: Suspect) -> str:
    unit, side = "m" if suspect.kind == "logger" else "L/s", "over" if suspect.size > 0 else "under"
    return f"reads {abs(suspect.size):.1f} {unit} {side} what the model and the other sensors give"


def _alarm(suspect: Suspect) -> Alarm:
    element, size = suspect.element, round(abs(suspect.size), 1)
    if suspect.kind == "burst":
        near = f", most likely near {element}" if element else ""
        message = f"Zone {suspect.zone} draws {size:.1f} L/s more than expected{near}."
        return Alarm(alarms.UNEXPLAINED_FLOW, message, suspect.zone, size)
    if suspect.kind == "closed_link":
        others = f", or else {' or '.join(suspect.alternatives)}" if suspect.alternatives else ""
        return Alarm(alarms.CLOSED_LINK, f"Pipe {element} seems to be shut{others}.", element)
    if suspect.kind == "valve_droop":
        message = f"Valve {element} delivers {size:.1f} m less than its setpoint."
        return Alarm(alarms.VALVE_FAULT, message, element, size)
    if suspect.kind == "valve_stuck":
        message = f"Valve {element} seems to be stuck at {size:.1f} m."
        return Alarm(alarms.VALVE_FAULT, message, element)
    tag = sensor_of(suspect)
    return Alarm(
        alarms.SENSOR_FAULT, f"{tag} {misreading(suspect)}, so it is set aside.", tag, size
    )
