"""Read a CSV or Excel file into blocks of cells, however it was saved and however long it is."""

import csv
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from mpcd.arrays import Ints
from mpcd.errors import InputError
from mpcd.files import decode, reading, wide_encoding, without_fence
from mpcd_adapters.files.formats.numbers import joined
from mpcd_adapters.files.sources import InMemory, Source

DELIMITERS = (";", "\t", ",", "|")
_HEADER_WITHIN = 100
_BLOCK_CELLS = 200_000  # enough for NumPy to pay, and some tens of megabytes as Python's texts
_PIECE_BYTES = 2**20
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #N/A or #DIV/0!
_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|average|mean|m(in|ax)(imum)?):?", re.I)
_DATED = re.compile(r"\d:\d\d|^\d{5}")
_NO_DIGIT = re.compile(r"\n[^\d\n]*\n")
_UNTRIMMED = ("\n ", " \n", "\t", "\n'", "\n=")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"

Row = Sequence[object]


class NoTable(InputError):
    """A file holds no readings. Among several files it is passed over."""


@dataclass(frozen=True)
class Block:
    """Rows by column. Cells are trimmed text, or the numbers and dates that a workbook holds."""

    columns: list[Sequence[object]]
    lines: Ints


@dataclass(frozen=True)
class Table:
    place: str
    """Its file, and its sheet if there are several, as messages name it."""
    header: list[str]
    first: Block
    rest: Iterator[Block]
    delimiter: str | None
    above: Sequence[str] = ()
    """The row over the header."""
    sheet: str | None = None


@dataclass(frozen=True)
class Grid:
    """A sheet, or a text as one delimiter would cut it."""

    top: list[list[object]]
    source: Callable[[], Iterator[Any]]
    """Gives a sheet's rows, or a text's lines. A text's grids share those, so only one is read."""
    delimiter: str | None = None
    sheet: str | None = None

    def rows(self, source: Iterable[Any] | None = None) -> Iterator[list[object]]:
        rows = self.source() if source is None else source
        if self.delimiter:
            rows = csv.reader(rows, delimiter=self.delimiter, skipinitialspace=True)
        return ([_trimmed(cell) for cell in row] for row in rows)


def read_grids(source: Source, what: str) -> list[Grid]:
    with reading(Path(str(source)), what):
        file = _open(source)
    head = file.peek(_PIECE_BYTES)
    if head.startswith((_OLD_EXCEL, b"PK\x03\x04")):
        with file:
            return _sheets(file, source)
    lines = chain.from_iterable(map(io.StringIO, _pieces(file, source, what)))
    top = list(islice(lines, _HEADER_WITHIN))
    return [_text_grid(top, lines, delimiter) for delimiter in DELIMITERS]


def _open(source: Source) -> io.BufferedReader:
    if isinstance(source, InMemory):
        return io.BufferedReader(cast(Any, io.BytesIO(source.raw)))
    return source.open("rb")


def _pieces(file: io.BufferedReader, source: Source, what: str) -> Iterator[str]:
    """Decode whole lines, a megabyte at a time."""
    with file, reading(Path(str(source)), what):
        try:
            data: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
            if encoding := wide_encoding(data.peek(200)):
                data = io.TextIOWrapper(data, encoding, errors="replace")
            while piece := data.read(_PIECE_BYTES) + data.readline():
                yield without_fence(decode(piece.encode() if encoding else piece))
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{source}: the packed file is damaged. Export it again.") from None


def _text_grid(top: list[str], rest: Iterator[str], delimiter: str) -> Grid:
    grid = Grid([], lambda: chain(top, rest), delimiter)
    with suppress(csv.Error):
        grid.top.extend(list(grid.rows(top)))
    return grid


def _sheets(file: IO[bytes], source: Source) -> list[Grid]:
    import openpyxl  # slow, and only workbooks need it

    if file.read(4) == _OLD_EXCEL:
        raise InputError(
            f"{source}: this is an old or encrypted workbook. Save it as .xlsx or CSV."
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that it does not know
            book = openpyxl.load_workbook(file, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError):
        raise InputError(
            f"{source}: this is not an Excel workbook. Unpack it, or save it as .xlsx or CSV."
        ) from None
    sheets = {
        sheet.title: [[_trimmed(c) for c in row] for row in sheet.values]
        for sheet in book.worksheets
    }
    return [Grid(rows[:_HEADER_WITHIN], rows.__iter__, None, name) for name, rows in sheets.items()]


def read_tables(
    source: Source, grids: list[Grid], is_heading: Callable[[str], bool]
) -> Iterator[Table]:
    """Read from the row that has the most known headings: a title may stand above it.

    Every sheet with that same header counts, since a workbook may have one for each month.
    """
    candidates = [
        (sum(is_heading(str(cell)) for cell in row), sum(cell != "" for cell in row), -line, -k)
        for k, grid in enumerate(grids)
        for line, row in enumerate(grid.top)
    ]
    if not candidates or not max(candidates)[1]:
        raise NoTable(f"{source}: the file is empty. Give a header row, then one for each time.")
    *_, negative_line, negative_place = max(candidates)
    best = grids[-negative_place]
    header = best.top[-negative_line]
    alike = [grid for grid in grids if grid is best or (grid.sheet and header in grid.top)]
    found = False
    for grid in alike:
        line, sheet = grid.top.index(header), grid.sheet if len(alike) > 1 else None
        place = f"{source}, sheet '{sheet}'" if sheet else str(source)
        names = [str(cell) for cell in header]
        blocks = _blocks(place, grid, line, names)
        if first := next(blocks, None):
            above = [str(cell) for cell in grid.top[line - 1]] if line else []
            yield Table(place, names, first, blocks, grid.delimiter, above, sheet)
            found = True
    if not found:
        raise NoTable(f"{source}: there are no rows under the header. Give one for each time.")


def _blocks(place: str, grid: Grid, header_row: int, names: list[str]) -> Iterator[Block]:
    """A row of units under the header is added to `names`."""
    header, source, line = grid.top[header_row], grid.source(), header_row + 2
    size, has_begun = max(_BLOCK_CELLS // len(header), 1), False
    try:
        next(islice(grid.rows(source), header_row, None))
        while some := list(islice(source, size)):
            lines = np.arange(line, line + len(some))
            columns = grid.delimiter and _plain_columns(some, grid.delimiter, len(header))
            if not columns:
                # A quoted cell may run over the block's last line.
                rows = list(islice(grid.rows(chain(some, source)), len(some)))
                kept = _data_rows(place, header, None if has_begun else names, rows, line)
                columns = list(zip(*kept.values(), strict=True))
                lines = np.array(list(kept), dtype=np.intp)
            line += len(some)
            if len(lines):
                has_begun = True
                yield Block(columns, lines)
    except csv.Error:
        raise InputError(f"{place}: a quotation mark is never closed. Remove it.") from None


def _plain_columns(lines: list[str], delimiter: str, width: int) -> list[Sequence[object]] | None:
    """Cut a block in one go, if each row is as wide as the others, has a time and is no comment.

    This is several times as fast as going row by row, and gives the same cells.
    """
    text = _unquoted("".join(lines).removesuffix("\n") + "\n", delimiter)
    stride = lines[0].count(delimiter) + 2  # Each line's end is a cell of its own.
    cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1] if text else []
    if len(cells) != stride * len(lines) or set(cells[stride - 1 :: stride]) != {"\n"}:
        return None
    columns: list[Sequence[object]] = [cells[k::stride] for k in range(stride - 1)]
    dated = next((k for k in range(stride) if _DATED.search(cells[k])), None)
    if dated is None or any(any(column) for column in columns[width:]):
        return None
    for k, column in enumerate(columns):
        own = f"\n{joined(column)}\n"
        if (k == 0 and "#" in own) or (k == dated and _NO_DIGIT.search(own)):
            return None
        if not own.isascii() or any(sign.strip("\n") in own and sign in own for sign in _UNTRIMMED):
            trimmed = {cell: _trimmed(cell) for cell in set(column)}
            columns[k] = list(map(trimmed.__getitem__, column))
    return [*columns[:width], *([[""] * len(lines)] * (width - len(columns)))]


def _unquoted(text: str, delimiter: str) -> str | None:
    """Take the quotation marks out, if they only enclose cells and protect nothing in them."""
    if '"' not in text:
        return text
    parts = text.split('"')
    inside = "".join(parts[1::2])
    begins = text.count(f'{delimiter}"') + text.count('\n"') + text.startswith('"')
    if delimiter in inside or "\n" in inside or 2 * begins != len(parts) - 1:
        return None
    return "".join(parts)


def _data_rows(
    place: str,
    header: list[object],
    names: list[str] | None,
    rows: list[list[object]],
    first_line: int,
) -> dict[int, list[object]]:
    width, kept = len(header), dict[int, list[object]]()
    for line, row in enumerate(rows, first_line):
        first = next((str(cell) for cell in row if cell != ""), None)
        if first is None or _COMMENT.match(first) or row == header or _is_summary(row):
            continue
        if any(cell != "" for cell in row[width:]):
            raise InputError(
                f"{place}, line {line}: there are more values than headings. "
                "Quote numbers that hold a comma, or separate the columns with semicolons."
            )
        row = (row + [""] * width)[:width]
        if names and not kept and not any(re.search(r"\d\d|^\d", str(cell)) for cell in row):
            for k, cell in enumerate(row):
                if unit := str(cell).strip("()[]-"):
                    names[k] += f" ({unit})"
        else:
            kept[line] = row
    return kept


def _is_summary(row: list[object]) -> bool:
    """A row of totals has the word, and no time."""
    has_word = any(isinstance(cell, str) and _SUMMARY.fullmatch(cell) for cell in row)
    return has_word and not any(re.search(r"\d:\d\d", str(cell)) for cell in row)


def _trimmed(cell: object) -> object:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
    text = cell.strip()
    # Exporters write ="text" or 'text to keep a spreadsheet from converting it.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
