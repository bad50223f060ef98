"""The sentences in a run's summary and alarms."""

from collections.abc import Sequence
from datetime import datetime

from mpcd.records.limits import breach_clause
from mpcd.records.plan import Violation
from mpcd.records.run import Input, Run
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site

_FALLBACKS = {"last good": ", so its last good value is used", "model": ", so the model stands in"}
_SUBJECTS = {
    "zone": "the demand forecast for zone {}",
    "source": "the head at source {}",
    "tank": "the level of tank {}",
    "logger": "the logger at {}",
    "meter": "the meter on {}",
    "pump": "the state of pump {}",
    "valve": "the state of valve {}",
}
_VALVE_PARTS = {"enabled": "the enable switch", "fallback": "the PLC's own setpoint"}
_QUALITIES = {
    "has a failed instrument": ("SensorFailure", "DeviceFailure"),
    "has lost contact with SCADA": ("Communication", "NotConnected", "Timeout"),
    "has been switched off in SCADA": ("OutOfService",),
    "has not reported yet": ("WaitingForInitialData", "InitialValue"),
    "has stopped updating": ("LastUsableValue",),
    "is missing from SCADA": ("NodeId", "ConfigurationError"),
    "may not be read by mpcd": ("AccessDenied", "NotReadable"),
    "is marked as doubtful by SCADA": ("Uncertain",),
}
"""What OPC UA's status codes mean to an operator, by a part of their names."""
_STAGES = {"read": "reading the inputs", "plan": "planning", "write": "handing over the plan"}


def clause(text: str) -> str:
    """Fit a sentence into another. Names such as `EPANET` or `V1` keep their capitals."""
    text = text.strip().rstrip(".")
    first = text.partition(" ")[0]
    plain = first.isalpha() and first.istitle() and first not in ("Ipopt", "Postgres")
    return text[0].lower() + text[1:] if plain else text


def sentence(text: str) -> str:
    first = text.partition(" ")[0]
    return f"{text[0].upper() + text[1:] if first.isalpha() else text}."


def when(site: Site, time: datetime) -> str:
    return f"{time.astimezone(site.horizon.tz):%a %H:%M %Z}"


def breach(site: Site, violation: Violation) -> str:
    what = breach_clause(violation.limit, violation.element, f"{violation.amount:.2f}")
    return f"{what} on {when(site, violation.time)}"


def bad_input(found: Input) -> str:
    fallback = _FALLBACKS.get(found.used, "")
    if found.tag.endswith(".enabled"):
        fallback = ", so the valve counts as disabled"
    return f"{tag_subject(found.tag)} ({found.tag}) {_plain_problem(found)}{fallback}"


def tag_subject(tag: str) -> str:
    """Say what a tag is about. An ID may itself hold dots."""
    kind, _, rest = tag.partition(".")
    element, _, part = rest.rpartition(".")
    if kind in _SUBJECTS:
        return _SUBJECTS[kind].format(element)
    return f"{_VALVE_PARTS.get(part, 'the reported setting')} of {kind.upper()} {element}"


def _plain_problem(found: Input) -> str:
    """The run's inputs keep the status code itself, for the engineer."""
    if found.problem != f"has quality {found.quality}":
        return found.problem or ""
    meanings = (
        text for text, parts in _QUALITIES.items() if any(p in found.quality for p in parts)
    )
    return next(meanings, "is marked as bad by SCADA")


def first_of(clauses: Sequence[str]) -> str:
    return clauses[0] + (f" (and {len(clauses) - 1} more)" if len(clauses) > 1 else "")


def planned(site: Site, schedule: Schedule, remarks: Sequence[str]) -> str:
    done = {
        "shadow": "A plan until {} was made, and not written in shadow mode",
        "advisory": "A plan until {} was written as advice",
        "control": "The plant took a new plan, valid until {}",
    }[site.control.mode].format(when(site, schedule.end))
    return sentence("; ".join([done, *remarks]))


def carried(site: Site, schedule: Schedule, cause: str) -> str:
    return f"The last plan goes on until {when(site, schedule.end)}, because {cause}."


def kept_by_the_guard(cause: str) -> str:
    return f"The guard keeps control, as the plant's own profile may be too low, although {cause}."


def no_plan(site: Site, cause: str) -> str:
    state = "Control is with the plant" if site.control.mode == "control" else "There is no plan"
    return f"{state}, because {cause}."


def interrupted(run: Run, how: str) -> str:
    return f"mpcd {how} while {_STAGES.get(run.stage, 'in a cycle')}."
