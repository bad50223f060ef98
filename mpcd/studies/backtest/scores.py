"""How a strategy did, from the plant's true state at every event."""

from collections import deque
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.model.limits import Reached, site_limits, site_minimums_m, tank_floors_m, worst_breaches
from mpcd.model.performance import azp_m, scc_percent, threshold_m_s
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import cleaning_steps, step_index, step_start
from mpcd.network.demands import DAY_S
from mpcd.records.schedule import Series
from mpcd.simulation.simulation import TrueState

UNDER_BY_M = 0.1
"""Time under the minimum is counted from this far under it, which is about a logger's accuracy."""


@dataclass(frozen=True)
class Score:
    """Over the whole period, the first day included."""

    lost_m3_day: float
    """Leakage and flushing together."""
    leakage_m3_day: float
    flushed_m3_day: float
    mean_azp_m: float
    """Outside the cleaning windows."""
    cleaned_percent: float
    """The share of pipe length that passes the threshold at least once in a day."""
    widest_range_m: float
    """At any junction, over any 24 hours."""
    fastest_m_s: float
    steps_under_percent: float
    """The share of the time in which a customer is short."""
    worse_percent: float
    """The same, for a customer who is also lower than no control takes them in that step."""
    worst_shortfall_m: float
    first_day_under_percent: float
    first_day_shortfall_m: float
    tank_fall_m: float
    """The most by which a tank ends lower than it began."""
    valve_travel_m_day: float
    """The mean of the PCVs'."""
    breaches: dict[str, float] = field(default_factory=dict)
    """The worst breach of each limit that was broken, judged as a plan's are."""


@dataclass(frozen=True)
class Traces:
    """One value for each step."""

    azp_m: Series
    """The step's mean."""
    least_margin_m: Series
    widest_range_m: Series
    """Over the 24 hours that end with the step."""


@dataclass
class _Step:
    is_cleaning: bool
    seconds: int = 0
    azp_m_s: float = 0.0
    scc_percent_s: float = 0.0
    under_s: int = 0
    worse_s: int = 0
    margin_m: float = np.inf
    range_m: float = 0.0
    short: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """The junctions that fell under their minimum."""
    short_m: Floats = field(default_factory=lambda: np.zeros(0))
    """How low each of them fell."""


class Tally:
    """Takes each state as it ends, and keeps only a day of pressures, however long the run.

    `no_control` is the finished tally of the same period with no control.
    """

    def __init__(self, model: SiteModel, no_control: "Tally | None" = None) -> None:
        self._model, self._no_control = model, no_control
        self._day = max(DAY_S // model.site.horizon.step_s, 1)
        customers = model.min_pressure_m > 0
        self._customers = customers if customers.any() else np.isfinite(model.min_pressure_m)
        self._steps: list[_Step] = []
        self._lows: deque[Floats] = deque(maxlen=self._day)
        self._highs: deque[Floats] = deque(maxlen=self._day)
        self._fastest_today = np.zeros(len(model.links))
        self._cleaned_percent: list[float] = []
        self._leaked_l = self._flushed_l = self._travel_m = 0.0
        self._lowest_level_m = np.full(len(model.tanks), np.inf)
        self.lowest_m = np.full(len(model.junctions), np.inf)
        self.range_m = np.zeros(len(model.junctions))
        """Each junction's widest over 24 hours. Like `lowest_m`, it is whole after `finish`."""
        self.speed_m_s = np.zeros(len(model.links))
        self._least_margin_m = np.full(len(model.junctions), np.inf)

    @property
    def seconds(self) -> int:
        return sum(step.seconds for step in self._steps)

    @property
    def tank_level_m(self) -> Floats:
        """Each tank's level at the end, and then each one's lowest."""
        return np.append([*self._last.tank_level_m.values()], self._lowest_level_m)

    def add(self, state: TrueState) -> None:
        model, pressure = self._model, state.pressure_m
        if not self._steps:
            self._first = self._last = state
            self._start = step_start(model.site, state.time)
        if step_index(model.site, self._start, state.time) >= len(self._steps):
            self._begin_step(state.time)
        step, short_m = self._steps[-1], model.min_pressure_m - pressure
        step.seconds += state.seconds
        step.azp_m_s += state.seconds * float(azp_m(model, pressure))
        if step.is_cleaning:
            step.scc_percent_s += state.seconds * float(scc_percent(model, state.speed_m_s))
        margin_m = -float(short_m[self._customers].max(initial=-pressure.max()))
        step.margin_m = min(step.margin_m, margin_m)
        if margin_m < -UNDER_BY_M:
            step.under_s += state.seconds
            step.worse_s += state.seconds * self._is_worse(pressure)
        np.minimum(self._lows[-1], pressure, out=self._lows[-1])
        np.maximum(self._highs[-1], pressure, out=self._highs[-1])
        np.maximum(self._fastest_today, state.speed_m_s, out=self._fastest_today)
        self._lowest_level_m = np.minimum(self._lowest_level_m, [*state.tank_level_m.values()])
        self._leaked_l += state.seconds * state.leakage_l_s
        self._flushed_l += state.seconds * state.flushed_l_s
        for link in {*self._last.remote, *state.remote}:
            self._travel_m += abs(state.setpoint_m[link] - self._last.setpoint_m[link])
        self._last = state

    def finish(self) -> "Tally":
        self._end_step()
        self._end_day()
        return self

    def mean_scc_percent(self) -> float | None:
        """Return the self-cleaning capacity within the cleaning windows, if there was one."""
        seconds = sum(step.seconds for step in self._steps if step.is_cleaning)
        return sum(step.scc_percent_s for step in self._steps) / seconds if seconds else None

    def score(self) -> Score:
        steps, first_day, days = self._steps, self._steps[: self._day], self.seconds / DAY_S
        ordinary = [step for step in steps if not step.is_cleaning] or steps
        leakage, flushed = self._leaked_l / 1000 / days, self._flushed_l / 1000 / days
        falls_m = (
            level - self._last.tank_level_m[t] for t, level in self._first.tank_level_m.items()
        )
        return Score(
            lost_m3_day=leakage + flushed,
            leakage_m3_day=leakage,
            flushed_m3_day=flushed,
            mean_azp_m=sum(step.azp_m_s for step in ordinary) / sum(s.seconds for s in ordinary),
            cleaned_percent=float(np.mean(self._cleaned_percent)),
            widest_range_m=float(self.range_m.max()),
            fastest_m_s=float((self.speed_m_s * self._model.network.is_pipe).max()),
            steps_under_percent=_under_percent(steps),
            worse_percent=100 * sum(step.worse_s for step in steps) / self.seconds,
            worst_shortfall_m=_shortfall_m(steps),
            first_day_under_percent=_under_percent(first_day),
            first_day_shortfall_m=_shortfall_m(first_day),
            tank_fall_m=max((0.0, *falls_m)),
            valve_travel_m_day=self._travel_m / max(len(self._model.site.pcv), 1) / days,
            breaches={limit: round(size, 3) for limit, size in self._breaches().items()},
        )

    def traces(self) -> Traces:
        rows = [(step.azp_m_s / step.seconds, step.margin_m, step.range_m) for step in self._steps]
        return Traces(*map(tuple, np.round(rows, 3).T.tolist()))

    def _is_worse(self, pressure_m: Floats) -> bool:
        if self._no_control is None:
            return False
        return bool((pressure_m < self._usual_floor_m() - UNDER_BY_M)[self._customers].any())

    def _usual_floor_m(self) -> Floats:
        """Return each junction's minimum, or its lowest in this step with no control if less."""
        floor_m = self._model.min_pressure_m.copy()
        twin = (self._no_control or self)._steps[len(self._steps) - 1]
        floor_m[twin.short] = twin.short_m
        return floor_m

    def _breaches(self) -> dict[str, float]:
        model, usual = self._model, (self._no_control or self).tank_level_m
        start_m = np.array([*self._first.tank_level_m.values()])
        # Minimums differ from step to step, so pressures are kept as margins over them.
        limits = site_limits(model, np.zeros(1), tank_floors_m(model, start_m, usual))
        margin_m = self._least_margin_m[None]
        reached = Reached(margin_m, self.speed_m_s[None], self.range_m[None], self.tank_level_m)
        return worst_breaches(limits.excesses(reached))

    def _begin_step(self, time: datetime) -> None:
        if self._steps:
            self._end_step()
            if len(self._steps) % self._day == 0:
                self._end_day()
        site = self._model.site
        self._steps.append(_Step(bool(cleaning_steps(site, step_start(site, time), 1)[0])))
        self._lows.append(np.full(len(self.lowest_m), np.inf))
        self._highs.append(np.full(len(self.lowest_m), -np.inf))

    def _end_step(self) -> None:
        step, low = self._steps[-1], self._lows[-1]
        ranges = np.max(self._highs, axis=0) - np.min(self._lows, axis=0)
        step.range_m = float(ranges.max())
        step.short = np.flatnonzero(low < self._model.min_pressure_m)
        step.short_m = low[step.short]
        margin_m = low - site_minimums_m(self._model, self._usual_floor_m())
        np.minimum(self._least_margin_m, margin_m, out=self._least_margin_m)
        np.maximum(self.range_m, ranges, out=self.range_m)
        np.minimum(self.lowest_m, low, out=self.lowest_m)

    def _end_day(self) -> None:
        model, fastest = self._model, self._fastest_today
        self._cleaned_percent.append(float((fastest > threshold_m_s(model)) @ model.scc_weights))
        np.maximum(self.speed_m_s, fastest, out=self.speed_m_s)
        fastest[:] = 0


def _under_percent(steps: list[_Step]) -> float:
    return 100 * sum(step.under_s for step in steps) / sum(step.seconds for step in steps)


def _shortfall_m(steps: list[_Step]) -> float:
    return max(0.0, *(-step.margin_m for step in steps))
