"""The sentences in a run's summary and alarms."""

from collections.abc import Sequence
from datetime import datetime

from mpcd.records.limits import breach_clause
from mpcd.records.plan import Violation
from mpcd.records.run import Input, Run
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site

_FALLBACKS = {"last good": ", so its last good value is used", "model": ", so the model stands in"}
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
    return f"{found.tag} {found.problem}{fallback}"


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


def no_plan(site: Site, cause: str) -> str:
    state = "Control is with the plant" if site.control.mode == "control" else "There is no plan"
    return f"{state}, because {cause}."


def interrupted(run: Run, how: str) -> str:
    return f"mpcd {how} while {_STAGES.get(run.stage, 'in a cycle')}."
