"""The site's lock on Postgres, which only a primary can grant."""

from enum import Enum, auto

import psycopg
import sqlalchemy as sa
import structlog
from psycopg.conninfo import make_conninfo

from mpcd.control.ports import LogError
from mpcd.runlog.address import Address
from mpcd.runlog.database import Database

log = structlog.get_logger()

_PING_S = 2  # The least that libpq allows.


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


class _NotPrimary(LogError):
    """A replica keeps advisory locks of its own, which exclude nobody on another server."""


class AdvisoryLock:
    """Excludes daemons on any host, for as long as its connection to Postgres lasts."""

    def __init__(self, address: Address, key: int, timeout_s: float) -> None:
        self._servers = [
            Database(_any_session(server), writable=True, timeout_s=timeout_s)
            for server in address.servers or [address]
        ]
        self._key = key
        self._holder: tuple[Database, sa.Connection] | None = None
        self._last_answer: LockAnswer | None = None

    def take(self) -> LockAnswer:
        """Take or confirm the lock."""
        answer, causes = (LockAnswer.GRANTED, []) if self._still_held() else self._ask_each()
        if answer in _WARNINGS and answer is not self._last_answer:
            log.warning(_WARNINGS[answer], cause=" ".join(causes))
        self._last_answer = answer
        return answer

    def release(self) -> None:
        holder, self._holder = self._holder, None
        if holder is not None:
            holder[1].invalidate()
            holder[1].close()

    def _still_held(self) -> bool:
        try:
            return self._holder is not None and self._query(*self._holder, sa.true())
        except LogError:
            self.release()  # A connection that has died says nothing about a new one.
            return False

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
        granted = False
        try:
            with server.explained():
                connection = server.engine.connect()
                self._holder = server, connection
                connection.execution_options(isolation_level="AUTOCOMMIT")
            granted = self._query(server, connection, sa.func.pg_try_advisory_lock(self._key))
        finally:
            if not granted:
                self.release()
        return granted

    def _query(
        self, server: Database, connection: sa.Connection, question: sa.ColumnElement[bool]
    ) -> bool:
        # Among several servers, one that has been made read-only is a primary no longer.
        read_only: sa.ColumnElement[bool] = sa.func.pg_is_in_recovery()
        if len(self._servers) > 1:
            read_only = sa.func.current_setting("transaction_read_only") == "on"
        with server.explained(), server.watched(connection):
            answer = connection.scalar(sa.select(sa.case((~read_only, question))))
        if answer is None:
            raise _NotPrimary(f"{server.address.name} is a replica, or read-only.")
        return bool(answer)


def _any_session(server: Address) -> Address:
    """Connect to whatever is there: libpq reports a replica as it does a server that is down."""
    assert server.url is not None
    return Address(server.name, url=server.url.update_query_dict({"target_session_attrs": "any"}))


def _is_running(server: Address, error: LogError) -> bool:
    """Tell a server that said no from one that is down, frozen, starting or stopping."""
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
