"""Which notifications each channel has been sent, so that a restart loses and repeats none."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from mpcd.runlog.address import Address
from mpcd.runlog.operator import migrated_log
from mpcd.runlog.reader import LogReader
from mpcd.runlog.rows import insert_into, upsert
from mpcd.runlog.tables import notices

Sent = dict[tuple[str, str], dict[str, datetime]]
"""By site and subject, when each event was sent."""

LONGEST_TURN = timedelta(minutes=2)
"""After this, a notifier that has not ended its turn is taken to have died."""


def read_sent(reader: LogReader, channel: str, subjects: Collection[str]) -> Sent:
    query = sa.select(notices.c.site, notices.c.subject, notices.c.event, notices.c.time)
    query = query.where(notices.c.channel == channel, notices.c.subject.in_(subjects))
    found: Sent = defaultdict(dict)
    for site, subject, event, time in reader.rows(query, since="0003"):
        found[site, subject][event] = time
    return found


def mark_sent(
    address: Address, channel: str, events: Iterable[tuple[str, str, str, datetime]]
) -> None:
    """Each event is its site, subject, name and time."""
    with migrated_log(address) as connection:
        for event in events:
            row = dict(zip(notices.c.keys(), (channel, *event), strict=True))
            upsert(connection, notices, row)


@contextmanager
def turn_to_send(address: Address, channel: str, site: str) -> Iterator[bool]:
    """Tell whether this process may send now. A standby's notifier then repeats nothing."""
    key, now = {"channel": channel, "site": site, "subject": "", "event": "turn"}, datetime.now(UTC)
    with migrated_log(address) as connection:
        lapsed = ~notices.c.time.between(now - LONGEST_TURN, now + LONGEST_TURN)
        connection.execute(notices.delete().filter_by(**key).where(lapsed))
        claim = insert_into(connection, notices).values(**key, time=now).on_conflict_do_nothing()
        is_ours = connection.execute(claim.returning(notices.c.time)).first() is not None
    try:
        yield is_ours
    finally:
        if is_ours:
            with migrated_log(address) as connection:
                connection.execute(notices.delete().filter_by(**key, time=now))
