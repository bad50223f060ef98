"""Read a historian's export for a site: its loggers, meters, valves, sources and tanks."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from mpcd.control.read.plausible_ranges import MEASUREMENT_AGE, PlausibleRange, plausible_ranges
from mpcd.errors import InputError, suggestion
from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.records.equipment import listed_equipment
from mpcd.site.measurements import Logger
from mpcd.site.plant import TagMapping
from mpcd.site.schema import Site
from mpcd.studies.hindcast.history import History, lay_out
from mpcd_adapters.files import archive, plausibility
from mpcd_adapters.files.archive import Points
from mpcd_adapters.files.sources import NO_HINTS, Hints, Sources, sources_text
from mpcd_adapters.files.traces import Trace, TraceFile, clash_remedy, merge_traces, read_traces
from mpcd_adapters.files.units import FLOWS, HEADS, heading_key, name_in, split_unit, unit_size

_BOUNDARIES = ("source.", "tank.")
_PERCENT = 0.01
_LISTED = 4  # columns named in one warning
_LONGEST_DAYS = 3660  # a longer history has a mistyped year, and would fill the memory


@dataclass(frozen=True)
class _Meaning:
    """What a heading stands for."""

    tag: str
    mapping: TagMapping | None = None
    """Set if the heading is the plant's own name, whose values are in the plant's own unit."""


@dataclass(frozen=True, eq=False)
class HistoryFile:
    history: History
    watched: tuple[str, ...]
    warnings: list[str]


def read_history(
    model: SiteModel, sources: Sources, watch: Sequence[str] | None, hints: Hints = NO_HINTS
) -> HistoryFile:
    """`watch` lists further junctions; None stands for all whose pressure is in the file."""
    site, sensors = model.site, sensor_tags(model)
    loggers = {logger.junction for logger in site.logger}
    others = [j for j in (model.junctions if watch is None else watch) if j not in loggers]
    ranges = _ranges(model, others)
    names = _headings(site, list(ranges))

    def tag_of(heading: str) -> str:
        return names[key].tag if (key := name_in(heading, names)) else ""

    file = read_traces(
        sources,
        "history file",
        lambda heading: bool(tag_of(heading)),
        site.horizon.tz,
        hints,
        lambda heading: archive.is_flag(tag_of(heading)),
    )
    path, warnings, recorded = sources_text(sources), list(file.warnings), dict[str, Points]()
    for tag, trace in _by_tag(file, names, ranges):
        warnings += _doubts(site, trace, ranges[tag])
        if (good := ranges[tag].holds(trace.values)).any():
            if (outside := ~good & np.isfinite(trace.values)).any():
                values = np.where(good, trace.values, np.nan)
                trace = replace(trace, values=values, is_break=trace.is_break | outside)
            recorded[tag] = _course(tag, trace, ranges[tag])
            if tag.startswith(_BOUNDARIES):
                warnings += _long_gaps(site, trace, recorded[tag])
    _check_enough(site, path, recorded, sensors, warnings, file.ignored)
    if watch is None:
        others = [junction for junction in others if tags.logger_pressure(junction) in recorded]
    warnings += _missing(site, path, recorded, sensors)
    warnings += _ignored(path, file.ignored, list(ranges))
    return HistoryFile(lay_out(site, recorded, sensors), tuple(others), warnings)


def _by_tag(
    file: TraceFile, names: dict[str, _Meaning], ranges: dict[str, PlausibleRange]
) -> Iterator[tuple[str, Trace]]:
    """Give each tag in our units, whatever each file calls it. `file` is emptied on the way."""
    found = defaultdict[str, list[Trace]](list)
    while file.traces:
        trace = file.traces.pop(0)
        meaning = names[name_in(trace.heading, names) or ""]
        if any(set(other.places) & set(trace.places) for other in found[meaning.tag]):
            raise InputError(f"{trace.places[0]}: two columns are for '{meaning.tag}'. Keep one.")
        if doubt := file.doubts.get(trace.heading):
            raise InputError(doubt)
        found[meaning.tag].append(_in_our_units(trace, meaning, ranges[meaning.tag]))
    for tag in list(found):
        yield tag, merge_traces(found.pop(tag))


def _course(tag: str, trace: Trace, expected: PlausibleRange) -> Points:
    if tag.startswith(_BOUNDARIES):
        return archive.head_course(trace, (expected.max_age or MEASUREMENT_AGE).total_seconds())
    if tag.startswith(("pump.", "valve.")) and archive.is_state(tag):
        return archive.state_changes(trace)
    if tag.startswith(("logger.", "meter.")):
        return archive.sensor_readings(trace)
    # A setpoint or a forecast holds through a gap, and the replay knows its age.
    good = np.isfinite(trace.values)
    return trace.seconds[good], trace.values[good]


def _long_gaps(site: Site, trace: Trace, course: Points) -> Iterator[str]:
    seconds, values = course
    if len(gaps := np.flatnonzero(np.isnan(values[:-1]))):
        hours = (seconds[gaps + 1] - seconds[gaps]).sum() / 3600
        first = datetime.fromtimestamp(seconds[gaps[0]], site.horizon.tz)
        yield (
            f"{trace.column}: it has no value for {hours:,.1f} hours in all, first from "
            f"{first:%Y-%m-%d %H:%M}. The model's values stand in."
        )


def _ranges(model: SiteModel, watched: Sequence[str]) -> dict[str, PlausibleRange]:
    """Return what the daemon would believe of each tag that a hindcast uses."""
    loggers = (*model.site.logger, *(Logger(junction=junction) for junction in watched))
    found = plausible_ranges(replace(model, site=model.site.model_copy(update={"logger": loggers})))
    unread = {*map(tags.source_head, model.sources), *map(tags.tank_level, model.tanks)}
    unread -= {tag.name for tag in tags.input_tags(model.site)}
    used = {tag for tag in found if found[tag].unit and tag not in unread}
    used |= {tag.name for tag in tags.equipment_tags(model.site)}
    return {tag: found[tag] for tag in found if tag in used}


def _headings(site: Site, wanted: list[str]) -> dict[str, _Meaning]:
    """A column is headed by a tag's name, or by the node that the site file maps it to."""
    names = {}
    for tag in wanted:
        if (mapping := tags.mapping(site, tag)) and mapping.node:
            bare = re.sub(r"^(nsu=[^;]+;)?(s=)?", "", mapping.node)
            names[heading_key(mapping.node)] = names[heading_key(bare)] = _Meaning(tag, mapping)
    # A logger's own file gives `J1 pressure`, from its name and that of its channel.
    short = {" ".join(tag.partition(".")[2].rsplit(".", 1)): tag for tag in wanted}
    own = {heading_key(name): _Meaning(tag) for name, tag in short.items()}
    return own | names | {heading_key(tag): _Meaning(tag) for tag in wanted}


def _in_our_units(trace: Trace, meaning: _Meaning, expected: PlausibleRange) -> Trace:
    where = trace.column
    size, datum = (meaning.mapping.factor, meaning.mapping.datum_m) if meaning.mapping else (1.0, 0)
    unit, units = split_unit(trace.heading)[1], FLOWS if expected.unit == "L/s" else HEADS
    if not expected.unit:  # a flag, a pump's speed or a valve's opening
        size = _PERCENT if unit == "%" and expected.high < 1 / _PERCENT else size
    elif unit and heading_key(trace.heading) != heading_key(meaning.tag):
        if (given := unit_size(unit, units)) is None:
            raise InputError(f"{where} has an unknown unit. Use one of {', '.join(units)}.")
        size = given
    return trace if (size, datum) == (1, 0) else replace(trace, values=size * trace.values + datum)


def _doubts(site: Site, trace: Trace, expected: PlausibleRange) -> Iterator[str]:
    where = trace.column
    if (row := trace.clash()) is not None:
        remedy = clash_remedy(trace, row, site.horizon.tz)
        yield f"{trace.cell(row)}: this time has another value earlier. {remedy}"
    known = np.isfinite(trace.values)
    if not len(outside := np.flatnonzero(known & ~expected.holds(trace.values))):
        return
    values, cause = trace.values[known], ""
    if expected.unit == "m" and plausibility.looks_like_a_level(values, expected):
        cause = " It looks like a water level, not a head: add the elevation of the floor."
    elif expected.unit == "m" and (unit := plausibility.head_unit_that_fits(values, expected, 1)):
        cause = f" It would fit in {unit}: if so, add ({unit}) to the heading."
    time = datetime.fromtimestamp(trace.seconds[outside[0]], site.horizon.tz)
    more = f", as do {len(outside) - 1:,} more such values" if len(outside) > 2 else ""
    yield (
        f"{where}: {trace.values[outside[0]]:.4g} {expected.unit} at {time:%Y-%m-%d %H:%M} is "
        f"outside the plausible {expected.low:.4g} to {expected.high:.4g} {expected.unit}. It "
        f"counts as a gap{more}.{cause}"
    )


def _check_enough(
    site: Site,
    path: str,
    recorded: dict[str, Points],
    sensors: list[str],
    warnings: list[str],
    ignored: list[str],
) -> None:
    if not (read := [recorded[tag][0] for tag in sensors if tag in recorded]):
        remedy = f"Head the columns with tags, such as {sensors[0]}"
        if ignored:
            remedy += f', or name them with --rename "{split_unit(ignored[0])[0]}={sensors[0]}"'
        remedy = " ".join([*warnings[:1], f"{remedy}."])
        raise InputError(f"{path}: there is no reading of the site's loggers or meters. {remedy}")
    first, last = (
        datetime.fromtimestamp(end, site.horizon.tz)
        for end in (min(s[0] for s in read), max(s[-1] for s in read))
    )
    if (last - first).days > _LONGEST_DAYS:
        raise InputError(
            f"{path}: the times run from {first:%Y-%m-%d} to {last:%Y-%m-%d}, which is over ten "
            "years. Correct the date that is wrong, or export less."
        )


def _missing(
    site: Site, path: str, recorded: dict[str, Points], sensors: list[str]
) -> Iterator[str]:
    measured = [tags.source_head(source.node) for source in site.source]
    measured += [tags.tank_level(tank.node) for tank in site.tank]
    unread = [
        one.flag_tag
        for one in listed_equipment(site)
        if not recorded.keys() & {one.flag_tag, one.setting_tag, tags.meter_flow(one.link)}
    ]
    for wanted, effect in (
        (unread, "The model's controls stand in."),
        (sensors, "The hindcast does without."),
        (measured, "The model's values stand in."),
        (
            [valve.tag("in_force") for valve in actuators(site) if valve.kind.safe_value is None],
            "The model's own settings stand in.",
        ),
    ):
        if missing := [tag for tag in wanted if tag not in recorded]:
            yield f"{path}: there are no values for {_some(missing)}. {effect}"


def _ignored(path: str, headings: list[str], names: list[str]) -> Iterator[str]:
    loggers = [heading for heading in headings if re.match(r"(?i)logger\..+\.pressure", heading)]
    if loggers:
        yield (
            f"{path}: the site has no logger for {_some(loggers)}. With --watch all, they test "
            "the predictions where mpcd has no logger."
        )
    if others := [heading for heading in headings if heading not in loggers]:
        remedy = suggestion(others[0], names, "Only the site's tags are read: see --rename.")
        yield f"{path}: the hindcast ignores {_some(others)}. {remedy}"


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(f"'{name}'" for name in names[:_LISTED]) + more
