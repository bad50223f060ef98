"""What a notification says. All of it is plain text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal
from urllib.parse import quote, urlencode

from mpcd.reports.formatting import duration_text, time_text
from mpcd.reports.notices import rules
from mpcd.reports.operation.attention import AlarmGroup
from mpcd.reports.status import Status

Tone = Literal["failure", "warning", "info", "success"]
"""Chat and paging services colour or rank a message by it."""

_TONES: dict[str, Tone] = {"high": "failure", "medium": "warning", "low": "info"}
_MOST_IN_A_DIGEST = 20


@dataclass(frozen=True)
class Message:
    title: str
    body: str
    tone: Tone = "info"


def alarm_message(group: AlarmGroup, news: str, status: Status, console_url: str) -> Message:
    alarm, *following = group
    zone, units = status.zone, status.units
    is_over = news in (rules.CLEARED, rules.CLEARED_AGAIN)
    priority, lasted = alarm.priority.upper(), duration_text(alarm.seconds(status.time))
    opening = {
        rules.RAISED: priority,
        rules.RETURNED: f"{priority}, again",
        rules.ESCALATED: f"{priority}, not acknowledged for {lasted}",
    }.get(news, "Cleared")
    lines = [("It was: " if is_over else "") + units.sentence(alarm.message)]
    lines += (f"With it: {units.sentence(one.message)}" for one in following if not one.cleared)
    lines += [] if is_over else [f"What to do: {alarm.action}"]
    lines.append(f"Raised {time_text(alarm.raised, zone)}.")
    lines += [f"Cleared {time_text(alarm.cleared, zone)}."] if alarm.cleared else []
    lines += [f"Acknowledged by {alarm.acknowledged_by}."] if alarm.acknowledged else []
    lines += (f"Note from {note.name}: {note.text}" for note in alarm.notes[-1:])
    lines.append(f"{console_url}/alarms/{quote(alarm.id)}")
    title = f"{opening}: {alarm.headline} ({alarm.site})"
    return Message(title, "\n".join(lines), "success" if is_over else _TONES[alarm.priority])


def silence_message(status: Status, console_url: str) -> Message:
    link = f"{console_url}/?{urlencode({'site': status.site})}"
    if status.alive:
        return Message(f"Cleared: mpcd reports again ({status.site})", link, "success")
    body = (
        f"mpcd was last heard from {duration_text(status.beat_age_s or 0)} ago, so no alarm can "
        "reach you.\nWhat to do: Check in SCADA that the valves have a setpoint, and have the "
        f"daemon restarted.\n{link}"
    )
    return Message(f"{status.headline}: mpcd is not reporting ({status.site})", body, "failure")


def log_message(site: str, problem: str | None) -> Message:
    if problem is None:
        return Message(
            f"Cleared: the run log can be read again ({site})", "Alarms resume.", "success"
        )
    body = f"No alarm can reach you, but control goes on.\nWhat to do: Have it restored.\n{problem}"
    return Message(f"The run log cannot be read ({site})", body, "failure")


def digest(messages: Sequence[Message], console_url: str) -> Message:
    """Fold many messages into one. The most urgent come first."""
    tones = (*_TONES.values(), "success")
    ranked = sorted(messages, key=lambda message: tones.index(message.tone))
    lines = [message.title for message in ranked[:_MOST_IN_A_DIGEST]]
    lines += [f"And {more} more."] if (more := len(ranked) - len(lines)) else []
    body = "\n".join([*lines, f"{console_url}/fleet"])
    return Message(f"{ranked[0].title}, and {len(ranked) - 1} more", body, ranked[0].tone)
