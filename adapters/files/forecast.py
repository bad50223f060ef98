"""Read zone demands and source heads from a file, and resample them to the steps."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from mpcd.errors import InputError, suggestion
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start, step_times
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Series
from mpcd.site.schema import Site
from mpcd_adapters.files.cells import Column, DateOrder, read_numbers, read_times
from mpcd_adapters.files.table import Table, read_table

_UNITS = {
    "zone": {
        "l/s": 1,
        "lps": 1,
        "m3/h": 1 / 3.6,
        "m3/s": 1000,
        "ml/d": 1000 / 86.4,
        "gpm": 0.0630902,
    },
    "source": {"m": 1, "ft": 0.3048},
}
_TIME_HEADING = re.compile(r"time|date|zeit|datum|fecha|heure|^ts$", re.IGNORECASE)
_LONGEST_GAP = timedelta(hours=3)


@dataclass(frozen=True)
class _Quantity:
    kind: str
    name: str
    scale: float


def read_forecast(
    model: SiteModel, path: Path, start: datetime | None = None, order: DateOrder | None = None
) -> tuple[Conditions, list[str]]:
    """Return the conditions from `start`, or else from the file's first time, and any warnings."""
    site, names = model.site, _headings(model)
    table = read_table(path, lambda heading: _split_unit(heading)[0] in names)
    quantities = _quantities(table, names, path)
    time_columns = _time_columns(table, quantities, path)
    times = read_times(_times(table, time_columns, path), site.horizon.tz, order)
    if start is None:
        start = step_start(site, min(times) + timedelta(seconds=site.horizon.step_s - 1))
    series: dict[str, dict[str, Series]] = {"zone": {}, "source": {}}
    for place, quantity in quantities.items():
        heading = table.header[place]
        column = [
            (f"{path}, line {line}, column '{heading}'", row[place]) for line, row in table.rows
        ]
        samples: dict[datetime, float] = {}
        for (where, _), time, value in zip(
            column, times, read_numbers(column, table.delimiter), strict=True
        ):
            if value is None:
                continue
            if quantity.kind == "zone" and value < 0:
                raise InputError(
                    f"{where}: a demand cannot be negative. Correct it, or leave it empty."
                )
            if samples.setdefault(time, value * quantity.scale) != value * quantity.scale:
                raise InputError(f"{where}: this time has another value earlier. Keep one.")
        series[quantity.kind][quantity.name] = _resample(
            site, samples, start, f"{path}, column '{heading}'"
        )
    warnings = [
        f"{path}: column '{heading}' is ignored. "
        + suggestion(heading, names, "It is no zone or reservoir.")
        for place, heading in enumerate(table.header)
        if heading and place not in quantities and place not in time_columns
    ]
    return Conditions(start, series["zone"], series["source"]), warnings


def _headings(model: SiteModel) -> dict[str, tuple[str, str]]:
    """A column is headed by a zone's or a reservoir's name, or by the name of its tag."""
    headings = {}
    for kind, part, names in (("source", "head", model.sources), ("zone", "forecast", model.zones)):
        for name in names:
            headings[name.casefold()] = headings[f"{kind}.{name}.{part}".casefold()] = (kind, name)
    return headings


def _split_unit(heading: str) -> tuple[str, str | None]:
    heading = " ".join(heading.casefold().split())
    found = re.fullmatch(r"(.+?) ?[(\[] ?(.+?) ?[)\]]", heading)
    return (found[1], found[2]) if found else (heading, None)


def _quantities(
    table: Table, names: dict[str, tuple[str, str]], path: Path
) -> dict[int, _Quantity]:
    quantities: dict[int, _Quantity] = {}
    for place, heading in enumerate(table.header):
        key, unit = _split_unit(heading)
        if key not in names:
            continue
        kind, name = names[key]
        if unit is not None and unit not in _UNITS[kind]:
            known = ", ".join(_UNITS[kind])
            raise InputError(f"{path}: column '{heading}' has an unknown unit. Use one of {known}.")
        if any((other.kind, other.name) == (kind, name) for other in quantities.values()):
            raise InputError(f"{path}: two columns are for '{name}'. Keep one.")
        quantities[place] = _Quantity(kind, name, _UNITS[kind].get(unit or "", 1))
    if not quantities:
        known = ", ".join(list(dict.fromkeys(name for _, name in reversed(names.values())))[:10])
        raise InputError(f"{path}: no column is headed by a zone or a reservoir. Use {known}.")
    if not table.rows:
        raise InputError(f"{path}: there are no rows under the header. Give one for each time.")
    return quantities


def _time_columns(table: Table, quantities: dict[int, _Quantity], path: Path) -> list[int]:
    others = [place for place in range(len(table.header)) if place not in quantities]
    named = [place for place in others if _TIME_HEADING.search(table.header[place])]
    first_row = table.rows[0][1]
    if len(named) > 1 and re.fullmatch(r"\d{1,2}:\d\d.{0,6}", str(first_row[named[1]])):
        return named[:2]  # a date, and then a time of day
    if found := named or [place for place in others if first_row[place] != ""]:
        return found[:1]
    raise InputError(f"{path}: there is no column of times. Add one, headed 'time'.")


def _times(table: Table, places: list[int], path: Path) -> Column:
    column: list[tuple[str, object]] = []
    for line, row in table.rows:
        cell = row[places[0]]
        if len(places) > 1:
            cell = f"{cell.date() if isinstance(cell, datetime) else cell} {row[places[1]]}"
        where = f"{path}, line {line}"
        says_utc = "utc" in table.header[places[-1]].lower()
        column.append(
            (
                where,
                f"{cell} UTC"
                if says_utc and not re.search(r"(Z|UTC|[+-]\d\d:\d\d)$", str(cell))
                else cell,
            )
        )
    return column


def _resample(site: Site, samples: dict[datetime, float], start: datetime, where: str) -> Series:
    """Interpolate to each step's first instant. The last sample holds for one usual interval."""
    wanted = np.array([time.timestamp() for time in step_times(site, start, site.horizon.steps)])
    if not samples:
        raise InputError(f"{where}: there are no values. Fill the column, or remove it.")
    known, values = np.array(sorted((time.timestamp(), v) for time, v in samples.items())).T
    usual = float(np.median(np.diff(known))) if len(known) > 1 else 0.0
    before = np.searchsorted(known, wanted, side="right") - 1
    gap = np.diff(known, append=np.inf)[before]
    bridged = gap <= max(_LONGEST_GAP.total_seconds(), 1.5 * usual)
    held = np.isinf(gap) & (wanted - known[before] < usual)
    missing = (before < 0) | ~(bridged | held | (known[before] == wanted))
    if missing.any():
        first, last = (datetime.fromtimestamp(t, site.horizon.tz) for t in wanted[missing][[0, -1]])
        raise InputError(
            f"{where}: there are no values for the steps from {first:%Y-%m-%d %H:%M} to "
            f"{last:%Y-%m-%d %H:%M %Z}. Add them, or change --start or horizon.steps."
        )
    return tuple(np.interp(wanted, known, values).tolist())
