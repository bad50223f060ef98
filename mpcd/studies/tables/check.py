"""Judge tables at every event of every day, with the forecast demand and with more and less."""

import math
from dataclasses import dataclass
from datetime import timedelta
from functools import cache

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.limits import worst_breaches
from mpcd.network.demands import DAY_S
from mpcd.records.limits import LIMITS, MIN_PRESSURE, TANK_LEVEL
from mpcd.studies.tables.controllers import Modulation, TimeModulation, setpoint_bounds
from mpcd.studies.tables.day_runner import Case, DayRunner
from mpcd.studies.tables.response import (
    Requirements,
    allowed_speed_m_s,
    attainable_m,
    tank_floor_m,
)

DEMANDS = (0.8, 1.0, 1.2)
"""Multiples of the forecast. Nothing corrects a table when demand differs."""
_MOST_DAYS = 7


@dataclass(frozen=True)
class TableBreach:
    limit: str
    element: str
    amount: float
    day: int
    clock: str | None


@dataclass(frozen=True)
class DemandCheck:
    """How tables do at one demand, over all days."""

    demand: float
    least_margin_m: float
    """Over the minimum pressure."""
    widest_range_m: float
    fastest_m_s: float
    hunts: bool
    breaches: tuple[TableBreach, ...]
    """The worst of each limit. Only the minimum pressure is asked for at every demand."""

    @property
    def shortfall(self) -> TableBreach | None:
        return next((one for one in self.breaches if one.limit == MIN_PRESSURE.key), None)

    @property
    def is_short_anyway(self) -> bool:
        """Whether those under the minimum are so only where no control leaves them as low."""
        return self.least_margin_m < -MIN_PRESSURE.tolerance and not self.shortfall


class Judge:
    def __init__(self, runner: DayRunner) -> None:
        self._runner, self._model = runner, runner.model
        self._requirements = cache(self._find_requirements)
        patterns = runner.model.patterns
        cycles_s = (len(one) * patterns.step_s for one in patterns.factors if np.ptp(one) > 0)
        self.days = range(min(math.lcm(DAY_S, *cycles_s) // DAY_S, _MOST_DAYS))
        """Those after which the model's patterns repeat."""

    def requirements(self, case: Case, modulation: Modulation) -> Requirements:
        return self._requirements(case, isinstance(modulation, TimeModulation))

    def check(self, modulation: Modulation, table: Floats) -> tuple[DemandCheck, ...]:
        return tuple(self._check(modulation, table, demand) for demand in DEMANDS)

    def _check(self, modulation: Modulation, table: Floats, demand: float) -> DemandCheck:
        model, worst = self._model, dict[str, TableBreach]()
        customers = model.min_pressure_m > 0
        margins, ranges, speeds, hunts = [], [], [], False
        for day in self.days:
            case = Case(day, demand)
            run = self._runner.run(case, modulation, table)
            spare_m = (run.lowest_m - model.min_pressure_m)[:, customers]
            margins.append(float(spare_m.min(initial=run.lowest_m.max())))
            ranges.append(float((run.highest_m.max(axis=0) - run.lowest_m.min(axis=0)).max()))
            speeds.append(float((run.speed_m_s * model.network.is_pipe).max()))
            hunts |= run.hunts
            excesses = self.requirements(case, modulation).excesses(run.reached)
            for limit, amount in worst_breaches(excesses).items():
                if limit not in worst or amount > worst[limit].amount:
                    worst[limit] = self._breach(limit, excesses[limit], day)
        return DemandCheck(
            demand, min(margins), max(ranges), max(speeds), hunts, (*worst.values(),)
        )

    def _breach(self, limit: str, excess: Floats, day: int) -> TableBreach:
        model = self._model
        spell, element = map(int, np.unravel_index(excess.argmax(), excess.shape))
        amount = round(float(excess.max()), 3)
        if limit == TANK_LEVEL.key:
            return TableBreach(limit, model.tanks[element % len(model.tanks)], amount, day, None)
        names = model.junctions if LIMITS[limit].element == "junction" else model.links
        time = self._runner.start_of(day) + timedelta(days=spell / len(excess))
        clock = f"{time.astimezone(model.site.horizon.tz):%H:%M}"
        return TableBreach(limit, names[element], amount, day, clock)

    def _find_requirements(self, case: Case, split: bool) -> Requirements:
        runner, model = self._runner, self._model
        own, _ = runner.run_setpoints(case, None, split=split)
        floor_m = model.min_pressure_m
        if (own.lowest_m < floor_m).any():
            highest = np.tile(setpoint_bounds(model).highest_m.T, (len(runner.minutes), 1))
            wide_open, _ = runner.run_setpoints(case, highest, split=split)
            floor_m = attainable_m(model, own.lowest_m, wide_open.lowest_m)
        if case.demand != 1:
            return Requirements(floor_m)
        return Requirements(
            floor_m,
            model.site.limits.max_range_m or np.inf,
            allowed_speed_m_s(model, own.speed_m_s.max(axis=0)),
            tank_floor_m(model, own.tank_level_m),
        )
