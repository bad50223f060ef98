"""When a plan may flush, and how much."""

from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.timeline import cleaning_steps, step_index, step_times
from mpcd.network.demands import DAY_S
from mpcd.records.conditions import Conditions
from mpcd.site.schema import Site

_FLUSHING_L_S = 0.1  # less may be a shut valve's meter
_ONE_FLUSH = timedelta(hours=12)  # windows that open within this of its start are part of it
_DUE_EARLY = timedelta(hours=6)  # so that a flush which began late in its window delays no other


def last_flush(conditions: Conditions) -> datetime | None:
    """Return when the latest flush began, by the conditions' memory and their last 24 hours."""
    began = conditions.last_flush
    for seen in conditions.past:
        flushed = seen.remote and sum(seen.flush_l_s.values()) > _FLUSHING_L_S
        if flushed and (began is None or seen.time - began >= _ONE_FLUSH):
            began = seen.time
    return began


def due_steps(site: Site, conditions: Conditions, steps: int) -> Bools:
    """Mark the cleaning steps in which a flush is due. One that is missed stays due."""
    due = cleaning_steps(site, conditions.start, steps)
    if not site.cleaning or site.cleaning.every_days == 1:
        return due
    interval = timedelta(days=site.cleaning.every_days) - _DUE_EARLY
    began, stopped = last_flush(conditions), stopped_steps(conditions, steps)
    times = step_times(site, conditions.start, steps)
    for step in np.flatnonzero(due).tolist():
        if began is None or times[step] - began >= interval:
            began = began if stopped[step] else times[step]
        else:
            due[step] = times[step] - began < _ONE_FLUSH
    return due


def stopped_steps(conditions: Conditions, steps: int) -> Bools:
    """Mark the steps in which the conditions forbid flushing."""
    stopped = np.zeros(steps, dtype=bool)
    stopped[: len(conditions.no_flushing_steps)] = conditions.no_flushing_steps[:steps]
    return stopped | conditions.no_flushing


def daily_budgets(site: Site, conditions: Conditions, steps: int) -> tuple[Bools, Floats]:
    """Return the 24 hours up to each cleaning step, as [day, step], and the m³ left in each.

    What has been flushed before the horizon counts against them.
    """
    if not site.cleaning or site.cleaning.budget_m3 is None:
        return np.zeros((0, steps), dtype=bool), np.zeros(0)
    step_s = site.horizon.step_s
    last = np.flatnonzero(cleaning_steps(site, conditions.start, steps))
    first = last - (DAY_S - 1) // step_s
    left = np.full(len(last), float(site.cleaning.budget_m3))
    for seen in conditions.past:
        if (step := step_index(site, conditions.start, seen.time)) < 0:
            left[first <= step] -= max(sum(seen.flush_l_s.values()), 0) * step_s / 1000
    days = (first[:, None] <= np.arange(steps)) & (np.arange(steps) <= last[:, None])
    return days, np.maximum(left, 0)
