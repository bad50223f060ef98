"""The shapes of a search area's map: its pipes, among those around them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mpcd.reports.operation.search_area import Point, SearchArea

WIDTH, HEIGHT = 480, 400
_SURROUNDINGS = 1.5
"""The view's size over the area's."""
_LEAST_VIEW = 0.2
"""Of the network's size, so that a small area still has streets around it."""
_FIRST_SHARE = 0.5
"""The pipes that hold this much of the probability are searched first."""


@dataclass(frozen=True)
class AreaMap:
    paths: dict[str, str]
    """By CSS class, in the order of drawing: `other`, `area` and `first`."""
    markers: list[tuple[str, str, Point]]
    """Each one's class, label and place."""


def draw_area(area: SearchArea) -> AreaMap | None:
    """Return None if the model has no coordinates for the area."""
    model = area.model
    ends = dict(zip(model.links, model.link_ends, strict=True))
    nodes = [node for pipe in area.pipes for node in ends[pipe.id] if node in model.coordinates]
    everywhere = np.array(list(model.coordinates.values())).reshape(-1, 2)
    if not nodes or not np.ptp(everywhere, axis=0).any():
        return None
    inside, whole = (
        np.array([model.coordinates[node] for node in nodes]),
        np.ptp(everywhere, axis=0),
    )
    span = np.clip(_SURROUNDINGS * np.ptp(inside, axis=0), _LEAST_VIEW * whole, 1.15 * whole)
    scale = 1 / (span / (WIDTH, HEIGHT)).max()
    middle = (inside.min(axis=0) + inside.max(axis=0)) / 2
    places = (everywhere - middle) * scale * (1, -1) + (WIDTH / 2, HEIGHT / 2)
    points = {node: (x, y) for node, (x, y) in zip(model.coordinates, places.round(1), strict=True)}

    def is_in_view(node: str) -> bool:
        return node in points and 0 <= points[node][0] <= WIDTH and 0 <= points[node][1] <= HEIGHT

    def path(links: Iterable[str]) -> str:
        drawn = (ends[link] for link in links if all(node in points for node in ends[link]))
        return "".join(
            "M{:g} {:g}L{:g} {:g}".format(*points[first], *points[last])
            for first, last in drawn
            if is_in_view(first) or is_in_view(last)
        )

    ids = [pipe.id for pipe in area.pipes]
    first = int(np.searchsorted(np.cumsum([pipe.probability for pipe in area.pipes]), _FIRST_SHARE))
    marked = [
        *(("logger", logger.junction, logger.junction) for logger in model.site.logger),
        *(("valve", f"PCV {valve.link}", valve.outlet) for valve in model.site.pcv),
        ("likeliest", area.burst.element, area.burst.element),
    ]
    return AreaMap(
        {"other": path(model.links), "area": path(ids), "first": path(ids[: first + 1])},
        [(role, label, points[node]) for role, label, node in marked if is_in_view(node)],
    )
