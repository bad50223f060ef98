"""The shapes of a placement's map: pipes shaded by their fall in pressure, and the equipment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel, load_model
from mpcd.records.actuators import actuators
from mpcd.records.conditions import Conditions
from mpcd.studies.placement.outcome import Placement
from mpcd.studies.placement.trials import SchemeTrial

_WIDTH, _MOST_HEIGHT, _BORDER = 940, 700, 36
_SHADES = 5
_LEAST_FALL_M = 0.5  # less than this is drawn as no change
_BANDS_M = (1, 2, 3, 5, 10, 20, 50)

Point = tuple[float, float]


@dataclass(frozen=True)
class Marker:
    role: str
    """`source`, `logger`, or the quantity that a valve sets."""
    at: Point
    title: str
    number: int | None = None
    """Its place among the new ones; None for what the site has."""
    degrees: float = 0
    """The direction of flow."""


@dataclass(frozen=True)
class SchemeMap:
    width: int
    height: int
    pipes: list[tuple[float, str]]
    """For each shade, the least fall in metres and the SVG path."""
    markers: list[Marker]


def draw_scheme(placement: Placement) -> SchemeMap | None:
    """Return None for a model with no coordinates."""
    model = placement.model
    places = np.array(list(model.coordinates.values())).reshape(-1, 2) * [1, -1]
    if not len(places) or not np.ptp(places, axis=0).any():
        return None
    span = np.ptp(places, axis=0)
    scale = 1 / (span / (np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _BORDER)).max()
    places = (places - places.min(axis=0)) * scale + [(_WIDTH - span[0] * scale) / 2, _BORDER]
    points = {node: (x, y) for node, (x, y) in zip(model.coordinates, places.round(1), strict=True)}
    fall = _mean_pressure(model, placement.before) - _mean_pressure(model, placement.best)
    return SchemeMap(
        _WIDTH,
        round(span[1] * scale) + 2 * _BORDER,
        _pipes(model, points, fall),
        list(_markers(placement, points)),
    )


def _mean_pressure(model: SiteModel, trial: SchemeTrial) -> Floats:
    """Run the trial's schedule with only the valves that it had."""
    site, schedule = model.site, trial.schedule
    assert schedule
    had: dict[str, tuple[object, ...]] = {}
    for valve in actuators(site):
        entries = getattr(site, valve.kind.name)
        scheduled = valve.kind.scheduled(schedule)
        had[valve.kind.name] = tuple(
            e for e in entries if getattr(e, valve.kind.id_key) in scheduled
        )
    model = load_model(site.model_copy(update=had), model.inp)
    pressure: Floats = simulate(model, Conditions(schedule.start), schedule).pressure_m.mean(axis=0)
    return pressure


def _pipes(model: SiteModel, points: dict[str, Point], fall: Floats) -> list[tuple[float, str]]:
    band = next((m for m in _BANDS_M if m * (_SHADES - 1) >= fall.max()), _BANDS_M[-1])
    edges = [0, _LEAST_FALL_M, *(band * k for k in range(1, _SHADES - 1))]
    paths = ["" for _ in edges]
    for ends in model.link_ends:
        if all(node in points for node in ends):
            falls = [fall[model.junction_index[n]] for n in ends if n in model.junction_index]
            shade = int(np.searchsorted(edges[1:], min(falls, default=0), side="right"))
            paths[shade] += "M{:g} {:g}L{:g} {:g}".format(*points[ends[0]], *points[ends[1]])
    return list(zip(edges, paths, strict=True))


def _markers(placement: Placement, points: dict[str, Point]) -> Iterator[Marker]:
    model = placement.model
    for node in (*model.sources, *model.tanks):
        if node in points:
            yield Marker("source", points[node], node)
    for logger in model.site.logger:
        if logger.junction in points:
            number = placement.loggers.index(logger) + 1 if logger in placement.loggers else None
            yield Marker("logger", points[logger.junction], f"Logger {logger.junction}", number)
    numbers = {valve.label: k for k, valve in enumerate(placement.valves, 1)}
    for valve in actuators(model.site):
        if at := points.get(valve.travel.junction):
            degrees = 0.0
            if valve.kind.id_key == "link":
                ends = model.link_ends[model.network.link_index[valve.id]]
                x, y = points.get(ends[ends[0] == valve.travel.junction], at)
                degrees = round(math.degrees(math.atan2(at[1] - y, at[0] - x)))
            yield Marker(valve.kind.quantity, at, valve.label, numbers.get(valve.label), degrees)
