"""What customers really draw, slot by slot, and the forecast of it."""

import math
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache, partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from mpcd.arrays import Bools, Floats, Ints
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import model_seconds, step_start
from mpcd.network.demands import DAY_S, Patterns
from mpcd.network.epanet.toolkit import Project
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Series
from mpcd.simulation.added_elements import FLAT, Draw, fit_draw, stop_demands
from mpcd.simulation.disturbances import demand_factors

_NEIGHBOURS = 2  # periods on each side of a day, so that its curve meets those of the others
_CACHED_DAYS = 9  # a horizon of a week, and a part of a day at each end


class TrueDemand:
    """Takes the model's demands over. Inflows stay on the model's patterns.

    Demands that share a pattern and a zone get one new pattern with one factor, so that a slot
    costs a call for each such group, however many junctions there are.
    """

    def __init__(self, model: SiteModel, project: Project, start: datetime) -> None:
        self._model, self._project = model, project
        self.slot_s = slot_seconds(model, start)
        self.scale: Floats | float = 1.0
        smooth = model.site.simulation.smooth_demand
        self._day = lru_cache(_CACHED_DAYS)(partial(_day, model.patterns, self.slot_s, smooth))

        demands, no_zone = model.demands, len(model.zones)
        place = np.full(model.network.junction_count, -1)
        place[model.supplied] = np.arange(len(model.supplied))
        zone_of = np.full(len(model.supplied), no_zone)
        for zone, members in enumerate(model.zones.values()):
            zone_of[members] = zone
        junction = place[demands.junction]
        ours = np.flatnonzero((demands.base > 0) & (junction >= 0))
        keys = np.column_stack((demands.pattern[ours], zone_of[junction[ours]]))
        groups, group_of = np.unique(keys, axis=0, return_inverse=True)
        self._pattern, self._zone = groups.T
        self._base_by_zone = np.zeros((len(model.patterns.factors), no_zone + 1))
        np.add.at(self._base_by_zone, tuple(keys.T), demands.base[ours])

        names = [f"plant~demand~{group}" for group in range(len(groups))]
        for name in names:
            project.call("addpattern", name)
        self._indexes = [project.integer("getpatternindex", name) for name in names]
        pattern_of = dict(zip(ours.tolist(), (names[k] for k in group_of.ravel()), strict=True))
        stop_demands(project)
        self._draws: list[tuple[int, Draw, float]] = []
        for k in np.flatnonzero(junction >= 0).tolist():
            own = project.name("getpatternid", demands.pattern[k]) if demands.pattern[k] else FLAT
            draw = fit_draw(project, model.junctions[junction[k]], pattern_of.get(k, own))
            self._draws.append((junction[k], draw, float(demands.base[k])))
        self.stop_at(np.zeros(len(model.junctions), dtype=bool))

    def set(self, time: datetime) -> None:
        """Draw the demands of the slot that begins at `time`."""
        errors = np.append(self._errors(time), np.mean(self.scale))
        factors = self._factors(time)[self._pattern] * errors[self._zone]
        for index, factor in zip(self._indexes, factors.tolist(), strict=True):
            self._project.call("setpatternvalue", index, 1, factor)

    def stop_at(self, dry: Bools) -> None:
        """Draw nothing at these junctions, or EPANET would force it through the shut pipes."""
        for junction, draw, base_l_s in self._draws:
            draw.set(0.0 if dry[junction] else base_l_s)

    def forecast(self, start: datetime) -> Conditions:
        """Return each zone's mean demand in each step, without the errors."""
        flows = np.array([self._zone_flows(time) for time in self._slots(start)])
        return self._conditions(start, self._by_step(flows))

    def truth(self, start: datetime) -> Conditions:
        """Return the same with the errors, and with how demand moves within the steps."""
        slots = self._slots(start)
        flows = self._by_step(np.array([self.drawn_l_s(time) for time in slots]))
        conditions = self._conditions(start, flows)
        if flows.shape[1] == 1:
            return conditions
        means = flows.mean(axis=1, keepdims=True)
        ratios = np.divide(flows, means, out=np.ones_like(flows), where=means > 0)
        return replace(conditions, zone_profile=self._by_zone(ratios.reshape(len(slots), -1)))

    def drawn_l_s(self, time: datetime) -> Floats:
        return self._zone_flows(time) * self._errors(time)

    def _errors(self, time: datetime) -> Floats:
        return self.scale * demand_factors(self._model.site, time)

    def _conditions(self, start: datetime, flows: Floats) -> Conditions:
        modelled = modelled_conditions(self._model, start)
        return replace(modelled, zone_demand_l_s=self._by_zone(flows.mean(axis=1)))

    def _slots(self, start: datetime) -> list[datetime]:
        horizon = self._model.site.horizon
        seconds = range(0, horizon.steps * horizon.step_s, self.slot_s)
        return [start + timedelta(seconds=offset) for offset in seconds]

    def _by_step(self, flows: Floats) -> Floats:
        """Reshape [slot, zone] to [step, slot, zone]."""
        return flows.reshape(self._model.site.horizon.steps, -1, flows.shape[1])

    def _by_zone(self, columns: Floats) -> dict[str, Series]:
        return dict(zip(self._model.zones, map(tuple, columns.T.tolist()), strict=True))

    def _zone_flows(self, time: datetime) -> Floats:
        flows: Floats = (self._factors(time) @ self._base_by_zone)[:-1]
        return flows

    def _factors(self, time: datetime) -> Floats:
        day, seconds = divmod(model_seconds(self._model, time), DAY_S)
        factors: Floats = self._day(day)[seconds // self.slot_s]
        return factors


def slot_seconds(model: SiteModel, start: datetime) -> int:
    """Return the time between solves. It divides both steps and the periods of patterns."""
    site, patterns, settings = model.site, model.patterns, model.site.simulation
    offset_s = model_seconds(model, step_start(site, start))
    lengths_s = [DAY_S, site.horizon.step_s, offset_s]
    if settings.solve_minutes or settings.smooth_demand or model.has_tanks_or_controls:
        lengths_s += [patterns.step_s, patterns.start_s]
    common = math.gcd(*(seconds // 60 for seconds in lengths_s))
    longest = min(settings.solve_minutes or common, common)
    return 60 * next(minutes for minutes in range(longest, 0, -1) if common % minutes == 0)


def _day(patterns: Patterns, slot_s: int, smooth: bool, day: int) -> Floats:
    """Return each pattern's mean factor in each slot of a model day, as [slot, pattern]."""
    edges = day * DAY_S + np.arange(0, DAY_S + 1, slot_s)
    if not smooth:
        return _by_the_calendar(patterns, edges[:-1])
    first, last = (edges[[0, -1]] + patterns.start_s) // patterns.step_s
    periods = np.arange(first - _NEIGHBOURS, last + _NEIGHBOURS + 2)
    bounds = periods * patterns.step_s - patterns.start_s
    means = _by_the_calendar(patterns, bounds[:-1])
    volumes = np.vstack((np.zeros(means.shape[1]), np.cumsum(means, axis=0) * patterns.step_s))
    # A curve through the volume drawn keeps each period's mean. A monotone one keeps its slope,
    # the demand, from going negative.
    factors: Floats = np.diff(PchipInterpolator(bounds, volumes)(edges), axis=0) / slot_s
    return factors


def _by_the_calendar(patterns: Patterns, model_s: Ints) -> Floats:
    """`Patterns.at` leaves the calendar for times that begin with zero, so begin with another."""
    return patterns.at(np.append(1, model_s))[1:]
