"""Send one channel what the log says that it is owed. The daemon knows nothing of this."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

import structlog

from mpcd.control.ports import LogError
from mpcd.errors import MpcdError
from mpcd.reports.notices import messages, rules
from mpcd.reports.notices.messages import Message
from mpcd.reports.operation.alarms import listed, with_actions
from mpcd.reports.operation.attention import RECENT, by_site
from mpcd.reports.status import Status, brief_statuses
from mpcd.runlog.notices import Sent, mark_sent, read_sent, turn_to_send
from mpcd.runlog.operations import recent_episodes
from mpcd.runlog.reader import LogReader
from mpcd.site.records import Notify
from mpcd.site.schema import Site

log = structlog.get_logger()

LOOK_EVERY_S = 5.0
LONGEST_RETRY_S = 60.0
OUTAGE_S = 300
"""How long a daemon or the log may be away before anyone is told: longer than a restart."""
_MOST_AT_ONCE = 3
"""More messages than this go as one."""
_BEGAN, _SILENCE = "began", "silence"


class NotDelivered(MpcdError):
    """The service did not take a message. The text never holds its URL."""


@dataclass(frozen=True)
class _Notice:
    site: str
    subject: str
    events: tuple[str, ...]
    message: Message


class ChannelNotifier:
    """Each channel has its own, so that a stalled mail server delays no page."""

    def __init__(
        self, site: Site, channel: Notify, reader: LogReader, send: Callable[[Message], None]
    ) -> None:
        self._home, self._console_url = site.name, site.console.link
        self._channel = channel
        self._reader = reader
        self._send = send
        self._log_lost_s: float | None = None
        self._told_of_the_log = False

    def run(self, stop: threading.Event) -> None:
        pause_s = 0.0
        while not stop.wait(pause_s):
            try:
                self.send_due()
                pause_s = LOOK_EVERY_S
            except Exception as error:  # Whatever went wrong, the next alarm must still be tried.
                say = log.warning if isinstance(error, MpcdError) else log.exception
                say("Notifications wait", channel=self._channel.name, cause=str(error))
                pause_s = min(max(2 * pause_s, LOOK_EVERY_S), LONGEST_RETRY_S)

    def send_due(self) -> None:
        """Raise `NotDelivered` or `LogError` if something is left to send."""
        try:
            is_due = bool(self._notices_due())
        except LogError as error:
            self._tell_of_the_log(str(error))
            raise
        self._tell_of_the_log(None)
        if is_due:
            with turn_to_send(self._reader.address, self._channel.name, self._home) as is_ours:
                # Another notifier may have sent them while this one waited for its turn.
                self._deliver(self._notices_due() if is_ours else [])

    def _deliver(self, notices: list[_Notice]) -> None:
        for batch in [notices] if len(notices) > _MOST_AT_ONCE else [[one] for one in notices]:
            told = [notice.message for notice in batch]
            message = messages.digest(told, self._console_url) if told[1:] else told[0]
            self._send(message)
            now = datetime.now(UTC)
            events = ((one.site, one.subject, event, now) for one in batch for event in one.events)
            mark_sent(self._reader.address, self._channel.name, events)
            log.info("Notified", channel=self._channel.name, title=message.title)

    def _notices_due(self) -> list[_Notice]:
        statuses = {
            site: status
            for site, status in brief_statuses(self._reader).items()
            if self._channel.all_sites or site == self._home
        }
        sent = read_sent(self._reader, self._channel.name, ("", _SILENCE))
        return [*self._silences(statuses, sent), *self._alarms(statuses, sent)]

    def _alarms(self, statuses: Mapping[str, Status], sent: Sent) -> Iterator[_Notice]:
        reader, channel = self._reader, self._channel
        times = {site: status.time for site, status in statuses.items()}
        # A new channel is told what is open, and nothing of what had cleared before it.
        if new := [
            (site, "", _BEGAN, now) for site, now in times.items() if _BEGAN not in sent[site, ""]
        ]:
            mark_sent(reader.address, channel.name, new)
        began = {site: sent[site, ""].get(_BEGAN, now) for site, now in times.items()}
        # A cause that cleared earlier is still read, for it speaks for what followed from it.
        episodes = recent_episodes(reader, {site: now - 2 * RECENT for site, now in times.items()})
        alarms = [alarm for own in by_site(episodes).values() for alarm in listed(own)]
        groups = [
            group
            for group in rules.group_for_notice(with_actions(reader, alarms, times))
            for site in [group[0].site]
            if any(
                not one.cleared or one.cleared >= max(began[site], times[site] - RECENT)
                for one in group
            )
        ]
        sent = read_sent(reader, channel.name, [group[0].id for group in groups])
        for group in groups:
            site, subject = group[0].site, group[0].id
            if events := rules.events_due(group, sent[site, subject], channel, times[site]):
                message = messages.alarm_message(
                    group, events[-1], statuses[site], self._console_url
                )
                yield _Notice(site, subject, events, message)

    def _silences(self, statuses: Mapping[str, Status], sent: Sent) -> Iterator[_Notice]:
        """A daemon that has died raises no alarm, so that is told in its place."""
        for site, status in statuses.items():
            told = sent[site, _SILENCE]
            was_told = max(told, key=told.__getitem__, default=None) == rules.RAISED
            is_out = (
                not status.alive and OUTAGE_S <= (status.beat_age_s or 0) < RECENT.total_seconds()
            )
            if status.alive if was_told else is_out and not self._channel.only_escalations:
                event = rules.CLEARED if was_told else rules.RAISED
                message = messages.silence_message(status, self._console_url)
                yield _Notice(site, _SILENCE, (event,), message)

    def _tell_of_the_log(self, problem: str | None) -> None:
        now_s = time.monotonic()
        self._log_lost_s = (self._log_lost_s or now_s) if problem else None
        is_out = self._log_lost_s is not None and now_s - self._log_lost_s >= OUTAGE_S
        if is_out != self._told_of_the_log and not self._channel.only_escalations:
            self._send(messages.log_message(self._home, problem))
            self._told_of_the_log = is_out
