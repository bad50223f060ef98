"""Find which columns of a table hold the times, the tags and the values."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from mpcd.errors import InputError
from mpcd_adapters.files.cells import parse_time
from mpcd_adapters.files.sources import Source
from mpcd_adapters.files.table import Table
from mpcd_adapters.files.units import split_unit

_TIME = re.compile(r"time|date|zeit|datum|fecha|heure|^ts$", re.IGNORECASE)
_TAG = re.compile(
    r"((tag|point|item|sensor|signal|series|zone)[ _]?(name|id)?|name|id|variable)", re.IGNORECASE
)
_VALUE = re.compile(r"(value|val|v|reading|wert|valeur|valore?)", re.IGNORECASE)
_UNIT = re.compile(r"(eng[ _.]?)?units?|uom", re.IGNORECASE)
_QUALITY = re.compile(r"(opc ?)?quality|status(code)?", re.IGNORECASE)
_BAD_QUALITY = re.compile(r"bad|uncertain|questionable|invalid", re.IGNORECASE)
_CLOCK = re.compile(r"\d{1,2}:\d\d.{0,10}")
_OPC_DA_GOOD = 192  # the least of the good qualities; where none appears, numbers mean other things


@dataclass(frozen=True)
class Placed:
    """Where one tag's values are."""

    heading: str
    column: int
    rows: Sequence[int]
    time_columns: tuple[int, ...]
    """One, or a date and then a time of day."""


def is_structural(heading: str) -> bool:
    name = split_unit(heading)[0]
    return bool(_TIME.search(name) or _TAG.fullmatch(name) or _VALUE.fullmatch(name))


def find_tags(table: Table, is_wanted: Callable[[str], bool], path: Source) -> list[Placed]:
    """List every tag of a wide table, with a column for each, or of a long one, with a row."""
    groups = _time_groups(table, path)
    others = [k for k in range(len(table.header)) if not any(k in group for group in groups)]
    if long := _tag_and_value(table, others, is_wanted):
        return list(_long(table, *long, _time_columns(table, groups[0])))
    rows = range(len(table.lines))
    # Some historians give each tag a column of times of its own, on its left.
    return [
        Placed(
            table.header[k],
            k,
            rows,
            _time_columns(table, next((g for g in reversed(groups) if g[0] < k), groups[0])),
        )
        for k in others
        if table.header[k]
    ]


def time_cells(table: Table, places: tuple[int, ...]) -> list[object]:
    cells = table.columns[places[0]]
    if len(places) > 1:
        cells = [
            f"{day.date() if isinstance(day, datetime) else day} {clock}".strip()
            for day, clock in zip(cells, table.columns[places[1]], strict=True)
        ]
    return cells


def _first(table: Table, place: int) -> object:
    return next((cell for cell in table.columns[place] if cell != ""), "")


def _time_groups(table: Table, path: Source) -> list[list[int]]:
    """Return each run of neighbouring columns of times."""
    firsts = {k: _first(table, k) for k in range(len(table.header))}
    named = [k for k in firsts if _TIME.search(table.header[k])]
    found = [k for k in named if parse_time(firsts[k]) or _CLOCK.fullmatch(str(firsts[k]))]
    found = found or named[:1] or [k for k, cell in firsts.items() if parse_time(cell)][:1]
    if not found:
        raise InputError(f"{path}: there is no column of times. Add one, headed 'time'.")
    groups: list[list[int]] = []
    for place in found:
        if groups and (groups[-1][-1] == place - 1 or _CLOCK.fullmatch(str(firsts[place]))):
            groups[-1].append(place)
        else:
            groups.append([place])
    return groups


def _time_columns(table: Table, group: list[int]) -> tuple[int, ...]:
    clocks = [k for k in group if _CLOCK.fullmatch(str(_first(table, k)))]
    dates = [k for k in group if k not in clocks]
    return (*dates[:1], *clocks[:1])


def _headed(table: Table, pattern: re.Pattern[str]) -> list[int]:
    return [k for k, text in enumerate(table.header) if pattern.fullmatch(split_unit(text)[0])]


def _tag_and_value(
    table: Table, others: list[int], is_wanted: Callable[[str], bool]
) -> tuple[int, int] | None:
    rest = [k for k in others if k not in (*_headed(table, _UNIT), *_headed(table, _QUALITY))]
    rest = [k for k in rest if table.header[k]]
    values = _headed(table, _VALUE)

    def names_in(place: int) -> int:
        return sum(is_wanted(str(cell)) for cell in set(table.columns[place]))

    tags = _headed(table, _TAG)
    if not tags and (values or not any(is_wanted(table.header[k]) for k in rest)):
        tags = [k for k in rest if k not in values and names_in(k)]
    if not tags:
        return None
    tag = max(tags, key=names_in)
    if not values and names_in(tag):
        values = [k for k in rest if k not in tags]
    return (tag, values[0]) if len(values) == 1 else None


def _long(table: Table, tag: int, value: int, times: tuple[int, ...]) -> Iterator[Placed]:
    units = [table.columns[k] for k in _headed(table, _UNIT)]
    usual_unit = split_unit(table.header[value])[1]
    bad = {row for k in _headed(table, _QUALITY) for row in _bad_rows(table.columns[k])}
    rows = defaultdict[tuple[str, object], list[int]](list)
    spellings: dict[str, str] = {}  # tags are the same in any case
    for row, cell in enumerate(table.columns[tag]):
        if cell != "" and row not in bad:
            name = spellings.setdefault(str(cell).casefold(), str(cell))
            rows[name, (units and units[0][row]) or usual_unit].append(row)
    for (name, unit), found in rows.items():
        yield Placed(f"{name} ({unit})" if unit else name, value, tuple(found), times)


def _bad_rows(qualities: list[object]) -> list[int]:
    words = {str(cell) for cell in qualities}
    bad = {word for word in words if _BAD_QUALITY.match(word)}
    if str(_OPC_DA_GOOD) in words:
        bad |= {word for word in words if word.isdecimal() and int(word) < _OPC_DA_GOOD}
    return [row for row, cell in enumerate(qualities) if str(cell) in bad]
