"""Follow a site's overrides, without reading them all each second."""

import time
from datetime import datetime
from pathlib import Path

import sqlalchemy as sa

from mpcd.control.ports import LogError
from mpcd.records.operation.overrides import TimedOverride
from mpcd.runlog.operations import overrides_of
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.tables import overrides

_REREAD_S = 60.0
_SETTLING_S = 0.5  # A file's time is coarse, and a commit shows a moment after it is written.
_DIGEST = sa.text(
    f"SELECT md5(coalesce(string_agg(CAST(one AS text), '' ORDER BY id), ''))"
    f' FROM {overrides.name} AS one WHERE site = :site AND "end" >= :since'
)


class OverrideWatch:
    """Asks only whether anything has changed: SQLite's files, or a digest of Postgres's rows."""

    def __init__(self, reader: LogReader, site: str) -> None:
        self._reader, self._site = reader, site
        self._found: list[TimedOverride] = []
        self._since: datetime | None = None
        self._version: object = None
        self._reread_at = 0.0

    def read(self, now: datetime) -> list[TimedOverride]:
        """List those that end later, even if they are cancelled. It may raise `LogError`."""
        is_recent = self._since and self._since <= now and time.monotonic() < self._reread_at
        since = self._since if is_recent and self._since else now
        version = self._version_of_log(since)
        if version is None or version != self._version or not is_recent:
            self._found = overrides_of(self._reader, Filter(self._site, since=since))
            self._since, self._version = since, version
            self._reread_at = time.monotonic() + _REREAD_S
        return [one for one in self._found if one.end >= now]

    def _version_of_log(self, since: datetime) -> object:
        """Return None if it cannot be told."""
        if file := self._reader.address.file:
            return _version_of_files(file, Path(f"{file}-wal"))
        if self._since:  # Until a first read has succeeded, there may be no table to ask.
            try:
                with self._reader.database.transaction() as connection:
                    return connection.scalar(_DIGEST, {"site": self._site, "since": since})
            except LogError:
                self._since = None
                raise
        return None


def _version_of_files(*files: Path) -> object:
    try:
        found = [file.stat() for file in files]
    except OSError:
        return None
    if any(abs(time.time() - one.st_mtime) < _SETTLING_S for one in found):
        return None
    return [(one.st_ino, one.st_size, one.st_mtime_ns) for one in found]
