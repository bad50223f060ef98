"""Read zone demands and source heads from a file, and resample them to the steps."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.control.read.plausible_ranges import PlausibleRange, plausible_ranges
from mpcd.errors import InputError, suggestion
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.records import tags
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Series
from mpcd.site.schema import Site
from mpcd_adapters.files import plausibility
from mpcd_adapters.files.sources import NO_HINTS, Hints, Sources, sources_text
from mpcd_adapters.files.traces import Trace, clash_remedy, read_traces
from mpcd_adapters.files.units import FLOWS, HEADS, heading_key, name_in, split_unit, unit_size

_LONGEST_GAP_S = 3 * 3600
_MOST_PARTS = 12  # of a step: each is one more hydraulic solution in the check of a plan


@dataclass(frozen=True, eq=False)
class _Column:
    """A zone's demand in L/s, or a reservoir's head in metres."""

    where: str
    is_demand: bool
    name: str
    unit_size: float
    trace: Trace

    @property
    def tag(self) -> str:
        return tags.forecast(self.name) if self.is_demand else tags.source_head(self.name)


def read_forecast(
    model: SiteModel, sources: Sources, start: datetime | None = None, hints: Hints = NO_HINTS
) -> tuple[Conditions, list[str]]:
    """Return the conditions from `start`, or else from the file's first time, and any warnings."""
    site, names = model.site, _headings(model)
    file = read_traces(
        sources, "forecast file", lambda text: bool(name_in(text, names)), site.horizon.tz, hints
    )
    path = sources_text(sources)
    columns = _columns(file.traces, names, site, path)
    if start is None:
        first = datetime.fromtimestamp(min(column.trace.seconds[0] for column in columns), UTC)
        start = step_start(site, first + timedelta(seconds=site.horizon.step_s - 1))
    warnings = file.warnings + [
        f"{path}: column '{heading}' is ignored. "
        + suggestion(heading, (*model.zones, *model.sources), "It is no zone or reservoir.")
        for heading in file.ignored
    ]
    ranges, modelled = plausible_ranges(model), modelled_conditions(model, start)
    parts = _parts(site, columns, start)
    conditions = Conditions(start)
    for column in columns:
        expected = ranges[column.tag]
        column, dropouts = _without_dropouts(site, column, expected, start)
        values = _resample(site, column, start, parts)
        oddity = _oddity(site, column, values, expected, modelled)
        if oddity and column.trace.heading in file.doubts:
            raise InputError(file.doubts[column.trace.heading])
        warnings += filter(None, (dropouts, oddity))
        if not column.is_demand:  # a head has no profile, so the step's lowest stands for it
            conditions.source_head_m[column.name] = _series(values.min(axis=1))
            continue
        own = np.where(values[:, 0] > 0, values[:, 0], values.mean(axis=1))[:, None]
        conditions.zone_demand_l_s[column.name] = _series(own)
        if len(_inside_steps(site, column, start)):
            ratios = np.divide(values, own, out=np.ones_like(values), where=own > 0)
            conditions.zone_profile[column.name] = _series(ratios)
    return conditions, warnings


def _series(values: Floats) -> Series:
    return tuple(values.ravel().tolist())


def _headings(model: SiteModel) -> dict[str, tuple[bool, str]]:
    """A column is headed by a zone's or a reservoir's name, or by the name of its tag."""
    headings = {}
    for is_demand, tag, names in (
        (False, tags.source_head, model.sources),
        (True, tags.forecast, tuple(model.zones)),
    ):
        for name in names:
            headings[heading_key(name)] = headings[heading_key(tag(name))] = (is_demand, name)
    return headings


def _columns(
    traces: list[Trace], names: dict[str, tuple[bool, str]], site: Site, path: str
) -> list[_Column]:
    columns: dict[tuple[bool, str], _Column] = {}
    for trace in traces:
        is_demand, name = names[key := name_in(trace.heading, names) or ""]
        where = trace.column
        unit, units = split_unit(trace.heading)[1], FLOWS if is_demand else HEADS
        size = unit_size(unit, units) if unit and key != heading_key(trace.heading) else 1
        if size is None:
            raise InputError(f"{where} has an unknown unit. Use one of {', '.join(units)}.")
        if (is_demand, name) in columns:
            raise InputError(f"{path}: two columns are for '{name}'. Keep one.")
        if np.isnan(trace.values).all():
            raise InputError(f"{where}: there are no values. Fill the column, or remove it.")
        _check_rows(trace, is_demand, site)
        scaled = replace(trace, values=size * trace.values)
        columns[is_demand, name] = _Column(where, is_demand, name, size, scaled)
    if not columns:
        known = ", ".join(list(dict.fromkeys(name for _, name in reversed(names.values())))[:10])
        raise InputError(f"{path}: no column is headed by a zone or a reservoir. Use {known}.")
    return list(columns.values())


def _check_rows(trace: Trace, is_demand: bool, site: Site) -> None:
    def refuse(row: int, why: str) -> InputError:
        return InputError(f"{trace.cell(row)}: {why}")

    if is_demand and len(negative := np.flatnonzero(trace.values < 0)):
        raise refuse(negative[0], "a demand cannot be negative. Correct it, or leave it empty.")
    if (row := trace.clash()) is not None:
        remedy = clash_remedy(trace, row, site.horizon.tz)
        raise refuse(row, f"this time has another value earlier. {remedy}")


def _local(site: Site, seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, site.horizon.tz):%Y-%m-%d %H:%M}"


def _without_dropouts(
    site: Site, column: _Column, expected: PlausibleRange, start: datetime
) -> tuple[_Column, str | None]:
    """Take a short run of zeros for a gap. Planning for no demand would lower the pressure."""
    trace = column.trace
    zero, good = trace.values == 0, trace.seconds[trace.values > 0]
    if expected.low <= 0 or not len(good):
        return column, None
    after = np.searchsorted(good, trace.seconds)
    bounds = np.concatenate([trace.seconds[:1], good, trace.seconds[-1:]])
    zero &= bounds[after + 1] - bounds[after] <= _LONGEST_GAP_S
    into = trace.seconds - start.timestamp()
    times = trace.seconds[zero & (into >= 0) & (into < site.horizon.steps * site.horizon.step_s)]
    bridged = replace(column, trace=replace(trace, values=np.where(zero, np.nan, trace.values)))
    if not len(times):
        return bridged, None
    more = f" and {len(times) - 1} more times" if len(times) > 1 else ""
    return bridged, (
        f"{column.where}: it drops to zero at {_local(site, times[0])}{more}, which is most "
        "likely a dropout of the meter or its telemetry. It counts as a gap."
    )


def _inside_steps(site: Site, column: _Column, start: datetime) -> list[int]:
    """Return how far into its step each value is that lies between two steps' starts."""
    horizon, trace = site.horizon, column.trace
    minutes = np.round((trace.seconds[np.isfinite(trace.values)] - start.timestamp()) / 60)
    within = minutes[(minutes >= 0) & (minutes < horizon.steps * horizon.step_minutes)]
    return [int(minute) for minute in np.unique(within % horizon.step_minutes) if minute]


def _parts(site: Site, columns: list[_Column], start: datetime) -> int:
    """Return how many equal parts a step needs for each value to begin one."""
    step = site.horizon.step_minutes
    inside = (minute for column in columns for minute in _inside_steps(site, column, start))
    parts = step // math.gcd(step, *inside)
    return min(parts, _MOST_PARTS)


def _resample(site: Site, column: _Column, start: datetime, parts: int) -> Floats:
    """Interpolate to the start of each part, as [step, part], and keep any peak within a part."""
    horizon, trace = site.horizon, column.trace
    good = np.isfinite(trace.values)
    known, first = np.unique(trace.seconds[good], return_index=True)
    values = trace.values[good][first]
    part_s = horizon.step_s / parts
    wanted = start.timestamp() + part_s * np.arange(horizon.steps * parts)
    _check_cover(site, column, known, wanted[::parts])
    found = np.interp(wanted, known, values)
    if parts > 1:
        part = (60 * np.round((known - wanted[0]) / 60) // part_s).astype(np.intp)
        within = (part >= 0) & (part < len(found))
        keep_worst = np.maximum if column.is_demand else np.minimum
        keep_worst.at(found, part[within], values[within])
    return found.reshape(horizon.steps, parts)


def _check_cover(site: Site, column: _Column, known: Floats, wanted: Floats) -> None:
    """Short gaps are bridged, also in the first and last rows, and the last holds for a while."""
    rows = np.unique(column.trace.seconds)
    usual = float(np.median(np.diff(known))) if len(known) > 1 else 0.0
    bounds = np.concatenate([rows[:1], known, rows[-1:]])
    after = np.searchsorted(known, wanted, side="right")
    bridged = bounds[after + 1] - bounds[after] <= max(_LONGEST_GAP_S, 1.5 * usual)
    in_file = (wanted >= rows[0]) & (wanted < rows[-1] + max(usual, 1))
    missing = ~(in_file & bridged) & ~np.isin(wanted, known)
    if missing.any():
        first, last = wanted[missing][[0, -1]]
        raise InputError(
            f"{column.where}: there are no values for the steps from {_local(site, first)} to "
            f"{datetime.fromtimestamp(last, site.horizon.tz):%Y-%m-%d %H:%M %Z}. Add them, or "
            "change --start or horizon.steps."
        )


def _oddity(
    site: Site, column: _Column, values: Floats, expected: PlausibleRange, modelled: Conditions
) -> str | None:
    """Say where the daemon would not believe a series, and the likely cause."""
    flat = values.ravel()
    outside = np.flatnonzero(~expected.holds(flat))
    if not len(outside):
        return None
    value = flat[outside[0]]
    seconds = modelled.start.timestamp() + outside[0] * site.horizon.step_s / values.shape[1]
    found = (
        f"{column.where}: {value:.4g} {expected.unit} at {_local(site, seconds)} is outside the "
        f"plausible {expected.low:.4g} to {expected.high:.4g} {expected.unit}."
    )
    cause = None
    if column.is_demand:
        usual = np.array(modelled.zone_demand_l_s[column.name])
        cause = plausibility.demand_cause(values[:, 0], usual, column.unit_size)
    elif plausibility.looks_like_a_level(flat, expected):
        raise InputError(
            f"{found} It looks like a water level, not a head. Add the elevation of the "
            "reservoir's floor."
        )
    elif unit := plausibility.head_unit_that_fits(flat, expected, column.unit_size):
        cause = (
            f"Its unit may be wrong. It would fit in {unit}: if so, add ({unit}) to the heading."
        )
    if value == 0:
        cause = "The meter or its telemetry has most likely dropped out."
    return f"{found} {cause or 'Check for a bad reading, or a model that is out of date.'}"
