"""Pressures and velocities under a run's schedule. The log has none, so they are worked out."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpcd.records.run import Run
from mpcd.records.schedule import Schedule
from mpcd.reports.explain import schedule_of
from mpcd.runlog.reader import LogReader, NotFound
from mpcd.runlog.snapshot import model_of

if TYPE_CHECKING:
    from mpcd.model.simulate import EpanetResults
    from mpcd.model.site_model import SiteModel
    from mpcd.planning.baseline import Baseline

Array = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Picture:
    """The network under one run's schedule. Arrays go by step, then junction or link."""

    run: Run
    model: SiteModel
    schedule: Schedule
    pressure_m: Array
    speed_m_s: Array
    range_m: Array
    """Each junction's widest range over any 24 hours, those before the schedule included."""
    azp_m: Array
    lowest_m: Array
    """With `highest_m` and `fastest_m_s`, over the whole of each step and not at its start."""
    highest_m: Array
    fastest_m_s: Array
    minimum_m: Array
    broken: dict[str, NDArray[np.bool_]]
    """By limit: where the plan's check finds it broken."""


class PictureCache:
    """Keeps the last few models and pictures."""

    def __init__(self, reader: LogReader) -> None:
        self._reader = reader
        self._model = lru_cache(4)(lambda fingerprint: model_of(reader.snapshot(fingerprint)))
        self._picture = lru_cache(8)(self._simulate)
        # One at a time: requests for the same run then share the work.
        self._turn = threading.Lock()

    def model(self, fingerprint: str) -> SiteModel:
        with self._turn:
            return self._model(fingerprint)

    def picture(self, run_id: str) -> Picture:
        with self._turn:
            return self._picture(run_id)

    def _simulate(self, run_id: str) -> Picture:
        from mpcd.planning.baseline import baseline_with_result

        run = self._reader.run(run_id)
        schedule = schedule_of(run)
        if schedule is None or run.conditions is None:
            raise NotFound(f"run {run.id} made no schedule, so it has no pressures to show.")
        model = self._model(run.fingerprint)
        return build_picture(run, schedule, *baseline_with_result(model, run.conditions, schedule))


def build_picture(
    run: Run, schedule: Schedule, baseline: Baseline, result: EpanetResults
) -> Picture:
    from mpcd.model.limits import is_broken
    from mpcd.model.performance import azp_m
    from mpcd.model.shut_links import cut_off
    from mpcd.planning.check import measure_limits

    model = baseline.model
    measured = measure_limits(baseline, result, cut_off(model, baseline.conditions, schedule.steps))
    reached = measured.reached
    range_m = reached.range_m.max(axis=0, initial=0)
    if past := baseline.past:
        since = np.maximum(past.highest - result.lowest_m, result.highest_m - past.lowest)
        range_m = np.maximum(range_m, since.max(axis=0))
    return Picture(
        run,
        model,
        schedule,
        result.pressure_m,
        result.speed_m_s,
        range_m,
        azp_m(model, result.pressure_m),
        reached.lowest_m,
        result.highest_m,
        reached.fastest_m_s,
        measured.limits.floor_m,
        {limit: is_broken(limit, excess) for limit, excess in measured.excesses.items()},
    )
