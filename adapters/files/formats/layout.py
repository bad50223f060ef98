"""Find which columns of a table hold the times, the tags, the values and their quality."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

from mpcd_adapters.files.formats import headings
from mpcd_adapters.files.formats.headings import bare
from mpcd_adapters.files.formats.quality import is_quality_word, split_quality
from mpcd_adapters.files.formats.table import Block, NoTable, Table
from mpcd_adapters.files.formats.times import parse_time
from mpcd_adapters.files.units import split_unit

_CLOCK = re.compile(r"\d{1,2}:\d\d.{0,14}")
_NOT_WHEN_MEASURED = re.compile(r"server|receiv|insert|creat|^start|^stop")
_LEAST_NUMBERED_ROWS = 20  # An ID that differs in each of so many rows only numbers them.


@dataclass(frozen=True)
class Placed:
    """Where one series is, or in a long table, where all of them are."""

    heading: str
    values: tuple[int, ...]
    """The first of these columns that is filled gives a row's value."""
    times: tuple[int, ...]
    """One, or a date and then a time of day."""
    qualities: tuple[int, ...]


@dataclass(frozen=True)
class TableLayout:
    series: list[Placed]
    tag: int | None = None
    """In a long table, the column that names each row's series."""
    unit: int | None = None


def find_layout(table: Table, is_wanted: Callable[[str], bool]) -> TableLayout:
    """Judge by the header and the first block."""
    groups = _time_groups(table)
    remarks = _headed(table, headings.REMARK)
    others = [
        k
        for k, heading in enumerate(table.header)
        if heading and k not in remarks and not any(k in group for group in groups)
    ]
    qualities = [k for k in others if split_quality(table.header[k])]
    units = _headed(table, headings.UNIT)
    own = [k for k in qualities if _quality_stem(table, k) in ("", "value", "tag")]
    if long := _tag_and_values(table, [k for k in others if k not in (*own, *units)], is_wanted):
        tag, values = long
        times = _time_columns(table, groups[0], groups)
        placed = Placed(table.header[values[0]], values, times, tuple(own))
        return TableLayout([placed], tag, units[0] if units else None)
    owners = {k: _owners(table, k, [o for o in others if o not in qualities]) for k in qualities}
    # Some historians give each tag a column of times of its own, on its left.
    return TableLayout(
        [
            Placed(
                _wide_heading(table, k, group := _group_of(k, groups)),
                (k,),
                _time_columns(table, group, [group]),
                tuple(quality for quality, owned in owners.items() if k in owned),
            )
            for k in others
            if not owners.get(k)
        ]
    )


def time_cells(block: Block, places: tuple[int, ...]) -> Sequence[object]:
    cells = block.columns[places[0]]
    if len(places) > 1:
        cells = [
            f"{day.date() if isinstance(day, datetime) else day} {clock}".strip()
            for day, clock in zip(cells, block.columns[places[1]], strict=True)
        ]
    return cells


def _first(table: Table, place: int) -> object:
    return next((cell for cell in table.first.columns[place] if cell != ""), "")


def _time_groups(table: Table) -> list[list[int]]:
    """Return each run of neighbouring columns of times."""
    firsts = {k: _first(table, k) for k in range(len(table.header))}
    named = [k for k in firsts if headings.is_time_heading(table.header[k])]
    found = [k for k in named if parse_time(firsts[k]) or _CLOCK.fullmatch(str(firsts[k]))]
    found = found or named[:1] or [k for k, cell in firsts.items() if parse_time(cell)][:1]
    if not found:
        raise NoTable(f"{table.place}: there is no column of times. Add one, headed 'time'.")
    groups: list[list[int]] = []
    for place in found:
        if groups and (groups[-1][-1] == place - 1 or _CLOCK.fullmatch(str(firsts[place]))):
            groups[-1].append(place)
        else:
            groups.append([place])
    return groups


def _group_of(place: int, groups: list[list[int]]) -> list[int]:
    return next((group for group in reversed(groups) if group[0] < place), groups[0])


def _time_columns(table: Table, group: list[int], groups: list[list[int]]) -> tuple[int, ...]:
    """Prefer the time of the measurement to that of its arrival, wherever in `groups` it is."""
    measured = (
        [k for k in one if not _NOT_WHEN_MEASURED.search(bare(table.header[k]))] for one in groups
    )
    group = next(filter(None, measured), group)
    clocks = [k for k in group if _CLOCK.fullmatch(str(_first(table, k)))]
    dates = [k for k in group if k not in clocks]
    return (*dates[:1], *clocks[:1])


def _headed(table: Table, pattern: re.Pattern[str]) -> list[int]:
    return [k for k, heading in enumerate(table.header) if pattern.fullmatch(bare(heading))]


def _tag_and_values(
    table: Table, rest: list[int], is_wanted: Callable[[str], bool]
) -> tuple[int, tuple[int, ...]] | None:
    def names_in(place: int) -> int:
        return sum(is_wanted(str(cell)) for cell in set(table.first.columns[place]))

    def only_numbers_rows(place: int) -> bool:
        cells = table.first.columns[place]
        return _LEAST_NUMBERED_ROWS <= len(cells) == len(set(cells)) and str(cells[0]).isdecimal()

    plain = _headed(table, headings.VALUE)
    typed = [
        k for k in _headed(table, headings.TYPED_VALUE) if bare(table.header[k]) != "datevalue"
    ]
    typed.sort(key=lambda k: not bare(table.header[k]).startswith(("float", "double", "real")))
    tags = [k for k in _headed(table, headings.TAG) if not only_numbers_rows(k)]
    if not tags and (plain or typed or not any(is_wanted(table.header[k]) for k in rest)):
        tags = [k for k in rest if k not in (*plain, *typed) and names_in(k)]
    if not tags:
        return None
    tag = max(tags, key=names_in)
    if not plain and not typed and names_in(tag):
        plain = [k for k in rest if k not in tags]
    return (tag, (*plain, *typed)) if len(plain) < 2 and (plain or typed) else None


def _quality_stem(table: Table, place: int) -> str:
    found = split_quality(table.header[place])
    return found[0] if found else ""


def _owners(table: Table, quality: int, series: list[int]) -> list[int]:
    """List the series that a column gives the quality of. With none, it is a series itself."""
    left = [k for k in reversed(series) if k < quality]
    right = [k for k in series if k > quality]
    if stem := _quality_stem(table, quality):
        names = {k: bare(table.header[k]) for k in (*left, *right)}
        named = [k for k, name in names.items() if name == stem]
        named += [k for k in left[:1] if names[k].startswith(stem)]
        return named[:1] or (left[:1] if is_quality_word(_first(table, quality)) else [])
    unnamed = [
        k
        for k, text in enumerate(table.header)
        if split_quality(text) and not _quality_stem(table, k)
    ]
    if series and unnamed[0] < series[0]:  # Each stands before its values.
        return _adjoining(right)
    # The only one of a table may stand for its whole row.
    is_alone = sum(bool(split_quality(heading)) for heading in table.header) == 1
    return _adjoining(left) if is_alone and not right else left[:1]


def _adjoining(places: list[int]) -> list[int]:
    return [k for count, k in enumerate(places) if abs(k - places[0]) == count]


def _wide_heading(table: Table, place: int, times: list[int]) -> str:
    """Where each tag has a `Value` of its own, its name stands in the row above."""
    heading, above = table.header[place], table.above
    if not (headings.VALUE.fullmatch(bare(heading)) and len(_headed(table, headings.VALUE)) > 1):
        return heading
    names = [name for name in above[min(times[0], place) : place + 1] if name]
    unit = split_unit(heading)[1]
    return heading if not names else f"{names[-1]} ({unit})" if unit else names[-1]
