"""The best fixed setpoints: the least AZP within the site's limits, chosen with hindsight.

The search runs on a sample of the period's moments. Each answer is then run through every event,
and the sample's limits are corrected by what it missed, until the two agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.limits import worst_breaches
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import cleaning_steps, step_start
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE, TANK_LEVEL
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.studies.backtest.scores import Tally
from mpcd.studies.backtest.strategies import Period, held_at
from mpcd.studies.tables.controllers import setpoint_bounds
from mpcd.studies.tables.response import (
    Recorder,
    Requirements,
    Response,
    allowed_speed_m_s,
    attainable_m,
    tank_floor_m,
)
from mpcd.studies.tables.tuning import LENIENT, Tuned, judge_table, tune

_SAMPLED_DEMANDS = 6  # for the mean AZP, besides the lowest demand and the highest of each zone
_SAMPLED_HOURS = 72  # where tanks or controls tie the hours together, so that none can be skipped
_HOUR_S = 3600
_SETTLED_M = 0.01
_MOST_CORRECTIONS = 4
_MOST_STEPS = 25
_FIRST_RADIUS_M = 8.0
_MOST_SHUT_STARTS = 6


@dataclass(frozen=True)
class FixedChoice:
    setpoint_m: dict[str, float]
    unmet: tuple[str, ...]
    """The limits that the search could not keep with fixed setpoints, and so set aside."""
    least_azp_m: float
    """The mean AZP of the best setpoints that ignore the range and velocity limits."""


@dataclass(frozen=True, eq=False)
class _Candidate:
    tuned: Tuned
    """With the AZP and breaches of the whole period."""
    tally: Tally


def best_fixed(model: SiteModel, period: Period, no_control: Tally) -> tuple[Tally, FixedChoice]:
    """A limit that no fixed setpoints keep is set aside: chasing it would only raise their AZP."""
    if not model.site.pcv:
        return no_control, FixedChoice({}, (), no_control.score().mean_azp_m)
    search = _Search(model, period, no_control)
    best = least = search.best(ignoring=(MAX_RANGE.key, MAX_VELOCITY.key))
    for ignoring in ((), (MAX_RANGE.key,), (MAX_VELOCITY.key,)):
        if _unmet(least.tuned) <= {*ignoring, MIN_PRESSURE.key, TANK_LEVEL.key}:
            break
        found = search.best(ignoring)
        if _unmet(found.tuned) <= {*ignoring} | (
            _unmet(least.tuned) & {MIN_PRESSURE.key, TANK_LEVEL.key}
        ):
            best = found
            break
    setpoints = search.by_link(best.tuned.table.round(3))
    return best.tally, FixedChoice(setpoints, tuple(sorted(_unmet(best.tuned))), least.tuned.azp_m)


def _unmet(tuned: Tuned) -> set[str]:
    return set(worst_breaches(tuned.breaches))


class _Search:
    def __init__(self, model: SiteModel, period: Period, no_control: Tally) -> None:
        self._model, self._no_control = model, no_control
        self._period = replace(period, advance=lambda: None)
        self._network = SimulatedNetwork(model, period.start, fast=True)
        self._times, self._weights = _sample(self._network, period)
        self._freedom = setpoint_bounds(model)
        floor_m = model.min_pressure_m
        if (no_control.lowest_m < floor_m).any():
            wide_open = self._whole_period(self._freedom.highest_m)
            floor_m = attainable_m(model, no_control.lowest_m, wide_open.lowest_m)
        self._limits = Requirements(
            floor_m,
            model.site.limits.max_range_m or np.inf,
            allowed_speed_m_s(model, no_control.speed_m_s),
            tank_floor_m(model, no_control.tank_level_m),
        )
        self._own = self._run_sample(None)

    def by_link(self, table: Floats) -> dict[str, float]:
        links = (valve.link for valve in self._model.site.pcv)
        return dict(zip(links, table[:, 0].tolist(), strict=True))

    def best(self, ignoring: tuple[str, ...]) -> _Candidate:
        asked = self._correct_limits(self._own, self._no_control, ignoring)
        local = (self._tune(asked, start, _FIRST_RADIUS_M, LENIENT) for start in self._starts())
        nearest = min(local, key=lambda one: one.merit(LENIENT))
        tuned, candidates = self._tune(asked, nearest.table, _FIRST_RADIUS_M / 4), []
        for _ in range(_MOST_CORRECTIONS):
            tally = self._whole_period(tuned.table)
            whole = judge_table(
                tuned.table, tuned.runs, [self._correct_limits(tuned.runs[0], tally, ())]
            )
            candidates.append(_Candidate(replace(whole, azp_m=tally.score().mean_azp_m), tally))
            asked = self._correct_limits(tuned.runs[0], tally, ignoring)
            last, tuned = tuned.table, self._tune(asked, tuned.table, _FIRST_RADIUS_M / 4)
            if np.abs(tuned.table - last).max() < _SETTLED_M:
                break

        def rank(candidate: _Candidate) -> float:
            breaches = candidate.tuned.breaches
            counted = {limit: breaches[limit] for limit in _unmet(candidate.tuned) - {*ignoring}}
            return replace(candidate.tuned, breaches=counted).merit()

        return min(candidates, key=rank)

    def _tune(
        self, asked: Requirements, start: Floats, radius_m: float, strictness: float = 1
    ) -> Tuned:
        def respond(table: Floats) -> list[Response]:
            return [self._run_sample(table)]

        return tune(
            respond,
            [asked],
            self._freedom,
            start,
            radius_m=radius_m,
            most_steps=_MOST_STEPS,
            strictness=strictness,
        )

    def _starts(self) -> Iterator[Floats]:
        """Give today's outlet pressures, then each valve shut, where no derivative leads."""
        outlets = [self._model.junction_index[valve.outlet] for valve in self._model.site.pcv]
        today = self._own.lowest_m[:, outlets]
        yield today.min(axis=0)[:, None]
        if len(outlets) > 1:
            yield today.max(axis=0)[:, None]
            for valve in np.eye(len(outlets), dtype=bool)[:_MOST_SHUT_STARTS]:
                yield np.where(valve, 0, today.min(axis=0))[:, None]

    def _correct_limits(
        self, sample: Response, whole: Tally, ignoring: tuple[str, ...]
    ) -> Requirements:
        """Return limits that the sample breaks by just as much as the whole period does."""
        limits, lowest = self._limits, sample.lowest_m.min(axis=0)
        range_m = limits.max_range_m + sample.highest_m.max(axis=0) - lowest - whole.range_m
        speed = limits.max_speed_m_s + sample.speed_m_s.max(axis=0) - whole.speed_m_s
        return Requirements(
            limits.floor_m + lowest - whole.lowest_m,
            np.inf if MAX_RANGE.key in ignoring else range_m,
            np.inf if MAX_VELOCITY.key in ignoring else speed,
            limits.tank_floor_m + sample.tank_level_m - whole.tank_level_m,
            self._weights,
        )

    def _whole_period(self, table: Floats) -> Tally:
        return held_at(self._model, self._period, self.by_link(table), self._no_control)

    def _run_sample(self, table: Floats | None) -> Response:
        network, recorder = self._network, Recorder(self._network)
        network.restart(self._period.start)
        network.apply({} if table is None else self.by_link(table), {})
        for time in self._times:
            network.jump(time)
            recorder.hold(_HOUR_S)
        return recorder.response([np.ones((len(self._model.site.pcv), 1))] * len(self._times))


def _sample(network: SimulatedNetwork, period: Period) -> tuple[list[datetime], Floats]:
    """Return the moments to search on, and what each counts in the mean AZP."""
    site = network.model.site
    length = timedelta(seconds=period.steps * site.horizon.step_s)
    spacing = timedelta(hours=1) if network.model.has_tanks_or_controls else network.slot
    times = [period.start + k * spacing for k in range(max(length // spacing, 1))]
    is_ordinary = _ordinary(network.model)
    if network.model.has_tanks_or_controls:
        times = times[:_SAMPLED_HOURS]
        weights = np.array([is_ordinary(time) for time in times]) + np.finfo(float).eps
        return times, weights / weights.sum()
    demands = np.array([network.zone_demand_l_s(time) for time in times])
    total = demands.sum(axis=1)
    ordinary = [k for k in np.argsort(total) if is_ordinary(times[k])] or list(np.argsort(total))
    typical = [
        ordinary[int(share * len(ordinary))]
        for share in (np.arange(_SAMPLED_DEMANDS) + 0.5) / _SAMPLED_DEMANDS
    ]
    extreme = {total.argmin(), total.argmax(), *demands.argmax(axis=0)}
    weights = np.array([1 / len(typical)] * len(typical) + [0] * len(extreme))
    return [times[k] for k in (*typical, *sorted(extreme))], weights


def _ordinary(model: SiteModel) -> Callable[[datetime], bool]:
    return lambda time: not cleaning_steps(model.site, step_start(model.site, time), 1)[0]
