"""Read each tag's values over time from a forecast or a historian's export, in any layout."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from itertools import combinations

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.errors import suggestion
from mpcd_adapters.files import names
from mpcd_adapters.files.formats import quality
from mpcd_adapters.files.formats.dropping import drop_bad_quality
from mpcd_adapters.files.formats.gather import GatheredSeries, gather
from mpcd_adapters.files.formats.headings import bare, is_structural
from mpcd_adapters.files.formats.layout import find_layout
from mpcd_adapters.files.formats.logger_header import read_logger_table
from mpcd_adapters.files.formats.table import NoTable, Table, read_grids, read_tables
from mpcd_adapters.files.formats.times import MonthFirst, TimeReader
from mpcd_adapters.files.sources import NO_HINTS, Hints, Source, Sources, files_in, sources_text
from mpcd_adapters.files.units import heading_key, split_unit

_LINES_IN_A_FILE = 2**32
_FEW_CLASHES = 12  # The hour that autumn repeats gives no more, at five minutes.


@dataclass(frozen=True, eq=False)
class Trace:
    """One tag's rows in order of time. A row with no good value has NaN."""

    heading: str
    seconds: Floats
    """Since 1970. A time appears twice only if it has two values."""
    values: Floats
    is_break: Bools
    """Whether a row says that there is no good value. An empty cell may only be silent."""
    places: tuple[str, ...]
    origins: Ints
    """Each row's file in `places`, and its line, as one number."""

    @property
    def column(self) -> str:
        more = f" and {len(self.places) - 1:,} more" if len(self.places) > 1 else ""
        return f"{self.places[0]}{more}, column '{self.heading}'"

    def cell(self, row: int) -> str:
        file, line = divmod(int(self.origins[row]), _LINES_IN_A_FILE)
        return f"{self.places[file]}, line {line}, column '{self.heading}'"

    def rows(self, rows: Ints | Bools) -> "Trace":
        return Trace(
            self.heading,
            self.seconds[rows],
            self.values[rows],
            self.is_break[rows],
            self.places,
            self.origins[rows],
        )

    def clash(self) -> int | None:
        """Find the first row whose time has another value in an earlier row."""
        twice = np.flatnonzero(np.diff(self.seconds) == 0)
        return int(twice[0]) + 1 if len(twice) else None


@dataclass(frozen=True)
class TraceFile:
    traces: list[Trace] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """The headings that were not wanted."""
    warnings: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)
    """By heading, why its numbers may be a thousand times what was read."""
    offsets: dict[float, timedelta] = field(default_factory=dict)
    """The offset from UTC that times are written with, from each time at which it changes."""


def read_traces(
    sources: Sources,
    what: str,
    is_wanted: Callable[[str], bool] | None,
    zone: tzinfo | None,
    hints: Hints = NO_HINTS,
    is_flag: Callable[[str], bool] = lambda heading: False,
) -> TraceFile:
    """Read the tags that are wanted, or else all. `what` names the kind of file in errors.

    With no `zone`, times are their clock faces. A flag's values may be words, such as Running.
    """
    is_wanted = is_wanted and cache(is_wanted)
    try:
        return _Export(sources, what, is_wanted, zone, hints, is_flag).read()
    except MonthFirst:
        pass
    return _Export(sources, what, is_wanted, zone, replace(hints, date_order="mdy"), is_flag).read()


def merge_traces(traces: Sequence[Trace]) -> Trace:
    """Join a tag's rows in order of time. Files overlap, so a repeated reading counts once."""
    trace = traces[0]
    if len(traces) > 1:
        before = np.cumsum([0, *(len(one.places) for one in traces)]) * _LINES_IN_A_FILE
        trace = Trace(
            trace.heading,
            np.concatenate([one.seconds for one in traces]),
            np.concatenate([one.values for one in traces]),
            np.concatenate([one.is_break for one in traces]),
            tuple(place for one in traces for place in one.places),
            np.concatenate(
                [one.origins + first for one, first in zip(traces, before, strict=False)]
            ),
        )
    if (np.diff(trace.seconds) > 0).all():
        return trace
    trace = trace.rows(np.lexsort((~trace.is_break, np.isnan(trace.values), trace.seconds)))
    adds_nothing = np.isnan(trace.values[1:]) | (np.diff(trace.values) == 0)
    return trace.rows(np.append(True, ~(adds_nothing & (np.diff(trace.seconds) == 0))))


def clash_remedy(trace: Trace, row: int, zone: tzinfo) -> str:
    """A clash in the small hours of a Sunday most likely comes from the clocks going back."""
    time = datetime.fromtimestamp(trace.seconds[row], zone)
    if time.weekday() == 6 and time.hour < 4 and time.month in (3, 4, 10, 11):
        return (
            "If the clocks went back that night, set horizon.timezone to the file's time zone, "
            f"such as Europe/London: it is now {zone}."
        )
    return "Keep one."


class _Export:
    """One pass over all the files. Quality and the order of dates are judged at its end."""

    def __init__(
        self,
        sources: Sources,
        what: str,
        is_wanted: Callable[[str], bool] | None,
        zone: tzinfo | None,
        hints: Hints,
        is_flag: Callable[[str], bool],
    ) -> None:
        self._files, self._place = list(files_in(sources)), sources_text(sources)
        self._what, self._zone, self._hints, self._is_flag = what, zone, hints, is_flag
        self._namer = names.Namer(is_wanted, hints.rename)
        self._times = TimeReader(hints.date_order, zone)
        self._qualities = quality.Qualities(hints.good_quality)
        self._tag_paths = cache(self._read_tag_paths)
        self._found = TraceFile()

    def read(self) -> TraceFile:
        found, gathered = self._found, list(self._gather_all())
        self._times.check_order()
        self._qualities.check_hints(self._place)
        found.ignored.extend(self._namer.ignored)
        for old in sorted(self._namer.unused):
            known = [*found.ignored, *(series.heading for series, _, _ in gathered)]
            remedy = suggestion(old, known, "Check its name.")
            found.warnings.append(f"--rename {old}: {self._place} has no such series. {remedy}")
        found.warnings.extend(_text_warnings([series for series, _, _ in gathered]))
        if judged := [series for series, _, _ in gathered if series.qualities]:
            found.warnings.extend(drop_bad_quality(judged, self._qualities, self._place))
            judged.clear()
        groups = defaultdict[tuple[str, int], list[tuple[str, Trace]]](list)
        while gathered:  # Each series is let go as soon as it has its trace.
            series, label, repeat = gathered.pop(0)
            if len(series.values):
                groups[heading_key(series.heading), repeat].append((label, self._trace(series)))
        while groups:
            found.traces.extend(_merge_files(groups.pop(next(iter(groups)))))
        return found

    def _gather_all(self) -> Iterator[tuple[GatheredSeries, str, int]]:
        """Yield each series, its file's label, and how often a wide table had its heading."""
        passed_over = []
        for source in self._files:
            try:
                for table in self._tables(source):
                    if names.tag_paths(table) is None or len(self._files) == 1:
                        yield from self._gather(table, names.file_label(source, table.sheet))
            except NoTable as error:
                passed_over.append(error)
        if len(passed_over) == len(self._files):
            raise passed_over[0]
        reasons = (str(error).rsplit(". ", 1)[0].removesuffix(".") for error in passed_over)
        self._found.warnings.extend(f"{reason}. The file is passed over." for reason in reasons)

    def _tables(self, source: Source) -> Iterator[Table]:
        def read_start(text: str, line: int) -> datetime:
            (face,), (offset,) = self._times.read([text], lambda _: f"{source}, line {line}")
            time = datetime.fromtimestamp(face, UTC)
            return time.replace(tzinfo=None) if np.isnan(offset) else time - timedelta(0, offset)

        grids, order = read_grids(source, self._what), self._hints.date_order
        if table := read_logger_table(source, grids, self._zone, order, read_start):
            return iter([table])
        return read_tables(source, grids, lambda t: is_structural(t) or self._namer.knows(t))

    def _gather(self, table: Table, label: str) -> Iterator[tuple[GatheredSeries, str, int]]:
        layout = find_layout(table, self._namer.knows)
        is_wide = layout.tag is None
        is_numbered = layout.tag is not None and bare(table.header[layout.tag]) == "tagid"
        paths = self._tag_paths() if is_numbered else {}

        def naming(heading: str) -> tuple[str, bool] | None:
            number = split_unit(heading)[0]
            heading = heading.replace(number, paths.get(number, number), 1)
            name = self._namer.name(heading, label, is_wide and len(layout.series) == 1)
            return None if name is None else (name, self._is_flag(name))

        repeats = Counter[str]()
        for series in gather(table, layout, naming, self._times, self._qualities):
            yield series, label, repeats[heading_key(series.heading)]
            repeats[heading_key(series.heading)] += is_wide

    def _read_tag_paths(self) -> dict[str, str]:
        paths: dict[str, str] = {}
        for source in self._files:
            with suppress(NoTable):
                for table in self._tables(source):
                    paths |= names.tag_paths(table) or {}
        return paths

    def _trace(self, series: GatheredSeries) -> Trace:
        offset = np.asarray(series.offset, dtype=float)
        seconds = self._times.instants(np.asarray(series.face), offset)
        written = np.flatnonzero(~np.isnan(offset))
        written = written[np.argsort(seconds[written], kind="stable")]
        for row in written[np.diff(offset[written], prepend=np.inf) != 0].tolist():
            self._found.offsets[seconds[row]] = timedelta(seconds=offset[row])
        if series.doubt:
            self._found.doubts[series.heading] = series.doubt[1]
        return Trace(
            series.heading,
            seconds,
            np.asarray(series.values),
            np.asarray(series.is_break, dtype=bool),
            (series.place,),
            np.asarray(series.lines, dtype=np.intp),
        )


def _merge_files(parts: list[tuple[str, Trace]]) -> list[Trace]:
    """Columns headed only `value` are one series, unless two files tell of the same times."""
    by_label = defaultdict[str, list[Trace]](list)
    for label, trace in parts:
        by_label[label].append(trace)
    if len(by_label) > 1 and names.is_unnamed(parts[0][1].heading):
        own = {label: merge_traces(traces) for label, traces in by_label.items()}
        if any(_disagree(*pair) for pair in combinations(own.values(), 2)):
            return [replace(t, heading=names.labelled(t.heading, name)) for name, t in own.items()]
    return [merge_traces([trace for _, trace in parts])]


def _disagree(one: Trace, other: Trace) -> bool:
    within = (one.seconds[0] <= other.seconds) & (other.seconds <= one.seconds[-1])
    values = np.interp(other.seconds[within], one.seconds, one.values)
    return int(np.count_nonzero(np.abs(values - other.values[within]) > 0)) > _FEW_CLASHES


def _text_warnings(gathered: list[GatheredSeries]) -> Iterator[str]:
    firsts, counts = dict[str, str](), Counter[str]()
    for series in gathered:
        if series.texts:
            firsts.setdefault(series.heading, series.first_text)
            counts[series.heading] += series.texts
    for heading, first in firsts.items():
        more = f", as do {counts[heading] - 1:,} more" if counts[heading] > 1 else ""
        yield f"{first} is not a number. It counts as a gap{more.replace('do 1 ', 'does 1 ')}."
