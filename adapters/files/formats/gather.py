"""Sort a table's rows into its series, a block at a time, and keep only their numbers."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.errors import InputError
from mpcd_adapters.files.formats import numbers
from mpcd_adapters.files.formats.layout import Placed, TableLayout, time_cells
from mpcd_adapters.files.formats.quality import Qualities, QualityCodes
from mpcd_adapters.files.formats.table import Block, Table
from mpcd_adapters.files.formats.times import TimeReader
from mpcd_adapters.files.units import split_unit

_EMPTY = {spell(word) for word in numbers.NOTHING for spell in (str.lower, str.upper, str.title)}


@dataclass(eq=False)
class GatheredSeries:
    """One series of one table, in the order of its rows. `array` grows with no second copy."""

    place: str
    heading: str
    is_flag: bool
    qualities: dict[QualityCodes, "array[int]"]
    face: "array[float]" = field(default_factory=lambda: array("d"))
    offset: "array[float]" = field(default_factory=lambda: array("f"))
    values: "array[float]" = field(default_factory=lambda: array("d"))
    lines: "array[int]" = field(default_factory=lambda: array("i"))
    is_break: "array[int]" = field(default_factory=lambda: array("b"))
    """Whether the row says that there is no value, as opposed to saying nothing."""
    mark: str | None = None
    """The decimal mark, once a number has settled it."""
    doubt: tuple[str, str] | None = None
    """The mark that was assumed, and why the numbers may be a thousand times what was read."""
    texts: int = 0
    first_text: str = ""
    garbled: int = 0
    first_garbled: str = ""


Naming = Callable[[str], tuple[str, bool] | None]
"""Gives a heading's name and whether it is a flag, or None if it is not wanted."""


def gather(
    table: Table, layout: TableLayout, naming: Naming, times: TimeReader, qualities: Qualities
) -> list[GatheredSeries]:
    gatherer = _Gatherer(table, layout, naming, times, qualities)
    for block in chain([table.first], table.rest):
        gatherer.add(block)
    return gatherer.finish()


def _append(store: "array[Any]", values: Any) -> None:
    store.frombytes(np.asarray(values, dtype=store.typecode).tobytes())


class _Gatherer:
    def __init__(
        self,
        table: Table,
        layout: TableLayout,
        naming: Naming,
        times: TimeReader,
        qualities: Qualities,
    ) -> None:
        self._table, self._layout, self._naming, self._times = table, layout, naming, times
        self._codes_of = cache(partial(qualities.codes_of, table.place, table.header))
        self._series: dict[object, GatheredSeries | None] = {}
        self._units: dict[str, object] = {}
        self._mark: str | None = None
        """That of the first series whose numbers settled one."""

    def add(self, block: Block) -> None:
        parts = list(self._wide(block) if self._layout.tag is None else self._long(block))
        for series, _, _, cells in parts:
            self._settle_mark(series, cells, is_first=block is self._table.first)
        times_in = cache(partial(self._read_times, block))
        codes_in = cache(lambda column: self._codes_of(column).encode(block.columns[column]))
        for series, placed, rows, cells in parts:
            face, offset = (column[rows] for column in times_in(placed.times))
            lines, timed = block.lines[rows], ~np.isnan(face)
            for row in np.flatnonzero(~timed).tolist():
                if cells[row] != "":
                    where = f"{self._table.place}, line {lines[row]}"
                    raise InputError(f"{where}: there is a value with no time. Add one.")
            values, is_break = self._read_values(series, cells, lines)
            _append(series.face, face[timed])
            _append(series.offset, offset[timed])
            _append(series.values, values[timed])
            _append(series.lines, lines[timed])
            _append(series.is_break, is_break[timed])
            columns = {self._codes_of(column): column for column in placed.qualities}
            for pool, column in columns.items():
                _append(series.qualities[pool], codes_in(column)[rows][timed])

    def finish(self) -> list[GatheredSeries]:
        found = [series for series in self._series.values() if series]
        for series in found:
            # A historian's word for a gap begins with no digit; a number in a strange form does.
            if series.garbled > np.count_nonzero(np.isfinite(series.values)):
                raise InputError(
                    f"{series.first_garbled} is not a number. Give plain numbers, with any unit "
                    "in the heading."
                )
            if series.doubt and series.doubt[0] == (series.mark or self._mark):
                series.doubt = None
        return found

    def _find(self, key: object, heading: str, placed: Placed) -> GatheredSeries | None:
        if key not in self._series:
            self._series[key] = None
            if named := self._naming(heading):
                codes = {self._codes_of(column): array("i") for column in placed.qualities}
                self._series[key] = GatheredSeries(self._table.place, *named, codes)
        return self._series[key]

    def _wide(
        self, block: Block
    ) -> Iterator[tuple[GatheredSeries, Placed, Ints, Sequence[object]]]:
        rows = np.arange(len(block.lines))
        for placed in self._layout.series:
            if series := self._find(placed.values, placed.heading, placed):
                yield series, placed, rows, block.columns[placed.values[0]]

    def _long(
        self, block: Block
    ) -> Iterator[tuple[GatheredSeries, Placed, Ints, Sequence[object]]]:
        (placed,), tag, unit = self._layout.series, self._layout.tag, self._layout.unit
        assert tag is not None
        keys: Sequence[Any] = block.columns[tag]
        if unit is not None:
            keys = list(zip(keys, block.columns[unit], strict=True))
            # A row with no value often has no unit either.
            units = {str(name).casefold(): unit for name, unit in dict.fromkeys(keys) if unit}
            self._units = units | self._units
        owners: dict[GatheredSeries | None, int] = {}
        places = {}
        for key in dict.fromkeys(keys):
            name, own = (str(key), "") if unit is None else (str(key[0]), key[1])
            own = own or self._units.get(name.casefold()) or split_unit(placed.heading)[1]
            heading = f"{name} ({own})" if own else name
            # Tags are the same in any case.
            series = self._find(heading.casefold(), heading, placed) if name else None
            places[key] = owners.setdefault(series, len(owners))
        owner_of = np.fromiter(map(places.__getitem__, keys), np.int32, len(keys))
        by_owner = np.argsort(owner_of, kind="stable")
        cells = _first_filled([block.columns[column] for column in placed.values])
        groups = np.split(by_owner, np.cumsum(np.bincount(owner_of))[:-1])
        for series, rows in zip(owners, groups, strict=True):
            if series:
                yield series, placed, rows, cells[rows].tolist()

    def _read_times(self, block: Block, places: tuple[int, ...]) -> tuple[Floats, Floats]:
        table = self._table
        face, offset = self._times.read(
            time_cells(block, places), lambda row: f"{table.place}, line {block.lines[row]}"
        )
        is_utc = "utc" in table.header[places[-1]].lower()
        return face, np.nan_to_num(offset) if is_utc else offset

    def _settle_mark(self, series: GatheredSeries, cells: Sequence[object], is_first: bool) -> None:
        if series.mark is None and (is_first or self._may_have_comma_for_mark(cells)):
            series.mark = numbers.decimal_mark(cells)
            self._mark = self._mark or series.mark

    def _may_have_comma_for_mark(self, cells: Sequence[object]) -> bool:
        text = numbers.joined(cells)
        return "," in text or ("." in text and (self._mark == "," or self._table.delimiter == ";"))

    def _read_values(
        self, series: GatheredSeries, cells: Sequence[object], lines: Ints
    ) -> tuple[Floats, Bools]:
        def cell_at(row: int) -> str:
            return f"{series.place}, line {lines[row]}, column '{series.heading}': '{cells[row]}'"

        mark = series.mark or self._mark or (series.doubt[0] if series.doubt else None)
        is_in_doubt = mark is None and self._may_have_comma_for_mark(cells)
        if (
            is_in_doubt
            and (row := numbers.doubtful_number(cells, self._table.delimiter)) is not None
        ):
            mark = "," if "," in str(cells[row]) else "."
            why = (
                f"{cell_at(row)} is ambiguous: the mark may be a decimal or separate thousands. "
                "Save the file with no separator and other than three decimals."
            )
            series.doubt = mark, why
        values = numbers.read_numbers(cells, mark or ".")
        texts = [row for row in np.flatnonzero(np.isnan(values)).tolist() if cells[row] != ""]
        if series.is_flag:
            values[texts] = [numbers.read_state(cells[row]) for row in texts]
            values[values == -1] = 1  # Visual Basic's True
            texts = [row for row in texts if np.isnan(values[row])]
        texts = [row for row in texts if str(cells[row]).casefold() not in numbers.NOTHING]
        for row in texts:
            if not isinstance(cells[row], str | float):
                raise InputError(f"{cell_at(row)} is a date. Format the cell as a number.")
        if texts:
            series.first_text = series.first_text or cell_at(texts[0])
            series.texts += len(texts)
        if garbled := [row for row in texts if re.match(r"[+-]?\d", str(cells[row]))]:
            series.first_garbled = series.first_garbled or cell_at(garbled[0])
            series.garbled += len(garbled)
        # A long table has a row only when it has something to say.
        is_break = np.isnan(values) & (self._layout.tag is not None)
        is_break[texts] = True
        return values, is_break


def _first_filled(columns: list[Sequence[object]]) -> Any:
    cells = np.array(columns[0], dtype=object)
    for column in columns[1:]:
        is_empty = np.fromiter(map(_EMPTY.__contains__, cells.tolist()), bool, len(cells))
        if not is_empty.any():
            break
        cells = np.where(is_empty, np.array(column, dtype=object), cells)
    return cells
