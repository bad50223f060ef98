"""The three things that an operator writes to the log. None of them creates or migrates it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime

import sqlalchemy as sa

from mpcd.records.operation.overrides import TimedOverride
from mpcd.runlog.address import Address
from mpcd.runlog.database import Database
from mpcd.runlog.rows import columns_of
from mpcd.runlog.tables import REVISION, episodes, overrides


def add_override(address: Address, override: TimedOverride) -> None:
    with _transaction(address) as connection:
        connection.execute(overrides.insert().values(columns_of(override)))


def cancel_override(address: Address, override_id: str, now: datetime, name: str) -> bool:
    """Return False if somebody else has cancelled it."""
    change = overrides.update().filter_by(id=override_id, cancelled=None)
    with _transaction(address) as connection:
        return connection.execute(change.values(cancelled=now, cancelled_by=name)).rowcount > 0


def acknowledge(address: Address, episode_id: str, now: datetime, name: str, note: str) -> bool:
    """Return False if somebody else has acknowledged it, or the daemon has yet to index it."""
    change = episodes.update().filter_by(id=episode_id, acknowledged=None)
    change = change.values(acknowledged=now, acknowledged_by=name, note=note or None)
    with _transaction(address) as connection:
        return connection.execute(change).rowcount > 0


@contextmanager
def _transaction(address: Address) -> Iterator[sa.Connection]:
    with closing(Database(address, writable=True)) as database, database.transaction() as opened:
        if database.revision(opened) != REVISION:
            # An older daemon that is still running could not use a migrated log.
            raise database.error("an older mpcd wrote it. `mpcd run` upgrades it.")
        yield opened
