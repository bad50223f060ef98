"""The site's lock on Postgres, which only a primary can grant."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import sqlalchemy as sa
import structlog

from mpcd.control.ports import LogError
from mpcd.runlog.address import Address
from mpcd.runlog.database import Database

log = structlog.get_logger()

_PING_S = 2  # The least that libpq allows.
_BUSY_S = 0.5  # how long a check of the lock waits for a write that has its connection
_HOLDERS = sa.table("pg_locks", *map(sa.column, ("locktype", "classid", "objid", "granted", "pid")))


class LockAnswer(Enum):
    GRANTED = auto()
    TAKEN = auto()
    """Another daemon has it."""
    REFUSED = auto()
    """Postgres is running, and will not let this daemon ask. Another may well have it."""
    PRIMARY_OUT_OF_REACH = auto()
    """Only replicas answer, as in a failover."""
    OUT_OF_REACH = auto()


_WARNINGS = {
    LockAnswer.REFUSED: "Postgres refuses the site's lock, so this daemon does not control.",
    LockAnswer.PRIMARY_OUT_OF_REACH: "No primary Postgres can confirm the site's lock.",
    LockAnswer.OUT_OF_REACH: "Postgres cannot confirm the site's lock.",
}
_POOLED = (
    "The site's lock is lost, since its connection now leads to another session of Postgres."
    " Behind PgBouncer, set pool_mode = session."
)


class _NotPrimary(LogError):
    """A replica keeps advisory locks of its own, which exclude nobody on another server."""


@dataclass(frozen=True)
class _Holder:
    server: Database
    connection: sa.Connection
    backend: int
    """The server's process, to which the lock belongs."""


class AdvisoryLock:
    """Excludes daemons on any host, for as long as its connection to Postgres lasts.

    The run log borrows that connection, so that a daemon needs no other.
    """

    def __init__(self, address: Address, key: int, timeout_s: float) -> None:
        self._servers = [
            Database(_any_session(server), writable=True, timeout_s=timeout_s)
            for server in address.servers or [address]
        ]
        self._key = key
        self._holder: _Holder | None = None
        self._in_use = threading.RLock()
        self._last_answer: LockAnswer | None = None

    def take(self) -> LockAnswer:
        """Take or confirm the lock."""
        answer, causes = (LockAnswer.GRANTED, []) if self._still_held() else self._ask_each()
        if answer in _WARNINGS and answer is not self._last_answer:
            log.warning(_WARNINGS[answer], cause=" ".join(causes))
        self._last_answer = answer
        return answer

    def release(self) -> None:
        with self._in_use:
            holder, self._holder = self._holder, None
            if holder is not None:
                _hang_up(holder.connection)

    @contextmanager
    def lend(self) -> Iterator[sa.Connection | None]:
        """Give the lock's connection for one transaction, or None if the lock is not held."""
        with self._in_use:
            if holder := self._holder:
                try:
                    yield holder.connection
                finally:
                    # SQLAlchemy would connect again, to a session that has no lock.
                    if holder.connection.invalidated:
                        self.release()
                return
        yield None

    def _still_held(self) -> bool:
        if not self._in_use.acquire(timeout=_BUSY_S):
            if self._is_seen_to_be_held():
                return True
            self._in_use.acquire()
        try:
            if holder := self._holder:
                # A connection that has died says nothing about a new one.
                with suppress(LogError):
                    is_same = sa.func.pg_backend_pid() == holder.backend
                    if self._query(holder.server, holder.connection, is_same):
                        return True
                    log.error(_POOLED)
                self.release()
            return False
        finally:
            self._in_use.release()

    def _is_seen_to_be_held(self) -> bool:
        """Ask on another connection, so that a write that is blocked delays no handover."""
        if holder := self._holder:
            server = holder.server
            with suppress(LogError), server.explained(), server.engine.connect() as other:
                return bool(self._query(server, other, self._held_by(holder.backend)))
        return False

    def _held_by(self, backend: int | sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        high, low = divmod(self._key % 2**64, 2**32)
        lock = _HOLDERS.c
        return sa.exists().where(
            lock.locktype == "advisory",
            sa.cast(lock.classid, sa.BigInteger) == high,
            sa.cast(lock.objid, sa.BigInteger) == low,
            lock.granted,
            lock.pid == backend,
        )

    def _ask_each(self) -> tuple[LockAnswer, list[str]]:
        causes, replicas, refusals = [], 0, 0
        for server in self._servers:
            # Twice, since a server that is running now may have been starting a moment ago.
            for is_last_try in (False, True):
                try:
                    return (LockAnswer.GRANTED if self._lock(server) else LockAnswer.TAKEN), []
                except LogError as error:
                    cause = str(error)
                    if isinstance(error, _NotPrimary):
                        replicas += 1
                        break
                    if not _is_running(server.address, error):
                        break
                    refusals += is_last_try
            causes.append(cause)
        if refusals or replicas == len(self._servers):
            return LockAnswer.REFUSED, causes
        return LockAnswer.PRIMARY_OUT_OF_REACH if replicas else LockAnswer.OUT_OF_REACH, causes

    def _lock(self, server: Database) -> bool:
        with server.explained():
            connection = server.engine.connect()
        own, backend = sa.func.pg_backend_pid(), 0
        # Behind a pool, this session may hold the lock for another daemon, and would grant it.
        taking = sa.case(
            (self._held_by(own), 0), (sa.func.pg_try_advisory_lock(self._key), own), else_=0
        )
        try:
            backend = self._query(server, connection, taking)
        finally:
            if backend:
                self._holder = _Holder(server, connection, backend)
            else:
                _hang_up(connection)
        return bool(backend)

    def _query(
        self, server: Database, connection: sa.Connection, question: sa.ColumnElement[Any]
    ) -> int:
        # Among several servers, one that has been made read-only is a primary no longer.
        read_only: sa.ColumnElement[bool] = sa.func.pg_is_in_recovery()
        if len(self._servers) > 1:
            read_only = sa.func.current_setting("transaction_read_only") == "on"
        with server.explained(), server.watched(connection), connection.begin():
            answer = connection.scalar(sa.select(sa.case((~read_only, question))))
        if answer is None:
            raise _NotPrimary(f"{server.address.name} is a replica, or read-only.")
        return int(answer)


def _hang_up(connection: sa.Connection) -> None:
    connection.invalidate()
    connection.close()


def _any_session(server: Address) -> Address:
    """Connect to whatever is there: libpq reports a replica as it does a server that is down."""
    assert server.url is not None
    return Address(server.name, url=server.url.update_query_dict({"target_session_attrs": "any"}))


def _is_running(server: Address, error: LogError) -> bool:
    """Tell a server that said no from one that is down, frozen, starting or stopping."""
    import psycopg  # Some megabytes, which a site on SQLite is spared.
    from psycopg.conninfo import make_conninfo

    # A ping blocks every thread, so it is kept for a server that has just shown life.
    failure = getattr(error.__context__, "orig", None)
    silent = isinstance(failure, psycopg.errors.ConnectionTimeout) or (
        isinstance(failure, psycopg.OperationalError)
        and failure.sqlstate is None
        and (failure.pgconn is None or "Is the server running" in str(failure))
    )
    if silent:
        return False
    assert server.url is not None
    given = server.url.get_dialect()().create_connect_args(server.url)[1]
    target = make_conninfo(**{**given, "connect_timeout": _PING_S})
    return psycopg.pq.PGconn.ping(target.encode()) == psycopg.pq.Ping.OK
