"""What an operator writes to the log, each with the record of who did it. Nothing here migrates."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime

import sqlalchemy as sa

from mpcd.records.operation.actions import Identification, OperatorAction, Person, new_action
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.overrides import OVERRIDE_KINDS, TimedOverride
from mpcd.runlog.address import Address
from mpcd.runlog.database import Database
from mpcd.runlog.migrations import revision_of
from mpcd.runlog.rows import columns_of
from mpcd.runlog.tables import REVISION, actions, episodes, overrides

_HAS_OVERRIDES = "0002"
"""Under a daemon of this revision, overrides and acknowledgements still work, with no action."""


def add_action(address: Address, action: OperatorAction) -> None:
    with migrated_log(address) as connection:
        _record(connection, action)


def add_override(
    address: Address, override: TimedOverride, how: Identification = "terminal"
) -> None:
    since = _HAS_OVERRIDES if override.kind in OVERRIDE_KINDS else REVISION
    # A column that is empty may be one that the log lacks.
    row = {name: value for name, value in columns_of(override).items() if value is not None}
    person = Person(override.name, how)
    with migrated_log(address, since) as connection:
        connection.execute(overrides.insert().values(row))
        _record(
            connection, new_action("override", override, override.created, person, override.reason)
        )


def cancel_override(
    address: Address, override_id: str, now: datetime, name: str, how: Identification = "terminal"
) -> bool:
    """Return False if somebody else has cancelled it."""
    change = overrides.update().filter_by(id=override_id, cancelled=None)
    with migrated_log(address, _HAS_OVERRIDES) as connection:
        done = connection.execute(change.values(cancelled=now, cancelled_by=name)).rowcount > 0
        if done and _has_actions(connection):
            row = connection.execute(overrides.select().filter_by(id=override_id)).one()
            ended = TimedOverride(**row._asdict())
            _record(connection, new_action("end_override", ended, now, Person(name, how)))
        return done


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
    with migrated_log(address, _HAS_OVERRIDES) as connection:
        if row := connection.execute(change.returning(episodes)).first():
            episode = Episode(**row._asdict())
            _record(connection, new_action("acknowledge", episode, now, Person(name, how), note))
        return row is not None


@contextmanager
def migrated_log(address: Address, since: str = REVISION) -> Iterator[sa.Connection]:
    """Open a transaction that may write, to a log of that revision or later."""
    with closing(Database(address, writable=True)) as database, database.transaction() as opened:
        if (database.revision(opened) or "") < since:
            # An older daemon that is still running could not use a migrated log.
            raise database.error("an older mpcd wrote it. `mpcd run` upgrades it.")
        yield opened


def _has_actions(connection: sa.Connection) -> bool:
    return revision_of(connection) != _HAS_OVERRIDES


def _record(connection: sa.Connection, action: OperatorAction) -> None:
    if _has_actions(connection):
        connection.execute(actions.insert().values(columns_of(action)))
