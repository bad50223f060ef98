"""Carry one solve's controls and duals to the next horizon."""

from datetime import datetime

import numpy as np

from mpcd.model.site_model import SiteModel
from mpcd.network.demands import DAY_S
from mpcd.optimize.solve import Solution, Start
from mpcd.records.actuators import (
    actuators,
)
from mpcd.records.plan import WarmStart
from mpcd.records.schedule import Schedule

_FAINT = 1e-7


def to_warm_start(model: SiteModel, schedule: Schedule, solution: Solution) -> WarmStart:
    duals = solution.duals
    steps, junctions = np.nonzero(np.abs(duals) > _FAINT)
    return WarmStart(
        schedule,
        tuple(
            (model.junctions[junction], int(step), float(f"{duals[step, junction]:.6g}"))
            for step, junction in zip(steps, junctions, strict=True)
        ),
        solution.penalty,
    )


def shift_warm_start(model: SiteModel, warm: WarmStart, start: datetime) -> Start | None:
    """Return the start for a horizon from `start`, or None if the old solve is of no use.

    A step past the old horizon takes the same time of an earlier day, or else the last step.
    """
    site, old = model.site, warm.schedule
    try:
        series = [valve.kind.scheduled(old)[valve.id] for valve in actuators(site)]
        controls = np.array(series, dtype=float).reshape(len(series), old.steps).T
        duals = np.zeros((old.steps, len(model.junctions)))
        for junction, step, value in warm.duals:
            duals[step, model.junction_index[junction]] = value
    except (KeyError, IndexError, TypeError, ValueError):
        return None
    if not (
        old.steps and old.step_s > 0 and np.isfinite(controls).all() and np.isfinite(duals).all()
    ):
        return None
    seconds = (start - old.start).total_seconds() + site.horizon.step_s * np.arange(
        site.horizon.steps
    )
    length = old.steps * old.step_s
    covered = (seconds >= 0) & (seconds < length)
    if not covered.any():
        return None
    if length >= DAY_S:
        seconds = np.where(covered, seconds, length - DAY_S + (seconds - length) % DAY_S)
    source = np.clip(seconds // old.step_s, 0, old.steps - 1).astype(np.intp)
    return Start(controls[source], duals[source], unexplored=~covered, penalty=warm.penalty)
