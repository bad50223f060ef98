"""Connections to SQLite and Postgres that give up in a bounded time, with errors fit to show."""

import os
import socket
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from mpcd.control.ports import LogError
from mpcd.errors import InputError
from mpcd.runlog.address import Address
from mpcd.runlog.migrations import revision_of
from mpcd.runlog.tables import REVISION
from mpcd.secrets import secret

TIMEOUT_S = 5.0
Borrow = Callable[[], AbstractContextManager[sa.Connection | None]]
"""Lends an open connection to Postgres, if there is one."""
# With the keep-alives, the server frees the lock of a host that has vanished within a minute.
_SETTINGS = (
    "SET statement_timeout = {}; SET tcp_keepalives_idle = 30;"
    " SET tcp_keepalives_interval = 10; SET tcp_keepalives_count = 3"
)


class Database:
    """Connects only when it is used. Unless `writable`, the database itself refuses writes.

    With `borrow`, it keeps no connection to Postgres, and opens one only while none is lent.
    """

    def __init__(
        self,
        address: Address,
        *,
        writable: bool,
        timeout_s: float = TIMEOUT_S,
        borrow: Borrow | None = None,
    ) -> None:
        self._borrow: Borrow = borrow or nullcontext
        self.address = address
        self._writable = writable
        self._timeout_s = timeout_s
        self._password: str | None = None
        if address.url is not None:
            # The writer connects afresh, so that a restart of the server costs it no record.
            self.engine = sa.create_engine(
                address.url,
                poolclass=sa.NullPool if writable or borrow else sa.QueuePool,
                # Each transaction, not the session: libpq's target_session_attrs judges that.
                execution_options={} if writable else {"postgresql_readonly": True},
            )
            sa.event.listen(self.engine, "do_connect", self._open_postgres)
        else:
            # The writer stays connected: closing SQLite's last connection rewrites the file.
            pool = sa.QueuePool if writable else sa.NullPool
            self.engine = sa.create_engine("sqlite://", creator=self._open_sqlite, poolclass=pool)
            begin = "BEGIN IMMEDIATE" if writable else "BEGIN"
            sa.event.listen(self.engine, "begin", lambda opened: opened.exec_driver_sql(begin))

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        with (
            self.explained(),
            self._borrow() as lent,
            nullcontext(lent) if lent else self.engine.connect() as connection,
            self.watched(connection),
            connection.begin(),
        ):
            yield connection

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn any failure into a `LogError` of one line, without SQL, data or password."""
        try:
            yield
        except (sa.exc.SQLAlchemyError, OSError, InputError) as error:
            self.close()
            cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
            if self._password:
                cause = cause.replace(self._password, "***")
            raise self.error(f"{' '.join(cause.split()).rstrip('.')}.") from None

    def watched(self, connection: sa.Connection) -> AbstractContextManager[None]:
        """Hang up on a Postgres that has frozen, which no timeout of its own would do."""
        if self.address.url is None:
            return nullcontext()
        return _hanging_up_after(2 * self._timeout_s, connection.connection.fileno())

    def has_idle_connection(self) -> bool:
        return isinstance(self.engine.pool, sa.QueuePool) and self.engine.pool.checkedin() > 0

    def revision(self, connection: sa.Connection) -> str | None:
        """Return the log's revision, unless this mpcd is too old for it."""
        found = revision_of(connection)
        if found is not None and found > REVISION:
            formats = f"its format is {found}, and this one knows {REVISION}"
            raise self.error(f"a newer mpcd wrote it ({formats}). Upgrade mpcd.")
        return found

    def error(self, message: str) -> LogError:
        return LogError(f"run log {self.address.name}: {message}")

    def close(self) -> None:
        self.engine.dispose()

    def _open_postgres(self, dialect: Any, _record: Any, arguments: Any, given: Any) -> Any:
        self._password = secret("log-password") or given.get("password")
        if self._password:
            given["password"] = self._password
        given.setdefault("connect_timeout", max(2, round(self._timeout_s)))
        given.setdefault("application_name", "mpcd")
        given.setdefault("client_encoding", "utf8")
        # PgBouncer takes neither prepared statements nor settings in the login.
        opened = dialect.connect(*arguments, **given, prepare_threshold=None)
        try:
            with _hanging_up_after(self._timeout_s, opened.fileno()):
                opened.execute(_SETTINGS.format(round(1000 * self._timeout_s)))
                opened.commit()
        except BaseException:
            opened.close()
            raise
        return opened

    def _open_sqlite(self) -> sqlite3.Connection:
        file = self.address.file
        assert file is not None
        if self._writable:
            file.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(
            f"{file.as_uri()}?{'mode=rwc' if self._writable else _reading_mode(file)}",
            uri=True,
            timeout=self._timeout_s,
            isolation_level=None,
            check_same_thread=False,
        )
        if self._writable:
            try:
                _write_ahead(connection, self._timeout_s)
            except sqlite3.Error:
                connection.close()
                raise
        return connection


def _reading_mode(file: Path) -> str:
    # With no writer there is no -wal file. A reader that made one would need to write to the
    # folder, and would leave a file that the daemon's user might not be able to open.
    return "mode=ro" if Path(f"{file}-wal").exists() else "mode=ro&immutable=1"


def _write_ahead(connection: sqlite3.Connection, timeout_s: float) -> None:
    """Let readers and the writer pass each other. SQLite does not wait its turn for this."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            connection.execute("PRAGMA journal_mode=WAL")
            return
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


@contextmanager
def _hanging_up_after(seconds: float, descriptor: int) -> Iterator[None]:
    with socket.socket(fileno=os.dup(descriptor)) as line:
        timer = threading.Timer(seconds, _hang_up, [line])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()


def _hang_up(line: socket.socket) -> None:
    with suppress(OSError):
        line.shutdown(socket.SHUT_RDWR)
