"""Columns of numbers. A series is read one way throughout, and never by a guess."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from mpcd.arrays import Floats

NOTHING = frozenset(("", "null", "none", "nan", "na", "\\n", "<null>", "(null)"))
"""What databases and table libraries write in an empty cell, in lower case."""
TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), True),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"), False),
}
_STATES = {
    **TRUTHS,
    **dict.fromkeys(("on", "run", "running", "started", "open", "opened", "active"), True),
    **dict.fromkeys(
        ("off", "stop", "stopped", "tripped", "closed", "close", "shut", "inactive"), False
    ),
}

_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3})")
_THREE_DIGITS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d{{1,3}}(\{group}\d{{3}})+|\d+|(?=\{mark}\d))(\{mark}\d*)?([eE][+-]?\d{{1,3}})?"
    )
    for mark, group in (".,", ",.")
}


def joined(cells: Sequence[object]) -> str:
    """Put the texts one to a line, so that one search covers them all."""
    try:
        return "\n".join(cells)  # type: ignore[arg-type]
    except TypeError:
        return "\n".join(cell for cell in cells if isinstance(cell, str))


def decimal_mark(cells: Iterable[object]) -> str | None:
    """Return the mark that some number settles, or None if none does."""
    for cell in dict.fromkeys(cells):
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
    plain = cells
    if mark == ",":
        plain = [c.replace(".", "?").replace(",", ".") if isinstance(c, str) else c for c in cells]
    values = _plain_floats(plain)
    rest = np.flatnonzero(np.isnan(values)).tolist()
    known = {cell: _grouped_number(str(cell), mark) for cell in {cells[row] for row in rest}}
    values[rest] = [known[cells[row]] for row in rest]
    return np.where(np.isfinite(values), values, np.nan)


def _plain_floats(cells: Sequence[object]) -> Floats:
    """Nearly every cell is a plain number, and `map` reads those without a turn of Python."""
    values: list[float] = []
    left = iter(cells)
    while len(values) < len(cells):
        try:
            values.extend(map(float, left))  # type: ignore[arg-type]
        except (ValueError, TypeError, OverflowError):
            values.append(math.nan)
    return np.array(values, dtype=float)


def _grouped_number(text: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(text := _plain(text)):
        return math.nan
    return float(text.replace("," if mark == "." else ".", "").replace(mark, "."))


def read_state(cell: object) -> float:
    """Return 1 or 0 for a word such as Running or Closed, and NaN for any other."""
    return float(_STATES.get(str(cell).casefold(), math.nan))


def _plain(text: str) -> str:
    return _GROUPING.sub("", text).replace("\u2212", "-")
