"""What mpcd did for a site over a day, a week or a month."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Literal

from mpcd.records.operation.figures import Figures
from mpcd.records.operation.readings import Interval, is_logger, sensor_id
from mpcd.records.operation.responses import urgency
from mpcd.records.run import ADOPTED
from mpcd.reports.accuracy import Accuracy, accuracy_of
from mpcd.reports.documents import render
from mpcd.reports.formatting import duration_text
from mpcd.reports.operation.alarms import ListedAlarm, alarms_of
from mpcd.reports.operation.comparisons import by_sensor, comparisons_of
from mpcd.reports.overrides import ListedOverride, listed_overrides
from mpcd.reports.status import FINISHED, Status
from mpcd.reports.units import Units
from mpcd.runlog.operations import figures_of_runs, intervals_of
from mpcd.runlog.reader import Filter, LogReader
from mpcd.site.records import Leakage

Basis = Literal["measured", "modelled"]


@dataclass(frozen=True)
class Figure:
    name: str
    basis: Basis
    unit: str
    value: float | None
    """None where the log cannot tell."""
    own_profile: float | None = None
    """The same on the plant's own profile."""

    def text(self, value: float | None, units: Units) -> str:
        if value is None:
            return ""
        if self.unit == "s":
            return duration_text(value) if value else "none"
        if self.unit == "m3":
            return units.volume(value)
        return units.in_place_of(self.unit).text(value, 1)


@dataclass(frozen=True)
class LoggerRecord:
    junction: str
    minimum_m: float | None
    lowest_m: float | None
    under_minimum_s: float
    watched_s: float
    basis: Basis = "measured"


@dataclass(frozen=True)
class Report:
    site: str
    start: datetime
    end: datetime
    """With `start`, the part of the period that the log covers."""
    timezone: str
    applied: bool
    """False if mpcd never had control: the modelled figures are then what its plans would do."""
    figures: dict[str, Figure]
    leakage_method: str
    loggers: tuple[LoggerRecord, ...]
    accuracy: tuple[Accuracy, ...]
    cleaned_pipes: dict[str, int]
    """Modelled: on how many days each pipe reached the cleaning velocity."""
    runs: dict[str, int]
    alarm_counts: dict[str, int]
    alarms: tuple[ListedAlarm, ...]
    overrides: tuple[ListedOverride, ...]


@dataclass(frozen=True)
class _Stint:
    """The time for which one run's plan stood."""

    start: datetime
    seconds: float
    in_control: bool
    figures: Figures | None


def report_of(reader: LogReader, status: Status, start: datetime, end: datetime) -> Report:
    end = max(start, min(end, status.time))
    if not reader.entries(Filter(status.site, until=start), 1):
        start = reader.first_start(Filter(status.site, start, end)) or start
    wanted = Filter(status.site, start, end)
    last = next(iter(reader.entries(Filter(status.site, until=end), 1)), None)
    settings = reader.settings(last.fingerprint) if last else {}
    intervals, stints = intervals_of(reader, wanted), _stints(reader, wanted, settings)
    applied = any(stint.in_control for stint in stints)
    counted = [stint for stint in stints if stint.in_control or not applied]
    leakage = Leakage.model_construct(**settings.get("leakage", {}))
    alarms = alarms_of(reader, wanted)
    counts = Counter(alarm.code for alarm in alarms)
    loggers = _loggers(intervals)
    days = {
        (pipe, s.start.astimezone(status.zone).date())
        for s, f in _known(counted)
        for pipe in f.cleaned_m
    }
    period_s = (end - start).total_seconds()
    control_s = _control_s(stints, intervals)
    return Report(
        *(status.site, start, end, status.timezone, applied),
        figures={
            **_measured(intervals, loggers, 100 * control_s / period_s if period_s else None),
            **_modelled(counted),
            **_leakage(counted, leakage, control_s if applied else period_s, period_s),
        },
        leakage_method=_leakage_method(leakage),
        loggers=loggers,
        accuracy=tuple(accuracy_of(one) for one in comparisons_of(intervals)),
        cleaned_pipes=dict(sorted(Counter(pipe for pipe, _ in days).items())),
        runs=reader.counts(wanted),
        alarm_counts=dict(sorted(counts.items(), key=lambda item: (urgency(item[0]), -item[1]))),
        alarms=tuple(alarms),
        overrides=tuple(listed_overrides(reader, wanted, status.time)),
    )


def as_html(report: Report, status: Status) -> str:
    return render(
        "mpcd.reports", "report.html", report=report, zone=status.zone, units=status.units
    )


def _stints(reader: LogReader, wanted: Filter, settings: dict[str, Any]) -> list[_Stint]:
    assert wanted.since and wanted.until
    # A plan is not taken to outlast the next cycle by much, since its daemon may have died.
    longest = 1.25 * timedelta(minutes=settings.get("control", {}).get("interval_minutes", 60))
    runs = figures_of_runs(
        reader, Filter(wanted.site, wanted.since - longest, wanted.until, FINISHED)
    )
    stints, standing = [], None
    ends = [*(started for started, *_ in runs[1:]), wanted.until]
    for (started, mode, outcome, figures), ended in zip(runs, ends, strict=False):
        standing = figures if outcome in ADOPTED else standing if outcome == "carried" else None
        start = max(started, wanted.since)
        if (seconds := (min(ended, started + longest) - start).total_seconds()) > 0:
            stints.append(
                _Stint(start, seconds, mode == "control" and outcome != "failed", standing)
            )
    return stints


def _known(stints: Sequence[_Stint]) -> list[tuple[_Stint, Figures]]:
    return [(stint, stint.figures) for stint in stints if stint.figures]


def _control_s(stints: Sequence[_Stint], intervals: Sequence[Interval]) -> float:
    """Before the log kept readings, only the runs tell."""

    def before_readings_s(stint: _Stint) -> float:
        ahead_s = (intervals[0].start - stint.start).total_seconds() if intervals else stint.seconds
        return min(max(ahead_s, 0), stint.seconds)

    earlier_s = sum(before_readings_s(stint) for stint in stints if stint.in_control)
    return earlier_s + sum(interval.in_control_s for interval in intervals)


def _loggers(intervals: Sequence[Interval]) -> tuple[LoggerRecord, ...]:
    return tuple(
        LoggerRecord(
            sensor_id(tag),
            timed[-1][1].minimum,
            min((one.lowest for _, one in timed if one.lowest is not None), default=None),
            sum(one.under_s for _, one in timed),
            sum(one.watched_s for _, one in timed),
        )
        for tag, timed in by_sensor(intervals).items()
        if is_logger(tag)
    )


def _measured(
    intervals: Sequence[Interval], loggers: Sequence[LoggerRecord], control_percent: float | None
) -> dict[str, Figure]:
    under_s = max((logger.under_minimum_s for logger in loggers), default=None)
    guard_s = sum(one.guard_s for one in intervals) if intervals else None
    flushed_m3 = sum(one.flushed_m3 for one in intervals) if intervals else None
    control_percent = control_percent and min(control_percent, 100)
    return {
        "in_control": Figure("Time in control", "measured", "%", control_percent),
        "under_minimum": Figure(
            "Time under the minimum, at the worst logger", "measured", "s", under_s
        ),
        "guard": Figure("Time that the guard held a valve", "measured", "s", guard_s),
        "flushed": Figure("Water flushed", "measured", "m3", flushed_m3),
    }


def _modelled(stints: Sequence[_Stint]) -> dict[str, Figure]:
    def means(weighted: list[tuple[float, tuple[float, float]]]) -> list[float | None]:
        total_s = sum(seconds for seconds, _ in weighted)
        return [
            sum(s * pair[k] for s, pair in weighted) / total_s if total_s else None for k in (0, 1)
        ]

    known = _known(stints)
    azp_m = means([(stint.seconds, one.azp_m) for stint, one in known if one.azp_m])
    range_m = means([(stint.seconds, one.range_m) for stint, one in known])
    lengths_m = {pipe: m for _, one in known for pipe, m in one.cleaned_m.items()}
    anyway = {pipe for _, one in known for pipe in one.cleaned_anyway}
    cleaned_km = sum(lengths_m.values()) / 1000 if lengths_m else None
    anyway_km = sum(lengths_m[pipe] for pipe in anyway) / 1000 if lengths_m else None
    return {
        "mean_azp": Figure("Mean average zone pressure", "modelled", "m", azp_m[0], azp_m[1]),
        "mean_range": Figure(
            "Mean of the widest daily range", "modelled", "m", range_m[0], range_m[1]
        ),
        "cleaned": Figure("Pipe that was cleaned", "modelled", "km", cleaned_km, anyway_km),
    }


def _leakage(
    stints: Sequence[_Stint], leakage: Leakage, control_s: float, period_s: float
) -> dict[str, Figure]:
    shares = [
        (stint.seconds, 1 - (one.azp_m[0] / one.azp_m[1]) ** leakage.exponent)
        for stint, one in _known(stints)
        if one.azp_m and min(one.azp_m) > 0
    ]
    percent = volume_m3 = None
    if planned_s := sum(seconds for seconds, _ in shares):
        # Control that was lost between two runs saved nothing.
        saved_s = sum(seconds * share for seconds, share in shares) * min(control_s / planned_s, 1)
        percent = 100 * saved_s / period_s
        volume_m3 = leakage.flow_l_s and leakage.flow_l_s * saved_s / 1000
    return {
        "leakage_saved_share": Figure("Share of leakage saved", "modelled", "%", percent),
        "leakage_saved": Figure("Leakage saved", "modelled", "m3", volume_m3),
    }


def _leakage_method(leakage: Leakage) -> str:
    volume = "Set leakage.flow_l_s in the site file to have a volume too."
    if leakage.flow_l_s:
        volume = f"The volume is that share of {leakage.flow_l_s:g} L/s, from the site file."
    return (
        f"Leakage is taken to go with average zone pressure to the power {leakage.exponent:g}."
        " While each plan stood, its modelled pressure is set against the plant's own profile's."
        f" Time out of control saves nothing, and water flushed is not taken off. {volume}"
    )
