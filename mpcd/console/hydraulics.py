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
    from mpcd.model.site_model import SiteModel

Array = NDArray[np.floating[Any]]

_DAY_S = 86400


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


class PictureCache:
    """Keeps the last few models and pictures."""

    def __init__(self, reader: LogReader) -> None:
        self._reader = reader
        self._model = lru_cache(4)(lambda fingerprint: model_of(reader.snapshot(fingerprint)))
        self._picture = lru_cache(8)(self._simulate)
        # One at a time: requests for the same run then share the work.
        self._turn = threading.Lock()

    def picture(self, run_id: str) -> Picture:
        with self._turn:
            return self._picture(run_id)

    def _simulate(self, run_id: str) -> Picture:
        from mpcd.model.performance import azp_m
        from mpcd.planning.baseline import build_baseline

        run = self._reader.run(run_id)
        schedule = schedule_of(run)
        if schedule is None or run.conditions is None:
            raise NotFound(f"run {run.id} made no schedule, so it has no pressures to show.")
        model = self._model(run.fingerprint)
        baseline = build_baseline(model, run.conditions, schedule.steps)
        result = baseline.simulate(schedule)
        pressure_m, lowest, highest = result.pressure_m, result.lowest_m, result.highest_m
        day = max(1, _DAY_S // schedule.step_s)
        days = [slice(first, first + day) for first in range(max(1, len(lowest) - day + 1))]
        range_m = np.max([highest[one].max(axis=0) - lowest[one].min(axis=0) for one in days], 0)
        if past := baseline.past:
            since = np.maximum(past.highest - lowest, highest - past.lowest)
            range_m = np.maximum(range_m, since.max(axis=0))
        return Picture(
            run,
            model,
            schedule,
            pressure_m,
            result.speed_m_s,
            range_m,
            azp_m(model, pressure_m),
            lowest,
            highest,
            result.fastest_m_s,
        )
