"""What goes wrong in the plant, and when."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase

import numpy as np

from mpcd.arrays import Bools
from mpcd.errors import InputError, suggestion
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.network.hydraulics.graph import supplied_nodes
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.records.equipment import PUMP, VALVE
from mpcd.site.simulation import Trouble, TroubleKind

NEVER = datetime.max.replace(tzinfo=UTC)


@dataclass(frozen=True)
class _Episode:
    trouble: Trouble
    begins: datetime
    ends: datetime


class Troubles:
    """`active` and `next_change` hold for the time that was last given to `reach`."""

    def __init__(self, model: SiteModel, start: datetime) -> None:
        self._model = model
        self._start = start
        self._episodes: list[_Episode] = []
        self.active: tuple[Trouble, ...] = ()
        self.next_change = NEVER

    def add_from_the_site_file(self) -> None:
        settings = self._model.site.simulation
        if burst := settings.burst:
            timing = burst.model_dump(include={"after_hours", "hours"})
            trouble = Trouble(kind="burst", element=burst.junction, size=burst.flow_l_s, **timing)
            self.add(trouble, self._start, "simulation.burst")
        for k, trouble in enumerate(settings.trouble):
            self.add(trouble, self._start, f"simulation.trouble.{k}")

    def add(self, trouble: Trouble, since: datetime, key: str = "simulation.trouble") -> None:
        what, known = _elements(self._model, trouble.kind)
        if not any(_names(trouble, name) for name in known):
            remedy = suggestion(trouble.element, known, f"There are: {_some(known)}.")
            place = f"{self._model.site.path}: {key}"
            raise InputError(f"{place}: no {what} is called '{trouble.element}'. {remedy}")
        begins = _after(since, trouble.after_hours)
        self._episodes.append(_Episode(trouble, begins, _after(begins, trouble.hours)))

    def remove(self, kind: TroubleKind | None, element: str | None) -> None:
        self._episodes = [
            episode
            for episode in self._episodes
            if kind not in (None, episode.trouble.kind)
            or element not in (None, episode.trouble.element)
        ]

    def reach(self, now: datetime) -> None:
        self.active = tuple(e.trouble for e in self._episodes if e.begins <= now < e.ends)
        edges = (edge for e in self._episodes for edge in (e.begins, e.ends) if edge > now)
        self.next_change = min(edges, default=NEVER)

    def sizes(self, kind: TroubleKind) -> dict[str, float]:
        """Return the active troubles of a kind, by element. Those at one element add up."""
        found: dict[str, float] = {}
        for trouble in self.active:
            if trouble.kind == kind:
                found[trouble.element] = found.get(trouble.element, 0.0) + (trouble.size or 0.0)
        return found

    def covers(self, kind: TroubleKind, name: str) -> bool:
        return any(trouble.kind == kind and _names(trouble, name) for trouble in self.active)


def cut_off(model: SiteModel, shut: Collection[str]) -> Bools:
    """Mark the junctions that have no supply while these links are shut."""
    network = model.network
    is_shut = np.isin(network.link_ids, list(shut))
    initial = replace(network.initial, closed=network.initial.closed | is_shut)
    supplied = supplied_nodes(
        replace(network, initial=initial, switched=network.switched & ~is_shut)
    )
    return ~supplied[model.supplied]


def _after(time: datetime, hours: float | None) -> datetime:
    try:
        return NEVER if hours is None else time + timedelta(seconds=round(3600 * hours))
    except OverflowError:
        return NEVER


def _names(trouble: Trouble, name: str) -> bool:
    takes_wildcards = trouble.kind.startswith("tag_")
    return name == trouble.element or (takes_wildcards and fnmatchcase(name, trouble.element))


def _elements(model: SiteModel, kind: TroubleKind) -> tuple[str, list[str]]:
    """Return what a trouble of this kind strikes, in words and by name."""
    site, network = model.site, model.network
    match kind:
        case "burst":
            return "junction", list(model.junctions)
        case "closed_link":  # EPANET cannot shut a check valve, and a control would open a pipe.
            plain = (network.link_kind == LinkKind.PIPE) & ~network.switched
            pipes = np.flatnonzero(plain & ~network.initial.closed)
            names = [*(model.links[k] for k in pipes), *(valve.link for valve in site.valve)]
            return "open pipe without a check valve or a control, or [[valve]],", names
        case "pump_trip":
            pumps = (one for one in model.equipment if one.equipment.kind is PUMP)
            return "[[pump]] or metered pump", [one.link for one in pumps]
        case "valve_moved":
            valves = (one for one in model.equipment if one.equipment.kind is VALVE)
            free = [one.link for one in valves if one.has_setting and not one.controls]
            return "[[valve]] with a setting and no control", free
        case "valve_droop":
            return "PCV", [valve.link for valve in site.pcv]
        case "valve_stuck":
            return "valve of the site", [valve.id for valve in actuators(site)]
        case "logger_offset":
            return "logger", [logger.junction for logger in site.logger]
        case "meter_scale":
            return "meter", [meter.link for meter in site.meter]
        case "tag_bad":
            return "tag", [tag.name for tag in tags.all_tags(site) if tag.access == "read"]
        case _:
            measured = (tag for tag in tags.input_tags(site) if tag.quantity != "flag")
            return "measured tag", [tag.name for tag in measured]


def _some(names: list[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (" and more" if len(names) > most else "") or "none"
