"""What a series was between its rows.

A historian that compresses keeps only the ends of each straight line, so its rows come at uneven
times. A logger keeps one interval, so a row that it lacks is a gap. A setpoint or a state holds.
"""

import re

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd_adapters.files.traces import Trace
from mpcd_adapters.files.units import split_unit

Points = tuple[Floats, Floats]
"""Seconds in order, and their values."""

_MINUTE_S, _HOUR_S, _WEEK_S = 60, 3600, 7 * 86_400
_SAME_INTERVAL = 0.25  # Polls come this much early or late.
_LEAST_INTERVALS = 6  # Fewer show no habit.
_LEAST_UNEVEN = 4  # Fewer uneven intervals are a few gaps.
# The share of the time in uneven intervals that shows compression. A head is needed at all times,
# so a line is its best guess. A sensor's reading must not be made up, so it takes more evidence.
_UNEVEN_FOR_A_HEAD, _UNEVEN_FOR_A_SENSOR = 0.1, 0.35
_LONGEST_LINE_S = 9 * _HOUR_S  # Historians commonly store a point every 8 hours, whatever it does.
_LONG_LINES = 2.5  # A silence of this many times a series' own long intervals is an outage.
_FLAG = re.compile(r"[./](running|open)$", re.IGNORECASE)
_STATE = re.compile(r"[./](in.force|setpoint|fallback|running|speed|open|setting)$", re.IGNORECASE)


def is_flag(heading: str) -> bool:
    return bool(_FLAG.search(split_unit(heading)[0]))


def is_state(heading: str) -> bool:
    return bool(_STATE.search(split_unit(heading)[0]))


def sensor_readings(trace: Trace) -> Points:
    """Return the good readings, and those that compression left out."""
    seconds, values, is_broken = _good_points(trace)
    if not _is_compressed(seconds, _UNEVEN_FOR_A_SENSOR):
        return seconds, values
    is_line = ~is_broken & (np.diff(seconds) <= _longest_line_s(seconds))
    return _along_lines(seconds, values, is_line, _scan_s(seconds))


def head_course(trace: Trace, holds_s: float) -> Points:
    """Return a head or a level for each minute of its lines, so that each holds until the next.

    In a gap, the last value holds for `holds_s`, as in the daemon, and then comes a NaN.
    """
    seconds, values, is_broken = _good_points(trace)
    intervals = np.diff(seconds)
    is_sampled = len(intervals) >= _LEAST_INTERVALS and not _is_compressed(
        seconds, _UNEVEN_FOR_A_HEAD
    )
    longest_s = 1.5 * float(np.median(intervals)) if is_sampled else _longest_line_s(seconds)
    is_flat = np.diff(values) == 0  # An export of changes alone may be silent for any time.
    is_line = ~is_broken & ((intervals <= longest_s) | (is_flat & (not is_sampled)))
    # When each point's value was last known: a compressed one holds until a row says otherwise.
    breaks = np.append(trace.seconds[trace.is_break], np.inf)
    next_break = breaks[np.searchsorted(breaks, seconds)]
    ends = seconds + max(holds_s, longest_s if is_sampled else 0)
    if not is_sampled:
        is_told = np.append(is_broken, True)
        ends[is_told] = np.maximum(ends, next_break)[is_told]
    ends = ends[np.append(~is_line, True) & (ends < np.append(seconds[1:], np.inf))]
    seconds, values = _along_lines(seconds, values, is_line & ~is_flat, _MINUTE_S)
    places = np.searchsorted(seconds, ends)
    return np.insert(seconds, places, ends), np.insert(values, places, np.nan)


def state_changes(trace: Trace) -> Points:
    """Return each value, which holds until the next, with NaN where a row says that none does."""
    told = np.isfinite(trace.values) | trace.is_break
    return trace.seconds[told], trace.values[told]


def state_samples(trace: Trace, end_s: float) -> Points:
    """Return a state at even times up to `end_s`, if it was recorded only when it changed."""
    seconds, values = state_changes(trace)
    if not len(seconds) or (np.diff(values) == 0).sum() > len(values) / 2:
        return trace.seconds, trace.values
    step_s = _scan_s(seconds)
    times = np.arange(
        seconds[np.searchsorted(seconds, seconds[-1] - 52 * _WEEK_S)], end_s + 1, step_s
    )
    return times, values[np.searchsorted(seconds, times, side="right") - 1]


def _good_points(trace: Trace) -> tuple[Floats, Floats, Bools]:
    """Also tell, for each interval between them, whether a row in it says that it is a gap."""
    good = np.isfinite(trace.values)
    if good.all():
        return trace.seconds, trace.values, np.zeros(max(len(good) - 1, 0), dtype=bool)
    return trace.seconds[good], trace.values[good], np.diff(np.cumsum(trace.is_break)[good]) > 0


def _longest_line_s(seconds: Floats) -> float:
    usual_s = float(np.percentile(np.diff(seconds), 75)) if len(seconds) > 1 else 0
    return min(max(_LONGEST_LINE_S, _LONG_LINES * usual_s), _WEEK_S)


def _is_compressed(seconds: Floats, least_share: float) -> bool:
    """An interval is uneven if neither of its neighbours is as long. Outages do not count."""
    intervals = np.diff(seconds)
    if len(intervals) < _LEAST_INTERVALS:
        return False
    alike = np.abs(np.diff(intervals)) <= _SAME_INTERVAL * np.minimum(intervals[1:], intervals[:-1])
    counts = intervals <= _longest_line_s(seconds)
    is_even, usual_s = np.append(alike, False) | np.append(False, alike), np.median(intervals)
    if np.mean(np.abs(intervals - usual_s) <= _SAME_INTERVAL * usual_s) > 0.5:
        is_even |= intervals < 2.5 * usual_s  # A logger loses single rows all the time.
    uneven = intervals[counts & ~is_even]
    return len(uneven) >= _LEAST_UNEVEN and uneven.sum() > least_share * intervals[counts].sum()


def _scan_s(seconds: Floats) -> float:
    """Find the interval that the points were picked from, from a minute to an hour."""
    minutes = np.round(np.diff(seconds) / _MINUTE_S).astype(np.int64)
    return _MINUTE_S * float(np.gcd.reduce(np.append(minutes, 60)))


def _along_lines(seconds: Floats, values: Floats, is_line: Bools, step_s: float) -> Points:
    """Add a point at each step of the intervals that are lines."""
    lines = np.flatnonzero(is_line & (np.diff(seconds) > step_s))
    if not len(lines):
        return seconds, values
    origin, clear_s = _MINUTE_S * np.round(seconds[0] / _MINUTE_S), _MINUTE_S / 2
    firsts = np.floor((seconds[lines] + clear_s - origin) / step_s) + 1
    counts = np.maximum(
        np.ceil((seconds[lines + 1] - clear_s - origin) / step_s) - firsts, 0
    ).astype(np.intp)
    steps = np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
    times, after = origin + step_s * steps, np.repeat(lines + 1, counts)
    filled = np.interp(times, seconds, values)
    return np.insert(seconds, after, times), np.insert(values, after, filled)
