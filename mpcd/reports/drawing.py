"""Charts as inline SVG. They need no script, so they print, and a saved report keeps them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from markupsafe import Markup

from mpcd.arrays import Floats
from mpcd.records.operation.readings import is_logger
from mpcd.reports.accuracy import Comparison
from mpcd.reports.units import Unit, Units

_CARD, _WIDE = (480, 170), (860, 260)  # width and height
_LEFT, _TOP = 44, 22
_COLUMN_WIDTH = 2
"""A long series is drawn as columns this wide, each with its least and greatest value."""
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
    width: int
    height: int

    @property
    def right(self) -> int:
        return self.width - 12

    @property
    def bottom(self) -> int:
        return self.height - 24

    def x(self, seconds: float) -> float:
        share = (seconds - self.first_s) / (self.last_s - self.first_s)
        return _LEFT + (self.right - _LEFT) * share

    def y(self, value: float) -> float:
        return self.bottom - (self.bottom - _TOP) * (value - self.low) / (self.high - self.low)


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
    frame = _frame_around(seconds, np.append(values, limits), _CARD)
    unit = units.of_tag(comparison.tag) or Unit("")
    shapes = [
        *_value_axis(frame, unit),
        *_time_axis(frame, zone),
        _path("band", _band(frame, seconds, below, above)),
        _path("measured", _line(frame, seconds, measured)),
        # Dashed and on top, so that both show where they agree.
        _path("predicted", _line(frame, seconds, predicted)),
    ]
    for minimum in limits:
        shapes += _limit(frame, "minimum", minimum, unit)
    return _svg(frame, f"{comparison.name}: predicted and measured, in {unit.name}", shapes)


def lines_svg(
    title: str,
    seconds: Floats,
    lines: Mapping[str, Floats],
    unit: Unit,
    limit: float | None = None,
    highest: float = math.inf,
) -> Markup:
    """Draw lines against the time since a start. Each key is a CSS class, for the page to style.

    What lies above `highest` is left out, so that it does not flatten the rest.
    """
    lines = {role: np.where(line <= highest, line, np.nan) for role, line in lines.items()}
    limits = [] if limit is None else [limit]
    frame = _frame_around(seconds, np.concatenate([*lines.values(), limits]), _WIDE)
    shapes = [*_value_axis(frame, unit), *_elapsed_axis(frame)]
    shapes += (_path(role, _line(frame, seconds, line)) for role, line in lines.items())
    for value in limits:
        shapes += _limit(frame, "limit", value, unit)
    return _svg(frame, f"{title}, in {unit.name}", shapes)


def _frame_around(seconds: Floats, values: Floats, size: tuple[int, int]) -> _Frame:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    pad = max(0.08 * (high - low), (_LEAST_SPAN - (high - low)) / 2)
    last_s = max(seconds.max(), seconds.min() + 3600)
    return _Frame(seconds.min(), last_s, low - pad, high + pad, *size)


def _svg(frame: _Frame, title: str, shapes: list[Markup]) -> Markup:
    drawing = Markup('<svg class="drawing" viewBox="0 0 {} {}" role="img" aria-label="{}">{}</svg>')
    return drawing.format(frame.width, frame.height, title, Markup().join(shapes))


def _limit(frame: _Frame, role: str, value: float, unit: Unit) -> list[Markup]:
    y = frame.y(value)
    return [
        _path(role, f"M{_LEFT} {y:.1f}H{frame.right}"),
        _label(frame.right, y - 4, "end", f"{role} {unit.text(value, 1)}"),
    ]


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
        yield _path("rule", f"M{_LEFT} {y:.1f}H{frame.right}")
        yield _label(_LEFT - 6, y + 4, "end", f"{number * step:.6g}")
    yield _label(_LEFT - 6, 12, "end", unit.name)


def _time_axis(frame: _Frame, zone: tzinfo) -> Iterator[Markup]:
    every = _hours_between_ticks(frame)
    first = datetime.fromtimestamp(frame.first_s, UTC).astimezone(zone)
    # Adding to a local time keeps to the clock on the wall, across a change of the clocks.
    tick = first.replace(hour=0, minute=0, second=0, microsecond=0)
    while tick.timestamp() <= frame.last_s:
        if tick.timestamp() >= frame.first_s:
            text = f"{tick:%H:%M}" if tick.hour else f"{tick.day} {tick:%b}"
            yield from _tick(frame, tick.timestamp(), text)
        tick += timedelta(hours=every)


def _elapsed_axis(frame: _Frame) -> Iterator[Markup]:
    every = _hours_between_ticks(frame)
    for hour in range(0, int(frame.last_s / 3600) + 1, every):
        yield from _tick(frame, hour * 3600, f"{hour} h" if every < 24 else f"{hour / 24:.0f} d")


def _hours_between_ticks(frame: _Frame) -> int:
    hours = (frame.last_s - frame.first_s) / 3600
    return next((h for h in _TICK_HOURS if hours / h <= _MOST_TICKS), _TICK_HOURS[-1])


def _tick(frame: _Frame, seconds: float, text: str) -> Iterator[Markup]:
    x = frame.x(seconds)
    yield _path("rule", f"M{x:.1f} {frame.bottom}v5")
    yield _label(min(x, frame.width - 20), frame.bottom + 18, "middle", text)


def _stretches(
    frame: _Frame, seconds: Floats, low: Floats, high: Floats
) -> Iterator[list[tuple[float, float, float]]]:
    """Yield each unbroken stretch, as x with the y of the least and of the greatest value there."""
    known = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
    if not known.size:
        return
    column_s = (frame.last_s - frame.first_s) / ((frame.right - _LEFT) // _COLUMN_WIDTH)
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
