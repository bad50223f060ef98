"""Where to send a crew: the pipes that most likely hold a burst, and the evidence for it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcd.feedback.events.burst_area import burst_area
from mpcd.model.site_model import SiteModel
from mpcd.network.epanet.toolkit import open_project
from mpcd.records import alarms
from mpcd.records.field import Suspect
from mpcd.reports.operation.alarms import ListedAlarm
from mpcd.reports.status import FINISHED, Status
from mpcd.runlog.reader import Filter, LogReader

Point = tuple[float, float]

SHARE = 0.9
_MOST_RUNS = 6
"""How many of an alarm's last runs may lack its burst, as when they failed."""


@dataclass(frozen=True)
class AreaPipe:
    id: str
    probability: float
    length_m: float
    diameter_mm: float


@dataclass(frozen=True, eq=False)
class SearchArea:
    model: SiteModel
    burst: Suspect
    pipes: tuple[AreaPipe, ...]
    """The likeliest for their length first, which is the order in which to search them."""
    zone_length_m: float

    @property
    def length_m(self) -> float:
        return sum(pipe.length_m for pipe in self.pipes)

    @property
    def probability(self) -> float:
        return sum(pipe.probability for pipe in self.pipes)


def find_search_area(
    reader: LogReader, status: Status, alarm: ListedAlarm, model_of: Callable[[str], SiteModel]
) -> SearchArea | None:
    """Go by the latest readings while the alarm is open, and by its last run once it is not."""
    if alarm.code != alarms.UNEXPLAINED_FLOW:
        return None
    latest = None if alarm.cleared else _burst_in(status.suspects, alarm)
    wanted = Filter(alarm.site, until=alarm.cleared, outcomes=FINISHED)
    for entry in reader.entries(wanted, _MOST_RUNS):
        for run in reader.runs([entry]):
            logged = run.learned.suspects if run.learned and run.started >= alarm.raised else ()
            if run.conditions and (burst := latest or _burst_in(logged, alarm)):
                model = model_of(run.fingerprint)
                if burst.zone in model.zones:  # A reload may have renamed it.
                    return _area(model, burst, burst_area(model, run.conditions, burst, SHARE))
    return None


def area_geojson(area: SearchArea, alarm: ListedAlarm, crs: str) -> dict[str, Any]:
    """Keep the model's own coordinates. A pipe that has none has no geometry."""
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": line} if line else None,
            "properties": {"rank": rank, **vars(pipe), "alarm": alarm.id, "site": alarm.site},
        }
        for rank, (pipe, line) in enumerate(zip(area.pipes, _courses(area), strict=True), 1)
    ]
    document: dict[str, Any] = {"type": "FeatureCollection", "name": alarm.headline}
    # GeoJSON is in WGS 84 unless it says otherwise, which it did in its form of 2008.
    if (code := crs.partition(":")[2]) not in ("", "4326"):
        document["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
    return document | {"features": features}


def _burst_in(suspects: Iterable[Suspect], alarm: ListedAlarm) -> Suspect | None:
    bursts = [suspect for suspect in suspects if suspect.kind == "burst"]
    # An alarm goes on if its burst is moved to another zone, but keeps its worst moment's.
    fitting = [one for one in bursts if one.zone == alarm.place] or [
        b for b in bursts if b.confirmed
    ]
    return next(iter(fitting), None)


def _area(model: SiteModel, burst: Suspect, chances: dict[str, float]) -> SearchArea:
    network = model.network
    links = [network.link_index[pipe] for pipe in chances]
    lengths_m, diameters_mm = (
        network.length[links].round(1),
        (1000 * network.diameter[links]).round(),
    )
    pipes = map(AreaPipe, chances, chances.values(), lengths_m.tolist(), diameters_mm.tolist())
    members = model.supplied[model.zones[burst.zone or ""]]
    in_zone = np.isin(network.link_ends, members).any(axis=1) & network.is_pipe
    ranked = sorted(pipes, key=lambda pipe: -pipe.probability / max(pipe.length_m, 0.1))
    return SearchArea(model, burst, tuple(ranked), float(network.length[in_zone].sum()))


def _courses(area: SearchArea) -> list[list[Point]]:
    """Give each pipe's ends, with its bends between them."""
    model, courses = area.model, []
    with open_project(model.inp) as project:
        for pipe in area.pipes:
            first, last = map(
                model.coordinates.get, model.link_ends[model.network.link_index[pipe.id]]
            )
            link = project.integer("getlinkindex", pipe.id)
            numbers = range(1, project.integer("getvertexcount", link) + 1)
            bends = [(x, y) for x, y in (project.get("getvertex", "dd", link, n) for n in numbers)]
            courses.append([first, *bends, last] if first and last else [])
    return courses
