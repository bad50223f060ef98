"""Say what has been found, in the words of a control room."""

from mpcd.feedback.events.frozen import should_have_moved
from mpcd.feedback.events.hypotheses import sensor_of
from mpcd.records import alarms
from mpcd.records.field import Suspect
from mpcd.records.learned import Learned
from mpcd.records.operation.readings import sensor_name
from mpcd.records.run import Alarm

_ONE_LINK_FROM = 3  # sensors that freeze together, from which their telemetry is the likelier cause
_TOGETHER_S = 3600


def field_alarms(learned: Learned) -> tuple[Alarm, ...]:
    confirmed = [suspect for suspect in learned.suspects if suspect.confirmed]
    found = [_network_alarm(suspect) for suspect in confirmed if not sensor_of(suspect)]
    blamed = {sensor_of(suspect): suspect for suspect in confirmed}
    if together := _frozen_together(learned):
        message = (
            f"{len(together)} sensors have repeated one value since about the same time, so their "
            f"telemetry may have stopped: {', '.join(map(sensor_name, together))}."
        )
        found.append(Alarm(alarms.SENSOR_FAULT, message, "telemetry"))
    for tag, problem in learned.set_aside.items():
        if tag not in together:
            suspect = blamed.get(tag)
            message = (
                f"{tag} {problem}, so it is set aside.{_certainty(suspect) if suspect else ''}"
            )
            size = round(abs(suspect.size), 1) if suspect else None
            found.append(Alarm(alarms.SENSOR_FAULT, message, tag, size))
    return tuple(found)


def misreading(kind: str, size: float) -> str:
    unit, side = "m" if kind == "logger" else "L/s", "over" if size > 0 else "under"
    return f"reads {abs(size):.1f} {unit} {side} what the model and the other sensors give"


def _frozen_together(learned: Learned) -> list[str]:
    since = {
        tag: still.since.timestamp()
        for tag, still in learned.still.items()
        if tag in learned.set_aside and should_have_moved(tag, still)
    }
    groups = ([t for t in since if abs(since[t] - one) <= _TOGETHER_S] for one in since.values())
    largest = max(groups, key=len, default=[])
    return largest if len(largest) >= _ONE_LINK_FROM else []


def _network_alarm(suspect: Suspect) -> Alarm:
    element, size, rest = suspect.element, round(abs(suspect.size), 1), _certainty(suspect)
    if suspect.kind == "burst":
        near = f", most likely near {element}" if element else ""
        message = f"Zone {suspect.zone} draws {size:.1f} L/s more than expected{near}."
        return Alarm(alarms.UNEXPLAINED_FLOW, message + rest, suspect.zone, size)
    if suspect.kind == "closed_link":
        others = f", or else {' or '.join(suspect.alternatives)}" if suspect.alternatives else ""
        return Alarm(alarms.CLOSED_LINK, f"Pipe {element} seems to be shut{others}.{rest}", element)
    if suspect.kind == "valve_droop":
        side = "less" if suspect.size > 0 else "more"
        message = f"Valve {element} delivers {size:.1f} m {side} than its setpoint."
        return Alarm(alarms.VALVE_FAULT, message + rest, element, size)
    message = f"Valve {element} seems to be stuck at {size:.1f} m."
    return Alarm(alarms.VALVE_FAULT, message + rest, element)


def _certainty(suspect: Suspect) -> str:
    if suspect.probability is None:
        return ""
    percent = "over 99" if suspect.probability >= 0.99 else f"{100 * suspect.probability:.0f}"
    began = f" It began at about {suspect.since:%H:%M %Z} on {suspect.since.day} {suspect.since:%B}"
    return " ".join([f"{began}, and its probability is {percent}%.", *suspect.evidence[:2]])
