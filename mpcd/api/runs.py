"""Read a run log."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING

from mpcd.api.inputs import check_count, listed
from mpcd.errors import InputError, suggestion
from mpcd.frames import frame_of_rows
from mpcd.records.run import Run
from mpcd.reports import export
from mpcd.reports.status import filter_of
from mpcd.runlog.address import address_of, parse_address
from mpcd.runlog.reader import LogReader
from mpcd.site.load import load_site

if TYPE_CHECKING:
    from mpcd.frames import DataFrame


@dataclass(frozen=True)
class LoggedRuns:
    """Oldest first."""

    runs: tuple[Run, ...] = field(repr=False)

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[Run]:
        return iter(self.runs)

    def __getitem__(self, index: int) -> Run:
        return self.runs[index]

    def to_frame(self, table: str = "runs") -> "DataFrame":
        """Give `runs`, `schedules`, `inputs`, `writes` or `violations`, as `mpcd runs export`."""
        if table not in export.TABLES:
            remedy = suggestion(table, export.TABLES, f"Ask for {', '.join(export.TABLES)}.")
            raise InputError(f"a run log has no table '{table}'. {remedy}")
        rows = (row for run in self.runs for row in export.table_rows(run, table))
        return frame_of_rows(rows, export.table_columns(table))


def read_runs(
    log: str | os.PathLike[str],
    *,
    site: str | None = None,
    since: datetime | str | None = None,
    until: datetime | str | None = None,
    outcomes: Iterable[str] | str = (),
    limit: int | None = None,
) -> LoggedRuns:
    """Read runs from a SQLite file, a Postgres URL, or the log that a site file names.

    `site` is a site's name in the log. `since` and `until` are times, local to the site unless
    they have a zone, or ages such as "7d". `limit` keeps the newest. The log is never written.
    """
    if not isinstance(log, str | os.PathLike):
        raise InputError("log: give a SQLite file, a Postgres URL or a site file.")
    if limit is not None:
        check_count("limit", limit, 0, 10**9)
    place = os.fspath(log)
    is_site_file = place.lower().endswith(".toml")
    reader, name = open_log(place, None, site) if is_site_file else open_log(None, place, site)
    with closing(reader):
        first, last = (None if time is None else str(time) for time in (since, until))
        wanted = filter_of(reader, name, first, last, listed(outcomes))
        return LoggedRuns(
            tuple(export.records(reader, reader.entries(wanted, limit or None)[::-1]))
        )


def open_log(
    site_file: str | None, log: str | None, name: str | None
) -> tuple[LogReader, str | None]:
    """Open `log`, or else the site file's. Return it with the site that is meant, if one is."""
    settings = load_site(site_file) if site_file else None
    address = address_of(settings) if settings and not log else parse_address(log or "")
    if log and address.file and not os.access(address.file, os.F_OK):
        raise InputError(f"{address.name}: no such run log. Check the path and its permissions.")
    reader = LogReader(address)
    if name:
        reader.check_site(name)
    return reader, name or (settings.name if settings else None)
