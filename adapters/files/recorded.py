"""Read any recorded series, forecast each, and write the forecast in the same columns."""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import TYPE_CHECKING, Any

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import InputError
from mpcd.files import spreadsheet_text
from mpcd.forecast.series import forecast_series, usual_step
from mpcd.forecast.terms import Calendar
from mpcd.frames import frame_over_time
from mpcd_adapters.files import archive
from mpcd_adapters.files.sources import NO_HINTS, Hints, Sources, sources_text
from mpcd_adapters.files.traces import Trace, TraceFile, read_traces

if TYPE_CHECKING:
    from mpcd.frames import DataFrame

_ENOUGH = timedelta(days=2)  # to have seen each hour of the day twice
_STALE = timedelta(days=7)
_MOSTLY_CLASHES = 0.25  # of a column's rows; the hour that autumn repeats gives far fewer


@dataclass(frozen=True, eq=False)
class DemandForecast:
    times: list[datetime]
    """As they are written: with an offset only if the history's have one."""
    step: timedelta
    columns: dict[str, tuple[Floats, Floats]]
    """By heading, each step's value and standard error; NaN where there is no history."""
    warnings: list[str]

    def to_frame(self, *, standard_error: bool = False) -> "DataFrame":
        """Give a row for each step, and a column for each series: its value, or else its error."""
        series = {heading: both[standard_error] for heading, both in self.columns.items()}
        return frame_over_time(self.times, series)

    def to_dict(self) -> dict[str, Any]:
        """Give the command's JSON."""
        columns = {
            heading: {
                key: [None if math.isnan(x) else float(f"{x:.6g}") for x in series]
                for key, series in zip(("forecast", "standard_error"), found, strict=True)
            }
            for heading, found in self.columns.items()
        }
        times = [time.isoformat() for time in self.times]
        minutes = round(self.step.total_seconds() / 60)
        return {"times": times, "step_minutes": minutes, "columns": columns}

    def to_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["time", *map(spreadsheet_text, self.columns)])
        for row, time in enumerate(self.times):
            values = (values[row] for values, _ in self.columns.values())
            cells = ("" if math.isnan(value) else _number(value) for value in values)
            writer.writerow([time.isoformat(" ", "minutes"), *cells])
        return text.getvalue()


def forecast_history(
    sources: Sources,
    start: datetime | None,
    hours: float,
    zone: tzinfo | None = None,
    holidays: frozenset[date] = frozenset(),
    hints: Hints = NO_HINTS,
) -> DemandForecast:
    """Forecast from `start`, or else from the end. With no `zone`, times are their clock faces."""
    file = read_traces(sources, "history file", None, zone, hints, archive.is_flag)
    path = sources_text(sources)
    _check(file, path)
    calendar = Calendar(zone or UTC, holidays)
    cut = math.inf if start is None else _on_the_files_clock(start, file, zone)
    points = _points_before(cut, file)
    known = [seconds[np.isfinite(values)] for seconds, values in points]
    if not any(map(len, known)):
        remedy = "Give a later --start." if start else "Give a column of numbers for each zone."
        raise InputError(f"{path}: there is no reading to forecast from. {remedy}")
    step = usual_step(known)
    if start is None:
        cut = max(seconds[-1] for seconds in known if len(seconds)) + step.total_seconds()
    first = _step_start(cut, step, calendar.zone)
    count = math.ceil((cut - first.timestamp() if start else 0) / step.total_seconds())
    times = [first + k * step for k in range(count + math.ceil(timedelta(hours=hours) / step))]
    columns, warnings = {}, list(file.warnings)
    for trace, own, seconds in zip(file.traces, points, known, strict=True):
        found = forecast_series(*own, calendar, times, step)
        columns[trace.heading] = found or (np.full(len(times), np.nan),) * 2
        warnings += (f"{trace.column}: {doubt}" for doubt in _doubts(seconds, first))
    written = _as_written(times, _offset_before(cut, file), zone)
    return DemandForecast(written, step, columns, warnings)


def _points_before(cut: float, file: TraceFile) -> list[archive.Points]:
    """Cut first, since a line to a later point would tell of the future."""
    traces = [t if cut == math.inf else t.rows(t.seconds < cut) for t in file.traces]
    end_s = max((trace.seconds[-1] for trace in traces if len(trace.seconds)), default=0)
    return [
        archive.state_samples(t, end_s)
        if archive.is_state(t.heading)
        else archive.sensor_readings(t)
        for t in traces
    ]


def _check(file: TraceFile, path: str) -> None:
    headings = [trace.heading for trace in file.traces]
    for trace in file.traces:
        if headings.count(trace.heading) > 1:
            raise InputError(f"{path}: two columns are headed '{trace.heading}'. Rename one.")
        if _mixes_series(trace):
            raise InputError(
                f"{trace.column}: many times have more than one value. If each "
                "row names its series, head the columns time, tag and value."
            )
        if doubt := file.doubts.get(trace.heading):
            raise InputError(doubt)


def _mixes_series(trace: Trace) -> bool:
    clashes = np.diff(trace.seconds) == 0
    return int(clashes.sum()) > max(_MOSTLY_CLASHES * len(trace.seconds), 12)


def _doubts(seconds: Floats, start: datetime) -> Iterator[str]:
    if not len(seconds):
        yield "it has no reading before the start, so its forecast is empty."
    elif (age := timedelta(seconds=start.timestamp() - seconds[-1])) > _STALE:
        yield f"its last reading is {age.days} days before the start."
    elif seconds[-1] - seconds[0] < (_ENOUGH - timedelta(hours=1)).total_seconds():
        yield f"it covers under {_ENOUGH.days} days, so its forecast is rough."


def _offset_before(seconds: float, file: TraceFile) -> timedelta | None:
    earlier = max((time for time in file.offsets if time < seconds), default=None)
    return None if earlier is None else file.offsets[earlier]


def _on_the_files_clock(time: datetime, file: TraceFile, zone: tzinfo | None) -> float:
    if zone:
        return time.replace(tzinfo=time.tzinfo or zone).timestamp()
    face = time.replace(tzinfo=UTC).timestamp()
    offset = _offset_before(face, file)
    if time.tzinfo is None or offset is None:
        return face
    return (time + offset).timestamp()


def _as_written(
    times: list[datetime], offset: timedelta | None, zone: tzinfo | None
) -> list[datetime]:
    """`offset` is that of the last reading, if the file gives offsets."""
    local = [time.astimezone(zone or UTC) for time in times]
    if offset is None:
        return [time.replace(tzinfo=None) for time in local]
    return local if zone else [time.replace(tzinfo=timezone(offset)) for time in local]


def _step_start(seconds: float, step: timedelta, zone: tzinfo) -> datetime:
    local = datetime.fromtimestamp(seconds, zone)
    midnight = local.replace(hour=0, minute=0, second=0, microsecond=0)
    return local.astimezone(UTC) - (local - midnight) % step


def _number(value: float) -> str:
    """Never give three decimals, which a reader may take for a thousands separator."""
    return f"{value:z.4f}" if abs(value) >= 0.1 else f"{value:z.7f}"
