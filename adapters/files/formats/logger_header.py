"""Read a logger's file, whose rows have no times: its header gives a start and an interval."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from mpcd.errors import InputError
from mpcd_adapters.files.formats.headings import is_time_heading
from mpcd_adapters.files.formats.table import Block, Grid, NoTable, Row, Table
from mpcd_adapters.files.formats.times import parse_time
from mpcd_adapters.files.sources import DateOrder, Source

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_UNIT = r"(s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?)"
_START = re.compile(
    r"[#\s]*(?:log(?:ging)? )?(?:start(?:ed)?|begin|first (?:reading|sample))"
    r"(?:[ _/&]*(?:date|time|and|at))*[\s:=]*(\d.*|[a-z]{3,9}\.? \d.*)",
    re.IGNORECASE,
)
_INTERVAL = re.compile(
    r"[#\s]*(?:(?:log(?:ging)?|sampl(?:e|ing)|record(?:ing)?|time)[ _]?)?"
    r"(?:interval|period|rate|step)(.*\d.*)",
    re.IGNORECASE,
)
_ROW_NUMBER = re.compile(r"#|no\.?|nr\.?|index|sample|record|row", re.IGNORECASE)
_LONGEST_INTERVAL_S = 31 * 86_400


@dataclass
class _Run:
    """Rows that follow each other at one interval."""

    start: datetime
    interval_s: float
    line: int
    count: int | None = None
    rows: dict[int, list[object]] = field(default_factory=dict)


def read_logger_table(
    source: Source,
    grids: list[Grid],
    zone: tzinfo | None,
    order: DateOrder | None,
    read_time: Callable[[str, int], datetime],
) -> Table | None:
    """Return None for any other kind of file. `read_time` takes a start's text and its line."""
    for grid in grids:
        if any(map(_is_channel_row, grid.top)) and any(map(_is_time_row, grid.top)):
            return _table(source, grid, *_standard_logger_interface(source, grid, order), zone)
    for grid in sorted(grids, key=lambda grid: -_width(grid)):
        if found := _start_and_interval(source, grid, read_time):
            return _table(source, grid, *found, zone)
    return None


def _keyword(row: Row) -> str:
    return str(row[0]).casefold() if row else ""


def _is_channel_row(row: Row) -> bool:
    return _keyword(row) == "ch" and len(row) > 2 and str(row[1]).isdecimal()


def _is_time_row(row: Row) -> bool:
    return _keyword(row) == "time" and any(re.fullmatch(_UNIT, str(c).casefold()) for c in row[3:])


def _standard_logger_interface(
    source: Source, grid: Grid, order: DateOrder | None
) -> tuple[list[str], list[_Run]]:
    """`"ch",1,"flow","l/s"` names a channel. `"time",15/06/26,00:00,15,"min",96` begins rows."""
    channels, runs = dict[int, tuple[str, str]](), list[_Run]()
    for line, row in enumerate(grid.rows(), 1):
        if _is_channel_row(row):
            channels[int(str(row[1]))] = str(row[2]), str(row[3]) if len(row) > 3 else ""
        elif _keyword(row) == "time":
            runs.append(_run_of(f"{source}, line {line}", line, row, order))
        elif runs and _keyword(row) != "text" and not _keyword(row).startswith("# "):
            runs[-1].rows[line] = row
    kinds = [kind.casefold() for kind, _ in channels.values()]
    names = [""] * min(max(channels), 1000)
    for number, (kind, unit) in channels.items():
        if not 0 < number <= len(names):
            raise InputError(f"{source}: there is a channel {number}. Number them from 1.")
        name = f"{kind} {number}" if kinds.count(kind.casefold()) > 1 else kind
        names[number - 1] = f"{name} ({unit})" if unit else name
    return names, runs


def _run_of(where: str, line: int, row: Row, order: DateOrder | None) -> _Run:
    cells = [str(cell) for cell in row if cell != ""]
    unit = next((k for k, cell in enumerate(cells) if re.fullmatch(_UNIT, cell.casefold())), 0)
    if isinstance(row[1], datetime):  # A workbook has a date with a midnight of its own.
        cells[1] = str(row[1].date()) if unit > 3 else cells[1]
    start = parse_time(" ".join(cells[1 : unit - 1]), order != "mdy") if unit > 2 else None
    if start is None:
        raise InputError(f'{where}: write the start as "time",15/06/26,00:00,15,"min",96.')
    count = cells[unit + 1] if len(cells) > unit + 1 else ""
    interval_s = _interval_s(where, " ".join(cells[unit - 1 : unit + 1]))
    return _Run(start, interval_s, line, int(count) or None if count.isdecimal() else None)


def _interval_s(where: str, text: str) -> float:
    number, unit = re.search(r"\d+([.,]\d+)?", text), re.search(rf"(?i)(?<![a-z]){_UNIT}\b", text)
    seconds = math.nan
    if clock := re.search(r"(\d+):(\d\d):(\d\d)", text):
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    elif number and unit and not re.search(r"\d:\d", text):
        seconds = float(number[0].replace(",", ".")) * _SECONDS[unit[0][0].lower()]
    if not 1 <= seconds <= _LONGEST_INTERVAL_S:
        raise InputError(
            f"{where}: the interval '{text.strip(' :=')}' is not clear. Write it as 15 min."
        )
    return seconds


def _text(row: Row) -> str:
    return " ".join(str(cell) for cell in row if cell != "")


def _is_numbers(row: Row) -> bool:
    return bool(re.fullmatch(r"([-+]?[\d.,]*\d([eE][-+]?\d+)?( |$))+", _text(row)[:200]))


def _width(grid: Grid) -> int:
    """Judge a delimiter by the rows of words, since a number may have a decimal comma."""
    return sum(len(row) for row in grid.top if not _is_numbers(row))


def _start_and_interval(
    source: Source, grid: Grid, read_time: Callable[[str, int], datetime]
) -> tuple[list[str], list[_Run]] | None:
    """Lines such as `Start: 2026-06-15 00:00` and `Interval: 15 min`, then perhaps headings."""
    first = next((line for line, row in enumerate(grid.top) if _is_numbers(row)), 0)
    above = {line: _text(row) for line, row in enumerate(grid.top[:first], 1) if _text(row)}
    starts = {line: found[1] for line, text in above.items() if (found := _START.fullmatch(text))}
    steps = {line: found[1] for line, text in above.items() if (found := _INTERVAL.fullmatch(text))}
    if not (starts and steps):
        return None
    last = max(above)
    names = [str(cell) for cell in grid.top[last - 1]]
    if last in (*starts, *steps) or re.search(r"[:=]", above[last]):
        count = len(grid.top[first])
        if grid.delimiter == "," and count > 1 and "." not in "".join(map(_text, grid.top[first:])):
            raise InputError(
                f"{source}, line {first + 1}: a comma may be a decimal or may separate channels. "
                "Add a row of headings above it."
            )
        names = ["value"] if count == 1 else [f"channel {k + 1}" for k in range(count)]
    elif any(map(is_time_heading, names)):
        return None
    start = read_time(" ".join(starts.values()), min(starts))
    interval_s = _interval_s(f"{source}, line {min(steps)}", steps[min(steps)])
    rows = {line: row for line, row in enumerate(grid.rows(), 1) if line > first}
    names = ["" if _ROW_NUMBER.fullmatch(name) else name for name in names]
    return names, [_Run(start, interval_s, min(starts), None, rows)]


def _table(
    source: Source, grid: Grid, names: list[str], runs: list[_Run], zone: tzinfo | None
) -> Table:
    rows: dict[int, list[object]] = {}
    for run in runs:
        lines = _reading_lines(source, run)
        for line, time in zip(lines, _times(run, len(lines), zone), strict=True):
            if any(cell != "" for cell in run.rows[line][len(names) :]):
                raise InputError(
                    f"{source}, line {line}: there are more values than channels. "
                    "Name each channel, or write numbers with a decimal point."
                )
            rows[line] = [time, *run.rows[line], *[""] * len(names)][: len(names) + 1]
    if not rows:
        raise NoTable(f"{source}: there are no readings under the header. Export it again.")
    block = Block(list(zip(*rows.values(), strict=True)), np.array(list(rows), dtype=np.intp))
    return Table(str(source), ["time", *names], block, iter(()), grid.delimiter)


def _reading_lines(source: Source, run: _Run) -> list[int]:
    """A row's place is its time, so an empty row is a lost reading unless the count says not."""
    filled = [line for line, row in run.rows.items() if _text(row)]
    if run.count == len(filled) or (filled and set(np.diff(filled).tolist()) == {2}):
        lines = filled  # The second case is a file with doubled line ends.
    elif run.count == len(run.rows):
        lines = list(run.rows)
    else:
        lines = [line for line in run.rows if filled and line <= filled[-1]]
    if run.count not in (None, len(lines)):
        raise InputError(
            f"{source}, line {run.line}: it announces {run.count:,} rows, but {len(filled):,} "
            "follow, so their times are not certain. Export it again, or correct the count."
        )
    return lines


def _times(run: _Run, count: int, zone: tzinfo | None) -> Sequence[str]:
    """A logger keeps its interval when the clocks change, so it then needs an offset."""
    start, step = run.start, timedelta(seconds=run.interval_s)
    if zone and not start.tzinfo:
        local = start.replace(tzinfo=zone)
        days = range(math.ceil(count * step / timedelta(days=1)) + 1)
        if len({(local + timedelta(days=day)).utcoffset() for day in days}) > 1:
            start = local.astimezone(UTC)
    return [str(start + k * step) for k in range(count)]
