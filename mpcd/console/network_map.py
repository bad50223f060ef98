"""The numbers behind the map: the network once, then a step at a time, in the site's units."""

from typing import Any

import numpy as np

from mpcd.console.hydraulics import Picture
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE
from mpcd.reports.status import Status
from mpcd.reports.supply import suspect_text
from mpcd.reports.units import Units
from mpcd.runlog.reader import NotFound

_AT_JUNCTIONS = {"min_pressure_m": "minimum pressure", "max_range_m": "pressure range"}
_MOST_VIOLATIONS = 3


def network(picture: Picture, units: Units) -> dict[str, Any]:
    """Junctions come first among the nodes, so one index serves both."""
    model, site, schedule = picture.model, picture.model.site, picture.schedule
    nodes = [*model.junctions, *model.sources, *model.tanks]
    index = {node: number for number, node in enumerate(nodes)}
    per_m = units.pressure_unit.factor
    return {
        "units": {"pressure": units.pressure_unit.name, "flow": units.flow_unit.name},
        "nodes": nodes,
        "xy": [model.coordinates.get(node) for node in nodes],
        "links": model.links,
        "ends": [[index.get(node) for node in ends] for ends in model.link_ends],
        "sources": [index[node] for node in model.sources],
        "tanks": [index[node] for node in model.tanks],
        "pcvs": [{"id": pcv.link, "node": index.get(pcv.outlet)} for pcv in site.pcv],
        "afvs": [{"id": afv.node, "node": index.get(afv.node)} for afv in site.afv],
        "times": [schedule.time_of(step) for step in range(schedule.steps)],
        "range": (picture.range_m * per_m).round(2),
        "spans": {
            "pressure": np.nanpercentile(picture.pressure_m, [2, 98]) * per_m,
            "range": [picture.range_m.min() * per_m, picture.range_m.max() * per_m],
        },
        "cleaning_m_s": site.cleaning.threshold_m_s if site.cleaning else 0.2,
    }


def frame(picture: Picture, units: Units, step: int) -> dict[str, Any]:
    schedule, broken = picture.schedule, picture.broken
    if step >= schedule.steps:
        raise NotFound(f"the schedule has only {schedule.steps} steps.")
    pressure_m, speed_m_s = picture.pressure_m[step], picture.speed_m_s[step]
    per_m, per_l_s = units.pressure_unit.factor, units.flow_unit.factor
    return {
        "pressure": (pressure_m * per_m).round(2),
        "velocity": speed_m_s.round(3),
        "pcvs": {
            link: round(values[step] * per_m, 3) for link, values in schedule.pressure_m.items()
        },
        "afvs": {
            node: round(values[step] * per_l_s, 3) for node, values in schedule.flow_l_s.items()
        },
        "critical": _critical(picture, units, step),
        "breaches": {
            "pressure": np.flatnonzero(broken[MIN_PRESSURE.key][step]),
            "range": np.flatnonzero(broken[MAX_RANGE.key].any(axis=0)),
            "velocity": np.flatnonzero(broken[MAX_VELOCITY.key][step]),
        },
    }


def marks(status: Status) -> dict[str, Any]:
    """Give what the field shows now, to be drawn over the model."""
    loggers = status.supply.loggers if status.alive else ()
    return {
        "loggers": [
            {
                "id": one.junction,
                "text": status.units.pressure(one.pressure_m, 1),
                "state": one.state,
            }
            for one in loggers
        ],
        "suspects": [
            {
                "id": one.element,
                "among": "nodes" if one.kind in ("burst", "logger") else "links",
                "label": f"{one.kind.replace('_', ' ').capitalize()}?",
                "text": suspect_text(one, status.units),
            }
            for one in status.suspects
        ],
    }


def _critical(picture: Picture, units: Units, step: int) -> list[dict[str, Any]]:
    """List the junctions that hold a setpoint, break a limit or are nearest the minimum."""
    model, plan = picture.model, picture.run.plan
    index = {junction: number for number, junction in enumerate(model.junctions)}
    margin_m = picture.lowest_m[step] - picture.minimum_m[step]
    # Junctions without customers often sit near 0 m whatever the valves do.
    nearest = int(np.argmin(np.where(model.min_pressure_m > 0, margin_m, np.inf)))
    notes = {nearest: [f"Least margin over the minimum: {units.pressure(margin_m[nearest])}"]}
    for link, holds in plan.holds.items() if plan else ():
        for hold in holds[step : step + 1]:
            if hold.limit in _AT_JUNCTIONS and hold.element in index:
                text = f"Its {_AT_JUNCTIONS[hold.limit]} holds PCV {link}"
                notes.setdefault(index[hold.element], []).append(text)
    for violation in plan.violations[:_MOST_VIOLATIONS] if plan else ():
        if violation.limit in _AT_JUNCTIONS and violation.element in index:
            limit = _AT_JUNCTIONS[violation.limit]
            text = f"At worst, {units.pressure(violation.amount)} past its {limit} limit"
            notes.setdefault(index[violation.element], []).append(text)
    return [{"node": node, "notes": texts} for node, texts in notes.items()]
