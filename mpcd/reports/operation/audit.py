"""Every action of every operator, as one list."""

from collections.abc import Iterator
from dataclasses import replace

from mpcd.records.operation.actions import ActionKind, OperatorAction, Person, new_action
from mpcd.runlog.operations import actions_of, episodes_of, overrides_of
from mpcd.runlog.reader import Filter, LogReader

COLUMNS = ("time", "site", "name", "identified_by", "kind", "subject", "title", "text", "until")
VERBS: dict[ActionKind, str] = {
    "acknowledge": "Acknowledged",
    "note": "Added a note to",
    "shelve": "Shelved",
    "unshelve": "Unshelved",
    "override": "Set",
    "end_override": "Ended",
}


def list_actions(reader: LogReader, wanted: Filter) -> list[OperatorAction]:
    """List them newest first."""
    logged = actions_of(reader, wanted)
    recorded = {(action.kind, action.subject) for action in logged}
    older = (
        replace(action, id=f"{action.subject}-{action.kind}", wall_time=action.time)
        for action in _shown_by_records(reader, wanted)
        if (action.kind, action.subject) not in recorded
        and (wanted.since or action.time) <= action.time
        and not (wanted.until and action.time >= wanted.until)
    )
    return sorted([*older, *logged], key=lambda action: action.time)[::-1]


def _shown_by_records(reader: LogReader, wanted: Filter) -> Iterator[OperatorAction]:
    """Before the log's revision 0003, only the alarms and overrides kept who had acted."""
    for alarm in episodes_of(reader, Filter(wanted.site), most_older=0):
        if alarm.acknowledged:
            person = Person(alarm.acknowledged_by or "", "unknown")
            yield new_action("acknowledge", alarm, alarm.acknowledged, person, alarm.note or "")
    for one in overrides_of(reader, Filter(wanted.site)):
        yield new_action("override", one, one.created, Person(one.name, "unknown"), one.reason)
        if one.cancelled:
            person = Person(one.cancelled_by or "", "unknown")
            yield new_action("end_override", one, one.cancelled, person)
