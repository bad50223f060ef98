"""Read a CSV or Excel file into rows of cells, however it was saved."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from mpcd.errors import InputError
from mpcd.files import decode, read_bytes, without_fence
from mpcd_adapters.files.sources import InMemory, Source

_DELIMITERS = (";", "\t", ",", "|")
_HEADER_WITHIN = 50
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|average|mean|m(in|ax)(imum)?):?", re.I)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text, or the numbers and dates that a workbook holds."""

    header: list[str]
    columns: list[list[object]]
    lines: list[int]
    """Each row's line number."""
    delimiter: str | None


def read_table(path: Source, what: str, is_heading: Callable[[str], bool]) -> Table:
    """Read from the row that has the most known headings: a title may stand above it."""
    raw = path.raw if isinstance(path, InMemory) else read_bytes(path, what)
    if raw.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: this is an old or encrypted workbook. Save it as .xlsx or CSV.")
    grids: list[tuple[str | None, Iterator[list[object]]]]
    if raw.startswith(b"PK"):
        grids = [(None, iter(sheet)) for sheet in _sheets(raw, path)]
    else:
        lines = io.StringIO(without_fence(decode(raw))).readlines()
        grids = [(delimiter, _records(lines, delimiter)) for delimiter in _DELIMITERS]
    tops = [_top(grid) for _, grid in grids]
    candidates = [
        (sum(is_heading(str(cell)) for cell in row), sum(cell != "" for cell in row), -line, place)
        for place, top in enumerate(tops)
        for line, row in enumerate(top, 1)
    ]
    if not candidates or not max(candidates)[1]:
        raise InputError(
            f"{path}: the file is empty. Give a header row, then one row for each time."
        )
    _, _, negative_line, place = max(candidates)
    header, *below = tops[place][-negative_line - 1 :]
    delimiter, rest = grids[place]
    try:
        return _table(path, header, enumerate(chain(below, rest), 1 - negative_line), delimiter)
    except csv.Error:
        raise InputError(f"{path}: a quotation mark is never closed. Remove it.") from None


def _table(
    path: Source,
    header: list[object],
    rows: Iterable[tuple[int, list[object]]],
    delimiter: str | None,
) -> Table:
    width = len(header)
    table = Table([str(cell) for cell in header], [[] for _ in header], [], delimiter)
    for line, row in rows:
        first = next((str(cell) for cell in row if cell != ""), None)
        if first is None or _COMMENT.match(first) or row == header or _is_summary(row):
            continue
        if any(cell != "" for cell in row[width:]):
            raise InputError(
                f"{path}, line {line}: there are more values than headings. "
                "Quote numbers that hold a comma, or separate the columns with semicolons."
            )
        row += [""] * (width - len(row))
        if not table.lines and not any(re.search(r"\d\d|^\d", str(cell)) for cell in row):
            for place, cell in enumerate(row[:width]):  # a row of units
                if unit := str(cell).strip("()[]-"):
                    table.header[place] += f" ({unit})"
            continue
        table.lines.append(line)
        for column, cell in zip(table.columns, row, strict=False):
            column.append(cell)
    return table


def _is_summary(row: list[object]) -> bool:
    """A row of totals has the word, and no time."""
    has_word = any(isinstance(cell, str) and _SUMMARY.fullmatch(cell) for cell in row)
    return has_word and not any(re.search(r"\d:\d\d", str(cell)) for cell in row)


def _top(grid: Iterator[list[object]]) -> list[list[object]]:
    try:
        return list(islice(grid, _HEADER_WITHIN))
    except csv.Error:
        return []


def _records(lines: list[str], delimiter: str) -> Iterator[list[object]]:
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [_trimmed(cell) for cell in row]


def _sheets(raw: bytes, path: Source) -> list[list[list[object]]]:
    import openpyxl  # slow, and only workbooks need it

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that it does not know
            book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError):
        raise InputError(
            f"{path}: this is not an Excel workbook. Save it as .xlsx or CSV."
        ) from None
    return [[[_trimmed(cell) for cell in row] for row in sheet.values] for sheet in book.worksheets]


def _trimmed(cell: object) -> object:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
    text = cell.strip()
    # Exporters write ="text" or 'text to keep a spreadsheet from converting it.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
