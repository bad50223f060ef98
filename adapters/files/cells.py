"""Columns of times and numbers. A column is read one way throughout, and never by a guess."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Literal
from zoneinfo import ZoneInfo

from dateutil import parser

from mpcd.errors import InputError

Column = Sequence[tuple[str, object]]
"""Each cell, after the words that say where it is."""
DateOrder = Literal["dmy", "mdy"]

_NUMERIC_DATE = re.compile(
    r"(?<![\d:])(?<!\d[/.-])(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)(?![\d:])"
)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_GAPS = ("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "bad", "no data")


def read_times(column: Column, zone: ZoneInfo, order: DateOrder | None) -> list[datetime]:
    """Return UTC times. One without an offset is local; a repeated hour is taken in file order."""
    day_first = (order or _date_order(column)) == "dmy"
    written = [_time(where, cell, day_first) for where, cell in column]
    faces = [time.replace(tzinfo=None) for time in written]
    newest_first = sum(a > b for a, b in pairwise(faces)) > len(faces) / 2
    times: list[datetime] = []
    for time in reversed(written) if newest_first else written:
        if time.tzinfo is None:
            time = time.replace(tzinfo=zone)
            if times and time.astimezone(UTC) <= times[-1]:
                time = time.replace(fold=1)
        times.append(time.astimezone(UTC))
    return times[::-1] if newest_first else times


def _date_order(column: Column) -> DateOrder:
    dates = [(where, found) for where, cell in column if (found := _NUMERIC_DATE.search(str(cell)))]
    if any(int(found[1]) > 12 or found[2] == "." for _, found in dates):
        return "dmy"
    if any(int(found[3]) > 12 for _, found in dates):
        return "mdy"
    for where, found in dates:
        if int(found[1]) != int(found[3]):
            raise InputError(
                f"{where}: '{found[0]}' is ambiguous: the day or the month may come first. "
                "Add --date-order dmy or mdy, or write dates as YYYY-MM-DD."
            )
    return "dmy"


def _time(where: str, cell: object, day_first: bool) -> datetime:
    if isinstance(cell, datetime):
        return _to_second(cell)
    text = str(cell)
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's count of days
        days = timedelta(float(text.replace(",", ".")))
        return _to_second(_SPREADSHEET_EPOCH + days).replace(tzinfo=None)
    if re.fullmatch(r"1\d{9}(\d{3})?", text):  # Unix time, in seconds or milliseconds
        return datetime.fromtimestamp(int(text[:10]), UTC)
    text, end_of_day = re.subn(r"(?<=[ T])24:00(:00)?", "00:00", text)
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", text)  # dateutil would reverse the sign
    day_first &= bool(_NUMERIC_DATE.search(text))
    try:
        with warnings.catch_warnings(action="error"):  # about zone names that it cannot place
            first, second = (
                parser.parse(text, dayfirst=day_first, default=datetime.fromordinal(day))
                for day in (1, 400)
            )
    except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
        pass
    else:
        if first == second:  # they differ if a part of the date came from the default
            return first + timedelta(days=end_of_day)
    raise InputError(f"{where}: '{cell}' is not a date and time. Write it as 2026-03-01 07:00.")


def _to_second(time: datetime) -> datetime:
    return (time + timedelta(seconds=0.5)).replace(microsecond=0)


def read_numbers(column: Column, delimiter: str | None) -> list[float | None]:
    """Return the numbers, with None for gaps."""
    texts = [
        (where, re.sub(r"(?<=\d)[ '\u2019](?=\d{3})", "", cell).replace("\u2212", "-"))
        for where, cell in column
        if isinstance(cell, str) and cell.lower() not in _GAPS
    ]
    mark = _decimal_mark(texts, delimiter)
    group = "," if mark == "." else "."
    valid = rf"[+-]?(\d{{1,3}}(\{group}\d{{3}})+|\d+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d\d?)?"
    numbers = {where: float(cell) for where, cell in column if isinstance(cell, int | float)}
    for where, text in texts:
        if not re.fullmatch(valid, text):
            raise InputError(f"{where}: '{text}' is not a number. Correct it, or leave it empty.")
        numbers[where] = float(text.replace(group, "").replace(mark, "."))
    for where, cell in column:
        if not isinstance(cell, str | int | float):
            raise InputError(f"{where}: '{cell}' is a date. Format the cell as a number.")
    return [numbers.get(where) for where, _ in column]


def _decimal_mark(texts: Sequence[tuple[str, str]], delimiter: str | None) -> str:
    unsure = None
    for where, text in texts:
        marks = re.findall("[.,]", text)
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
            if marks == [","] or delimiter == ";":
                unsure = unsure or (where, text)
        elif marks:
            return (
                "."
                if marks[-2:] == [",", ","]
                else ","
                if marks[-2:] == [".", "."]
                else str(marks[-1])
            )
    if unsure:
        raise InputError(
            f"{unsure[0]}: '{unsure[1]}' is ambiguous: the mark may be a decimal or separate "
            "thousands. Save the file with no separator and other than three decimals."
        )
    return "."
