"""Columns of times and numbers. A column is read one way throughout, and never by a guess."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal

import numpy as np
from dateutil import parser

from mpcd.arrays import Floats
from mpcd.errors import InputError

Where = Callable[[int], str]
"""Gives the words that say where a row's cell is."""
DateOrder = Literal["dmy", "mdy"]

_NUMERIC_DATE = re.compile(
    r"(?<![\d:])(?<!\d[/.-])(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)(?![\d:])"
)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_YEARS = range(1900, 2200)
_FLAG_WORDS = {
    **dict.fromkeys(("true", "yes", "on", "run", "running", "started", "open", "opened"), 1.0),
    **dict.fromkeys(("false", "no", "off", "stop", "stopped", "tripped", "closed", "shut"), 0.0),
}
_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3})")
_THREE_DIGITS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d{{1,3}}(\{group}\d{{3}})+|\d+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d{{1,3}})?"
    )
    for mark, group in (".,", ",.")
}


def read_times(cells: Sequence[object], where: Where, order: DateOrder | None) -> list[datetime]:
    """Return the times as they are written, with or without an offset."""
    first_rows = {cell: row for row, cell in reversed(list(enumerate(cells)))}
    distinct = sorted(first_rows.items(), key=lambda entry: entry[1])
    day_first = (order or _date_order(distinct, where)) == "dmy"
    times = {}
    for cell, row in distinct:
        if (time := parse_time(cell, day_first)) is None:
            raise InputError(
                f"{where(row)}: '{cell}' is not a date and time. Write it as 2026-03-01 07:00."
            )
        times[cell] = time
    return [times[cell] for cell in cells]


def instants(written: Sequence[datetime], zone: tzinfo | None) -> Floats:
    """Return seconds since 1970. With no zone, each time is taken by its clock face, as if UTC.

    A time without an offset is local, and the hour that autumn repeats is taken in file order.
    """
    if zone is None:
        return np.array([time.replace(tzinfo=UTC).timestamp() for time in written])
    earlier, later = (
        np.array([(t if t.tzinfo else t.replace(tzinfo=zone, fold=k)).timestamp() for t in written])
        for k in (0, 1)
    )
    if np.count_nonzero(np.diff(earlier) < 0) > len(written) / 2:  # newest first
        return instants(written[::-1], zone)[::-1]
    for row in np.flatnonzero(later > earlier):
        if row and earlier[row] <= earlier[row - 1]:
            earlier[row] = later[row]
    return earlier


def _date_order(cells: Iterable[tuple[object, int]], where: Where) -> DateOrder:
    dates = [(row, found) for cell, row in cells if (found := _NUMERIC_DATE.search(str(cell)))]
    if any(int(found[1]) > 12 or found[2] == "." for _, found in dates):
        return "dmy"
    if any(int(found[3]) > 12 for _, found in dates):
        return "mdy"
    for row, found in dates:
        if int(found[1]) != int(found[3]):
            raise InputError(
                f"{where(row)}: '{found[0]}' is ambiguous: the day or the month may come first. "
                "Add --date-order dmy or mdy, or write dates as YYYY-MM-DD."
            )
    return "dmy"


def parse_time(cell: object, day_first: bool = True) -> datetime | None:
    with suppress(ValueError, OverflowError, parser.UnknownTimezoneWarning):
        time = cell if isinstance(cell, datetime) else _from_text(str(cell), day_first)
        if time and time.year in _YEARS:
            return (time + timedelta(seconds=0.5)).replace(microsecond=0)
    return None


def _from_text(text: str, day_first: bool) -> datetime | None:
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's count of days
        return (_SPREADSHEET_EPOCH + timedelta(float(text.replace(",", ".")))).replace(tzinfo=None)
    if re.fullmatch(r"1\d{9}(\d{3})?", text):  # Unix time, in seconds or milliseconds
        return datetime.fromtimestamp(int(text[:10]), UTC)
    with suppress(ValueError):  # fifty times as fast as dateutil
        return datetime.fromisoformat(text)
    text, end_of_day = re.subn(r"(?<=[ T])24:00(:00)?", "00:00", text)
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", text)  # dateutil would reverse the sign
    day_first &= bool(_NUMERIC_DATE.search(text))
    with warnings.catch_warnings(action="error"):  # about zone names that it cannot place
        first, second = (
            parser.parse(text, dayfirst=day_first, default=datetime.fromordinal(day))
            for day in (1, 400)
        )
    # They differ if a part of the date came from the default.
    return first + timedelta(days=end_of_day) if first == second else None


def decimal_mark(cells: Iterable[object]) -> str | None:
    """Return the mark that some number settles, or None if none does."""
    for cell in cells:
        if not isinstance(cell, str) or _THREE_DIGITS.fullmatch(text := _plain(cell)):
            continue
        marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def doubtful_number(cells: Sequence[object], delimiter: str | None) -> int | None:
    """Find a number such as 1,250, whose mark may be a decimal or may separate thousands."""
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and _THREE_DIGITS.fullmatch(cell):
            return row if "," in cell or delimiter == ";" else None
    return None


def read_numbers(cells: Sequence[object], mark: str) -> Floats:
    """Return the numbers, with NaN for whatever is not one."""
    number, group = _NUMBER[mark], "," if mark == "." else "."

    def read(cell: object) -> float:
        if isinstance(cell, int | float):
            return cell
        if number.fullmatch(text := str(cell)) or number.fullmatch(text := _plain(text)):
            return float(text.replace(group, "").replace(mark, "."))
        return math.nan

    values = np.array([read(cell) for cell in cells], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def flags_as_numbers(cells: Sequence[object]) -> list[object]:
    """Turn the words that historians have for a pump's or a valve's state into 1 and 0."""
    return [_FLAG_WORDS.get(str(cell).strip().casefold(), cell) for cell in cells]


def _plain(text: str) -> str:
    return _GROUPING.sub("", text).replace("\u2212", "-")
