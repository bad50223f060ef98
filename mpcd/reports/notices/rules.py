"""Which message a channel is owed. It follows from the alarms and from what was sent, no more.

So there is no queue to lose or to overflow: after an outage, each alarm gets one message that
says how it stands by then.
"""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta

from mpcd.records.operation.episodes import rejoins_within
from mpcd.records.operation.responses import PRIORITIES, urgency
from mpcd.reports.operation.alarms import ListedAlarm
from mpcd.reports.operation.attention import AlarmGroup
from mpcd.site.records import Notify

RAISED, ESCALATED, CLEARED = "raised", "escalated", "cleared"
RETURNED, CLEARED_AGAIN = "returned", "cleared again"


def group_for_notice(alarms: Sequence[ListedAlarm]) -> list[AlarmGroup]:
    """Let a cause's messages speak for what follows from it, unless that would hide news."""
    known = {alarm.id: alarm for alarm in alarms}

    def speaker(alarm: ListedAlarm) -> ListedAlarm:
        cause = known.get(alarm.cause or "")
        if cause is None or cause.shelved_until or urgency(cause.code) > urgency(alarm.code):
            return alarm
        was_answered = cause.acknowledged is not None and cause.acknowledged < alarm.raised
        return alarm if was_answered else cause

    groups = {alarm.id: [alarm] for alarm in alarms if speaker(alarm) is alarm}
    for alarm in alarms:
        if alarm.id not in groups:
            groups[speaker(alarm).id].append(alarm)
    return sorted(groups.values(), key=lambda group: (urgency(group[0].code), group[0].raised))


def events_due(
    group: AlarmGroup, sent: Collection[str], channel: Notify, now: datetime
) -> tuple[str, ...]:
    """Return the events that one message should now tell. The last is its news."""
    first = group[0]
    if first.shelved_until or urgency(first.code) > PRIORITIES.index(channel.priority):
        return ()
    is_open = any(not alarm.cleared for alarm in group)
    patience = timedelta(minutes=channel.escalate_after_minutes)
    is_overdue = is_open and not first.acknowledged and timedelta() < patience <= now - first.raised
    if RAISED not in sent:
        if is_overdue:
            return RAISED, ESCALATED
        if channel.only_escalations:
            return ()
        return (RAISED,) if is_open else (RAISED, CLEARED)
    if is_open:
        if CLEARED in sent and RETURNED not in sent:
            return (RETURNED,)
        return (ESCALATED,) if is_overdue and ESCALATED not in sent else ()
    if CLEARED not in sent:
        return (CLEARED,)
    # An alarm that has come back once may chatter, so its end is told only when it is final.
    is_final = all(
        now - alarm.cleared > rejoins_within(alarm.code) for alarm in group if alarm.cleared
    )
    return (CLEARED_AGAIN,) if RETURNED in sent and CLEARED_AGAIN not in sent and is_final else ()
