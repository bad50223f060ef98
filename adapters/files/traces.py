"""Read each tag's values over time from a forecast or a historian's export, wide or long."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.errors import InputError
from mpcd_adapters.files import cells
from mpcd_adapters.files.cells import DateOrder
from mpcd_adapters.files.layout import Placed, find_tags, is_structural, time_cells
from mpcd_adapters.files.sources import Source
from mpcd_adapters.files.table import Table, read_table


@dataclass(frozen=True, eq=False)
class Trace:
    """One tag's rows in order of time, as they are written. A gap is NaN."""

    heading: str
    seconds: Floats
    """Since 1970. A time may appear twice."""
    values: Floats
    lines: Ints

    def clash(self) -> int | None:
        """Find the first row whose time has another value in an earlier row."""
        rows = np.flatnonzero(np.isfinite(self.values))
        differs = (np.diff(self.seconds[rows]) == 0) & (np.diff(self.values[rows]) != 0)
        return int(rows[1:][differs][0]) if differs.any() else None


@dataclass(frozen=True)
class TraceFile:
    traces: list[Trace] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """The headings that were not wanted."""
    warnings: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)
    """By heading, why its numbers may be a thousand times what was read."""
    offsets: dict[float, timedelta] = field(default_factory=dict)
    """The offset from UTC of each time that is written with one."""


def read_traces(
    path: Source,
    what: str,
    is_wanted: Callable[[str], bool] | None,
    zone: tzinfo | None,
    order: DateOrder | None = None,
    is_flag: Callable[[str], bool] = lambda heading: False,
) -> TraceFile:
    """Read the tags that are wanted, or else all. `what` names the kind of file in errors.

    With no `zone`, times are their clock faces.
    """
    is_name = cache(is_wanted or (lambda text: text[:1].isalpha()))
    table = read_table(path, what, lambda text: is_structural(text) or is_name(text))
    if not table.lines:
        raise InputError(f"{path}: there are no rows under the header. Give one for each time.")
    found = TraceFile()
    wanted = []
    for tag in find_tags(table, is_name, path):
        if not is_wanted or is_name(tag.heading):
            wanted.append(tag)
        else:
            found.ignored.append(tag.heading)
    file_mark = cache(lambda: cells.decimal_mark(c for t in wanted for c in _cells(table, t)))
    written = cache(lambda places: _written_times(table, places, order, path))

    @cache
    def timed(places: tuple[int, ...], rows: Sequence[int]) -> tuple[Ints, Floats]:
        times = written(places)
        kept = [row for row in rows if row in times]
        seconds = cells.instants([times[row] for row in kept], zone)
        for row, second in zip(kept, seconds.tolist(), strict=True):
            if (offset := times[row].utcoffset()) is not None:
                found.offsets[second] = offset
        return np.array(kept, dtype=np.intp), seconds

    lines = np.array(table.lines, dtype=np.intp)
    for tag in wanted:
        rows, seconds = timed(tag.time_columns, tag.rows)
        column = [table.columns[tag.column][row] for row in rows.tolist()]
        column = cells.flags_as_numbers(column) if is_flag(tag.heading) else column
        mark = cells.decimal_mark(column) or file_mark()
        values = _values(found, path, tag.heading, column, lines[rows], mark, table.delimiter)
        if untimed := _untimed_row(table, tag, rows):
            raise InputError(f"{path}, line {untimed}: there is a value with no time. Add one.")
        by_time = np.argsort(seconds, kind="stable")
        found.traces.append(
            Trace(tag.heading, seconds[by_time], values[by_time], lines[rows][by_time])
        )
    return found


def clash_remedy(trace: Trace, row: int, zone: tzinfo) -> str:
    """A clash in the small hours of a Sunday most likely comes from the clocks going back."""
    time = datetime.fromtimestamp(trace.seconds[row], zone)
    if time.weekday() == 6 and time.hour < 4 and time.month in (3, 4, 10, 11):
        return (
            "If the clocks went back that night, set horizon.timezone to the file's time zone, "
            f"such as Europe/London: it is now {zone}."
        )
    return "Keep one."


def _cells(table: Table, tag: Placed) -> list[object]:
    return [table.columns[tag.column][row] for row in tag.rows]


def _untimed_row(table: Table, tag: Placed, timed: Ints) -> int | None:
    if len(timed) == len(tag.rows):
        return None
    rows = sorted(set(tag.rows) - set(timed.tolist()))
    return next((table.lines[row] for row in rows if table.columns[tag.column][row] != ""), None)


def _written_times(
    table: Table, places: tuple[int, ...], order: DateOrder | None, path: Source
) -> dict[int, datetime]:
    """Return the time of each row that has one."""
    filled = {row: cell for row, cell in enumerate(time_cells(table, places)) if cell != ""}
    rows = list(filled)
    times = cells.read_times(
        list(filled.values()), lambda k: f"{path}, line {table.lines[rows[k]]}", order
    )
    if "utc" in table.header[places[-1]].lower():
        times = [time if time.tzinfo else time.replace(tzinfo=UTC) for time in times]
    return dict(zip(rows, times, strict=True))


def _values(
    found: TraceFile,
    path: Source,
    heading: str,
    column: list[object],
    lines: Ints,
    mark: str | None,
    delimiter: str | None,
) -> Floats:
    """Read a column's numbers, and note what is odd about them in `found`."""

    def cell_at(row: int) -> str:
        return f"{path}, line {lines[row]}, column '{heading}': '{column[row]}'"

    if mark is None and (row := cells.doubtful_number(column, delimiter)) is not None:
        mark = "," if "," in str(column[row]) else "."
        found.doubts[heading] = (
            f"{cell_at(row)} is ambiguous: the mark may be a decimal or separate thousands. "
            "Save the file with no separator and other than three decimals."
        )
    values = cells.read_numbers(column, mark or ".")
    texts = [row for row in np.flatnonzero(np.isnan(values)).tolist() if column[row] != ""]
    for row in texts:
        if not isinstance(column[row], str | float):
            raise InputError(f"{cell_at(row)} is a date. Format the cell as a number.")
    # A historian's word for a gap does not begin with a digit; a number in a strange form does.
    garbled = [row for row in texts if re.match(r"[+-]?\d", str(column[row]))]
    if len(garbled) > np.count_nonzero(np.isfinite(values)):
        raise InputError(
            f"{cell_at(garbled[0])} is not a number. Give plain numbers, with any unit in the "
            "heading."
        )
    if texts:
        more = f", as do {len(texts) - 1:,} more" if len(texts) > 1 else ""
        more = more.replace("do 1 more", "does 1 more")
        found.warnings.append(f"{cell_at(texts[0])} is not a number. It counts as a gap{more}.")
    return values
