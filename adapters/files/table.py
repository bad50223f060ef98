"""Read a CSV or Excel file into rows of cells, however it was saved."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpcd.errors import InputError
from mpcd.files import decode, read_bytes

_DELIMITERS = (";", "\t", ",", "|")
_HEADER_WITHIN = 50
_NOT_DATA = re.compile(r"#|(total|sum|average|mean|min|max)", re.IGNORECASE)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text, or the numbers and dates that a workbook holds."""

    header: list[str]
    rows: list[tuple[int, list[object]]]
    """Each with its line number, and as wide as the header."""
    delimiter: str | None


def read_table(path: Path, is_wanted: Callable[[str], bool]) -> Table:
    """Read from the row that has the most wanted headings: a title may stand above it."""
    raw = read_bytes(path, "forecast file")
    if raw.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: this is an old or encrypted workbook. Save it as .xlsx or CSV.")
    grids: list[tuple[str | None, list[list[object]]]]
    if raw.startswith(b"PK"):
        grids = [(None, sheet) for sheet in _sheets(raw, path)]
    else:
        text = decode(raw)
        grids = [(delimiter, _records(text, delimiter)) for delimiter in _DELIMITERS]
    candidates = [
        (sum(is_wanted(str(cell)) for cell in row), sum(cell != "" for cell in row), -line, place)
        for place, (_, grid) in enumerate(grids)
        for line, row in enumerate(grid[:_HEADER_WITHIN])
    ]
    if not candidates or not max(candidates)[1]:
        raise InputError(
            f"{path}: the file is empty. Give a header row, then one row for each time."
        )
    _, _, negative_line, place = max(candidates)
    delimiter, grid = grids[place]
    header = [str(cell) for cell in grid[-negative_line]]
    rows = []
    for line, row in enumerate(grid[1 - negative_line :], 2 - negative_line):
        if any(cell != "" for cell in row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: there are more values than headings. "
                "Quote numbers that hold a comma, or separate the columns with semicolons."
            )
        is_comment = _NOT_DATA.match(str(next(iter(row), "")))
        if any(cell != "" for cell in row) and not is_comment and row != grid[-negative_line]:
            rows.append((line, (row + [""] * len(header))[: len(header)]))
    if rows and not any(re.search(r"\d\d|^\d", str(cell)) for cell in rows[0][1]):
        units = [str(cell).strip("()[]") for cell in rows.pop(0)[1]]
        header = [
            f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=True)
        ]
    return Table(header, rows, delimiter)


def _records(text: str, delimiter: str) -> list[list[object]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [[_trimmed(cell) for cell in row] for row in reader]
    except csv.Error:
        return []


def _sheets(raw: bytes, path: Path) -> list[list[list[object]]]:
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
    text = unicodedata.normalize("NFKC", cell).replace("\u200b", "").strip()
    # Exporters write ="text" or 'text to keep a spreadsheet from converting it.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
