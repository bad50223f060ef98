"""What an operator writes to the log, each with the record of who did it. Nothing here migrates."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime

import sqlalchemy as sa

from mpcd.records.operation.actions import Identification, OperatorAction, Person, new_action
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.overrides import TimedOverride
from mpcd.runlog.address import Address
from mpcd.runlog.database import Database
from mpcd.runlog.rows import columns_of
from mpcd.runlog.tables import REVISION, actions, episodes, overrides


def add_action(address: Address, action: OperatorAction) -> None:
    with migrated_log(address) as connection:
        _record(connection, action)


def add_override(
    address: Address, override: TimedOverride, how: Identification = "terminal"
) -> None:
    person = Person(override.name, how)
    with migrated_log(address) as connection:
        connection.execute(overrides.insert().values(columns_of(override)))
        _record(
            connection, new_action("override", override, override.created, person, override.reason)
        )


def cancel_override(
    address: Address, override_id: str, now: datetime, name: str, how: Identification = "terminal"
) -> bool:
    """Return False if somebody else has cancelled it."""
    change = overrides.update().filter_by(id=override_id, cancelled=None)
    change = change.values(cancelled=now, cancelled_by=name)
    with migrated_log(address) as connection:
        if row := connection.execute(change.returning(overrides)).first():
            _record(
                connection,
                new_action("end_override", TimedOverride(**row._asdict()), now, Person(name, how)),
            )
        return row is not None


def acknowledge(
    address: Address,
    episode_id: str,
    now: datetime,
    name: str,
    note: str,
    how: Identification = "terminal",
) -> bool:
    """Return False if somebody else has acknowledged it, or the daemon has yet to index it."""
    change = episodes.update().filter_by(id=episode_id, acknowledged=None)
    change = change.values(acknowledged=now, acknowledged_by=name, note=note or None)
    with migrated_log(address) as connection:
        if row := connection.execute(change.returning(episodes)).first():
            _record(
                connection,
                new_action("acknowledge", Episode(**row._asdict()), now, Person(name, how), note),
            )
        return row is not None


@contextmanager
def migrated_log(address: Address) -> Iterator[sa.Connection]:
    """Open a transaction that may write."""
    with closing(Database(address, writable=True)) as database, database.transaction() as opened:
        if database.revision(opened) != REVISION:
            # An older daemon that is still running could not use a migrated log.
            raise database.error("an older mpcd wrote it. `mpcd run` upgrades it.")
        yield opened


def _record(connection: sa.Connection, action: OperatorAction) -> None:
    connection.execute(actions.insert().values(columns_of(action)))
