"""Columns of times. All of an export's dates are read in one order, and never by a guess."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

import numpy as np
from dateutil import parser

from mpcd.arrays import Floats
from mpcd.errors import InputError
from mpcd_adapters.files.formats.numbers import joined, read_numbers
from mpcd_adapters.files.sources import DateOrder

Where = Callable[[int], str]
"""Gives the words that say where a row's cell is."""

_NUMERIC_DATE = re.compile(
    r"(?<![\d:])(?<!\d[/.-])(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)(?![\d:])"
)
_COUNT = re.compile(r"\d[\d,. ']*([eE]\+?\d\d?)?")
_ROUNDED_COUNT = re.compile(r"(?m)^\d([.,]\d{0,6})?[eE]\+?(0?9|1\d)$")
_YEARS = range(1900, 2200)
_DAY_S = 86_400
# A time may be a count: its least and most, the seconds in one, the Unix time of 0, and whether it
# is in UTC. Unix time stops at 2033, where it could be taken for digits such as 2026061507.
_COUNTS = (
    (1e4, 1e5, _DAY_S, -25_569 * _DAY_S, False),  # a spreadsheet's days
    *((1e9 * 10**k, 2e9 * 10**k, 10.0**-k, 0, True) for k in (0, 3, 6, 9)),  # Unix: s, ms, µs, ns
    (1.26e17, 1.4e17, 1e-7, -11_644_473_600, True),  # Windows and OPC UA: 100 ns since 1601
)
_LONGEST_TIME = 64  # characters
_CLOCK_CHANGES_S = 900  # Clocks change on a quarter of an hour.


class MonthFirst(Exception):
    """The month comes first after all, so the dates must be read again."""


class TimeReader:
    """Reads block after block. It takes the day first until some date settles the order."""

    def __init__(self, order: DateOrder | None, zone: tzinfo | None) -> None:
        self._order, self._zone = order, zone
        self._ahead_s = cache(self._offsets_s)
        self._doubt: str | None = None
        self._has_dots = False
        self._known: dict[object, tuple[float, float]] = {"": (math.nan, math.nan)}

    def read(self, cells: Sequence[object], where: Where) -> tuple[Floats, Floats]:
        """Return each clock face, in seconds since 1970, and its offset from UTC, or NaN."""
        first = next((cell for cell in cells if cell != ""), "")
        if not _COUNT.fullmatch(str(first)):
            return self._read_texts(cells, where)
        text = joined(cells)
        if rounded := ("+" in text or "E" in text or "e" in text) and _ROUNDED_COUNT.search(text):
            raise InputError(
                f"{where(list(cells).index(rounded[0]))}: '{rounded[0]}' is a Unix time that a "
                "spreadsheet has rounded. Export the file again, and do not save it from there."
            )
        face, offset = _from_counts(read_numbers(cells, _mark_of_count(str(first))))
        rest = np.flatnonzero(np.isnan(face)).tolist()
        if rest:
            others = [cells[row] for row in rest]
            face[rest], offset[rest] = self._read_texts(others, lambda k: where(rest[k]))
        return face, offset

    def check_order(self) -> None:
        """Call after the last block."""
        if self._doubt and not self._order:
            raise InputError(self._doubt)

    def instants(self, face: Floats, offset: Floats) -> Floats:
        """Return seconds since 1970. With no zone, each time is its clock face, as if UTC.

        A time without an offset is local, and the hour that autumn repeats is taken in file order.
        """
        if self._zone is None:
            return face
        earlier, later = face - offset, face - offset
        local = np.isnan(offset)
        quarters, quarter_of = np.unique(face[local] // _CLOCK_CHANGES_S, return_inverse=True)
        ahead_s = np.array([self._ahead_s(quarter) for quarter in quarters.tolist()]).reshape(-1, 2)
        earlier[local], later[local] = face[local] - ahead_s[quarter_of].T
        newest_first = np.count_nonzero(np.diff(earlier) < 0) > len(face) / 2
        times, repeats = (earlier[::-1], later[::-1]) if newest_first else (earlier, later)
        for row in np.flatnonzero(repeats > times):
            if row and times[row] <= times[row - 1]:
                times[row] = repeats[row]
        return earlier

    def _offsets_s(self, quarter: float) -> tuple[float, float]:
        """Return a clock face's offset from UTC, the first time that it shows and the second."""
        face = datetime.fromtimestamp(quarter * _CLOCK_CHANGES_S, UTC)
        first, second = (
            face.timestamp() - face.replace(tzinfo=self._zone, fold=k).timestamp() for k in (0, 1)
        )
        return first, second

    def _read_texts(self, cells: Sequence[object], where: Where) -> tuple[Floats, Floats]:
        firsts, hours, past_s = _split_hours(cells)
        new: dict[object, int] = {}
        for hour, row in zip(hours, firsts, strict=True):
            if hour not in self._known:
                new.setdefault(hour, row)
        self._settle_order(new, where)
        for hour, row in new.items():
            if (time := parse_time(hour, self._order != "mdy")) is None:
                raise InputError(
                    f"{where(row)}: '{cells[row]}' is not a date and time. Write it as "
                    "2026-03-01 07:00."
                )
            ahead = time.utcoffset()
            ahead_s = math.nan if ahead is None else ahead.total_seconds()
            self._known[hour] = time.replace(tzinfo=UTC).timestamp(), ahead_s
        found = np.array([self._known[hour] for hour in hours]).reshape(-1, 2)
        face, offset = np.repeat(found, np.diff([*firsts, len(cells)]), axis=0).T
        return face + past_s, offset

    def _settle_order(self, rows: dict[object, int], where: Where) -> None:
        dates = [(row, d) for cell, row in rows.items() if (d := _NUMERIC_DATE.search(str(cell)))]
        if not self._order:
            if any(int(date[1]) > 12 for _, date in dates):
                self._order = "dmy"
            elif any(int(date[3]) > 12 for _, date in dates):
                if self._doubt or self._has_dots:
                    raise MonthFirst
                self._order = "mdy"
        for row, date in dates:
            self._has_dots |= date[2] == "."
            if self._order and int(date[3 if self._order == "dmy" else 1]) > 12:
                raise InputError(
                    f"{where(row)}: '{date[0]}' does not fit the order {self._order}, which "
                    "--date-order or the other dates give. Write all dates in one order."
                )
            if not self._doubt and int(date[1]) != int(date[3]) and date[2] != ".":
                self._doubt = (
                    f"{where(row)}: '{date[0]}' is ambiguous: the day or the month may come "
                    "first. Add --date-order dmy or mdy, or write dates as YYYY-MM-DD."
                )


def _split_hours(cells: Sequence[object]) -> tuple[list[int], Sequence[object], Floats]:
    """Take the minutes and seconds out of texts in any form, so that only each hour is parsed.

    Return the first row of each run of one hour, the text of that hour, and each row's seconds.
    """
    count = len(cells)
    if set(map(type, cells)) != {str} or (width := max(map(len, cells))) > _LONGEST_TIME:  # type: ignore[arg-type]
        return list(range(count)), cells, np.zeros(count)
    texts = np.array(cells, dtype=f"U{width + 6}")
    letters, past_s = texts.view(np.int32).reshape(count, -1), np.zeros(count)
    colons = (letters == ord(":")).argmax(axis=1)
    zero = ord("0")
    for colon in np.flatnonzero(np.bincount(colons)).tolist():
        if colon < 3:
            continue
        # A space or a T before the hour tells the time of day from an offset.
        before = letters[:, colon - 3 : colon - 1]
        fits = (colons == colon) & ((before == ord(" ")) | (before == ord("T"))).any(axis=1)
        for place, seconds in ((colon, 60), (colon + 3, 1)):
            tens, ones = letters[:, place + 1] - zero, letters[:, place + 2] - zero
            fits &= (letters[:, place] == ord(":")) & (tens >= 0) & (tens < 6)
            fits &= (ones >= 0) & (ones < 10)
            past_s += np.where(fits, seconds * (10 * tens + ones), 0)
            np.copyto(letters[:, place + 1 : place + 3], zero, where=fits[:, None])
        for place in range(colon + 7, width):  # a fraction, which rounds to the nearest second
            digit = letters[:, place] - zero
            fits &= (digit >= 0) & (digit < 10)
            if place == colon + 7:
                fits &= (letters[:, place - 1] == ord(".")) | (letters[:, place - 1] == ord(","))
                past_s += fits & (digit >= 5)
            np.copyto(letters[:, place], zero, where=fits)
    firsts = np.flatnonzero(np.append(True, (letters[1:] != letters[:-1]).any(axis=1)))
    return firsts.tolist(), texts[firsts].tolist(), past_s


def _mark_of_count(text: str) -> str:
    return "," if text.count(",") == 1 and not re.match(r"\d\d,\d{3}(\.|$)", text) else "."


def _from_counts(counts: Floats) -> tuple[Floats, Floats]:
    face, offset = np.full((2, len(counts)), np.nan)
    for least, most, size_s, zero_s, is_utc in _COUNTS:
        fits = (least <= counts) & (counts < most)
        face[fits] = np.floor(counts[fits] * size_s + zero_s + 0.5)
        offset[fits] = 0 if is_utc else np.nan
    return face, offset


def parse_time(cell: object, day_first: bool = True) -> datetime | None:
    with suppress(ValueError, OverflowError, parser.UnknownTimezoneWarning):
        time = cell if isinstance(cell, datetime) else _from_text(str(cell), day_first)
        if time and time.year in _YEARS:
            return (time + timedelta(seconds=0.5)).replace(microsecond=0)
    return None


def _from_text(text: str, day_first: bool) -> datetime | None:
    if _COUNT.fullmatch(text):
        (face,), (offset,) = _from_counts(read_numbers([text], _mark_of_count(text)))
        if not math.isnan(face):
            return datetime.fromtimestamp(face, UTC).replace(tzinfo=UTC if offset == 0 else None)
    if not re.fullmatch(r"\d{9,}", text):
        with suppress(ValueError):  # fifty times as fast as dateutil
            return datetime.fromisoformat(text)
    text, end_of_day = re.subn(r"(?<=[ Tt])24:00(:00)?", "00:00", text)
    text = re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", text.upper())  # dateutil would reverse the sign
    day_first &= bool(_NUMERIC_DATE.search(text))
    with warnings.catch_warnings(action="error"):  # about zone names that it cannot place
        first, second = (
            parser.parse(text, dayfirst=day_first, default=datetime.fromordinal(day))
            for day in (1, 400)
        )
    # They differ if a part of the date came from the default.
    return first + timedelta(days=end_of_day) if first == second else None
