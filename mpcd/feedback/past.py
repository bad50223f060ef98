"""The last 24 hours, as steps that can be simulated again."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index
from mpcd.network.demands import DAY_S
from mpcd.records.actuators import (
    actuators,
    build_schedule,
)
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.schedule import Schedule, Series


@dataclass(frozen=True, eq=False)
class PastHorizon:
    """Observations as one horizon. A step with none repeats the one before."""

    conditions: Conditions
    schedule: Schedule
    steps: Ints
    """Each observation's."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """The highest and lowest past pressure within 24 hours of each step; infinite if none."""

    highest: Floats
    lowest: Floats

    def bounds(self, max_range: float) -> tuple[Floats, Floats]:
        """Return the floor and the ceiling. A range that is already too wide may not widen."""
        known = np.isfinite(self.highest)
        floor = np.minimum(self.highest - max_range, self.lowest)
        ceiling = np.maximum(self.lowest + max_range, self.highest)
        return np.where(known, floor, -np.inf), np.where(known, ceiling, np.inf)


def usable(model: SiteModel, past: Sequence[Observation]) -> list[Observation]:
    """Keep the observations that fit this model, which may have changed since they were made."""
    site = model.site
    return [
        seen
        for seen in past
        if seen.setpoint_m.keys() == {valve.link for valve in site.pcv}
        and seen.zone_demand_l_s.keys() == model.zones.keys()
        and seen.source_head_m.keys() == {source.node for source in site.source}
        and (seen.time - past[-1].time).total_seconds() % site.horizon.step_s == 0
    ]


def as_horizon(model: SiteModel, past: Sequence[Observation]) -> PastHorizon:
    site, first = model.site, past[0]
    steps = np.array([step_index(site, first.time, seen.time) for seen in past], dtype=np.intp)
    latest = np.searchsorted(steps, np.arange(steps[-1] + 1), side="right") - 1

    def series(
        part: Callable[[Observation], dict[str, float]], names: Iterable[str]
    ) -> dict[str, Series]:
        return {name: tuple(part(past[k]).get(name, 0.0) for k in latest) for name in names}

    conditions = Conditions(
        first.time,
        series(lambda seen: seen.zone_demand_l_s, first.zone_demand_l_s),
        series(lambda seen: seen.source_head_m, first.source_head_m),
        first.tank_level_m,
        first.link_open,
    )
    valves = {v: series(v.kind.observed, [v.id])[v.id] for v in actuators(site)}
    schedule = build_schedule(first.time, site.horizon.step_s, len(latest), valves)
    return PastHorizon(conditions, schedule, steps)


def envelope(model: SiteModel, conditions: Conditions, steps: int) -> Envelope | None:
    """Simulate the past, and return what it leaves to each of the next steps."""
    site = model.site
    past = [
        seen
        for seen in usable(model, conditions.past)
        if 0 < (conditions.start - seen.time).total_seconds() < DAY_S
        and (seen.remote or site.control.takeover == "gradual")
    ]
    if not past or site.limits.max_range_m is None:
        return None
    replay = as_horizon(model, past)
    pressure = simulate(model, replay.conditions, replay.schedule).pressure_m[replay.steps]
    nothing = np.full((1, pressure.shape[1]), np.inf)
    highest = np.vstack([np.maximum.accumulate(pressure[::-1])[::-1], -nothing])
    lowest = np.vstack([np.minimum.accumulate(pressure[::-1])[::-1], nothing])
    since_start = [(seen.time - conditions.start).total_seconds() for seen in past]
    oldest = np.searchsorted(since_start, np.arange(steps) * site.horizon.step_s - DAY_S, "right")
    return Envelope(highest[oldest], lowest[oldest])
