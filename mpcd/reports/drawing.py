"""Charts as inline SVG. They need no script, so they print, and a saved report keeps them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from markupsafe import Markup

from mpcd.arrays import Floats
from mpcd.records.operation.readings import is_logger
from mpcd.reports.accuracy import Comparison
from mpcd.reports.units import Unit, Units

_WIDTH, _HEIGHT = 480, 170
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 468, 22, 146
_COLUMNS = 212
"""Longer series are drawn as this many spans, each with its least and greatest value."""
_MOST_TICKS = 7
_TICK_HOURS = (1, 2, 3, 6, 12, 24, 48, 120, 168, 336, 720, 2160, 4380, 8760)
_LEAST_SPAN = 2.0
"""In m or L/s, so that a flat line's last decimal does not look like an event."""


@dataclass(frozen=True)
class _Frame:
    first_s: float
    last_s: float
    low: float
    high: float

    def x(self, seconds: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (seconds - self.first_s) / (self.last_s - self.first_s)

    def y(self, value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (value - self.low) / (self.high - self.low)


def comparison_svg(comparison: Comparison, zone: tzinfo, units: Units) -> Markup:
    """Draw what was predicted, its margin, and what was measured. `accuracy.css` styles it."""
    measured, predicted, margin = comparison.arrays()
    below = predicted - margin
    above = predicted if is_logger(comparison.tag) else predicted + margin
    limits = [] if comparison.minimum is None else [comparison.minimum]
    values = np.concatenate([measured, predicted, below, above])
    values = values[np.isfinite(values)]
    if not values.size:
        return Markup('<p class="quiet">No readings in this time.</p>')
    seconds = np.array([time.timestamp() for time in comparison.times])
    low, high = min([values.min(), *limits]), max([values.max(), *limits])
    pad = max(0.08 * (high - low), (_LEAST_SPAN - (high - low)) / 2)
    frame = _Frame(seconds.min(), max(seconds.max(), seconds.min() + 3600), low - pad, high + pad)
    unit = units.of_tag(comparison.tag) or Unit("")
    shapes = [
        *_value_axis(frame, unit),
        *_time_axis(frame, zone),
        _path("band", _band(frame, seconds, below, above)),
        _path("predicted", _line(frame, seconds, predicted)),
        _path("measured", _line(frame, seconds, measured)),
    ]
    for minimum in limits:
        y = frame.y(minimum)
        shapes.append(_path("minimum", f"M{_LEFT} {y:.1f}H{_RIGHT}"))
        shapes.append(_label(_RIGHT, y - 4, "end", f"minimum {unit.text(minimum, 1)}"))
    drawing = Markup('<svg class="drawing" viewBox="0 0 {} {}" role="img" aria-label="{}">{}</svg>')
    title = f"{comparison.name}: predicted and measured, in {unit.name}"
    return drawing.format(_WIDTH, _HEIGHT, title, Markup().join(shapes))


def _path(role: str, commands: str) -> Markup:
    return Markup('<path class="{}" d="{}"/>').format(role, commands)


def _label(x: float, y: float, anchor: str, text: str) -> Markup:
    label = Markup('<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>')
    return label.format(x, y, anchor, text)


def _value_axis(frame: _Frame, unit: Unit) -> Iterator[Markup]:
    low, high = frame.low * unit.factor, frame.high * unit.factor
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(n * power for n in (1, 2, 5, 10) if n * power >= (high - low) / 5)
    for number in range(math.ceil(low / step), math.floor(high / step) + 1):
        y = frame.y(number * step / unit.factor)
        yield _path("rule", f"M{_LEFT} {y:.1f}H{_RIGHT}")
        yield _label(_LEFT - 6, y + 4, "end", f"{number * step:.6g}")
    yield _label(_LEFT - 6, 12, "end", unit.name)


def _time_axis(frame: _Frame, zone: tzinfo) -> Iterator[Markup]:
    hours = (frame.last_s - frame.first_s) / 3600
    every = next((h for h in _TICK_HOURS if hours / h <= _MOST_TICKS), _TICK_HOURS[-1])
    first = datetime.fromtimestamp(frame.first_s, UTC).astimezone(zone)
    # Adding to a local time keeps to the clock on the wall, across a change of the clocks.
    tick = first.replace(hour=0, minute=0, second=0, microsecond=0)
    while tick.timestamp() <= frame.last_s:
        if tick.timestamp() >= frame.first_s:
            x = frame.x(tick.timestamp())
            text = f"{tick:%H:%M}" if tick.hour else f"{tick.day} {tick:%b}"
            yield _path("rule", f"M{x:.1f} {_BOTTOM}v5")
            yield _label(min(x, _WIDTH - 20), _BOTTOM + 18, "middle", text)
        tick += timedelta(hours=every)


def _stretches(
    frame: _Frame, seconds: Floats, low: Floats, high: Floats
) -> Iterator[list[tuple[float, float, float]]]:
    """Yield each unbroken stretch, as x with the y of the least and of the greatest value there."""
    known = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
    if not known.size:
        return
    column_s = (frame.last_s - frame.first_s) / _COLUMNS
    usual_s = float(np.median(np.diff(seconds))) if len(seconds) > 1 else 0.0
    columns = (seconds[known] - frame.first_s) // column_s
    firsts = np.flatnonzero(np.diff(columns, prepend=-1))
    times = seconds[known][firsts].tolist()
    least = np.minimum.reduceat(low[known], firsts).tolist()
    most = np.maximum.reduceat(high[known], firsts).tolist()
    stretch: list[tuple[float, float, float]] = []
    for number, time in enumerate(times):
        if stretch and time - times[number - 1] > 2.5 * max(usual_s, column_s):
            yield stretch
            stretch = []
        stretch.append((frame.x(time), frame.y(least[number]), frame.y(most[number])))
    yield stretch


def _line(frame: _Frame, seconds: Floats, values: Floats) -> str:
    def corner(x: float, low: float, high: float) -> str:
        return f"{x:.1f} {low:.1f}" + (f"V{high:.1f}" if high != low else "")

    # The final `h0` makes a lone reading a dot.
    stretches = _stretches(frame, seconds, values, values)
    return "".join(f"M{'L'.join(corner(*point) for point in points)}h0" for points in stretches)


def _band(frame: _Frame, seconds: Floats, below: Floats, above: Floats) -> str:
    outlines = (
        [*((x, low) for x, low, _ in points), *((x, high) for x, _, high in points[::-1])]
        for points in _stretches(frame, seconds, below, above)
    )
    return "".join(f"M{'L'.join(f'{x:.1f} {y:.1f}' for x, y in line)}z" for line in outlines)
