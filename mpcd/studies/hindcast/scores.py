"""How close the predictions were, once the first days had been learned."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from mpcd.records import tags
from mpcd.studies.hindcast.replay import ReplayedHistory

LEARNING = timedelta(days=2)
"""Predictions count from this long after the first reading."""
LEAST_JUDGED = timedelta(days=1)


@dataclass(frozen=True)
class PressureScore:
    """Of the readings at some junctions, in m."""

    junctions: int
    readings: int
    bias_m: float
    """The mean of measured less predicted."""
    mean_error_m: float
    mean_margin_m: float
    above_lowest_percent: float


def is_long_enough(found: ReplayedHistory) -> bool:
    history = found.history
    return history.slots // history.slots_per_step * history.step >= LEARNING + LEAST_JUDGED


def first_judged(found: ReplayedHistory) -> int:
    """Return the first slot that counts. In a history too short to judge, all do."""
    history = found.history
    return LEARNING // history.step * history.slots_per_step if is_long_enough(found) else 0


def score(found: ReplayedHistory, junctions: Sequence[str]) -> PressureScore | None:
    """Return None if none of the junctions has a reading with a prediction."""
    first, logged = first_judged(found), [tags.logger_pressure(j) for j in junctions]
    errors = np.array([(found.history.readings(t) - found.predicted[t])[first:] for t in logged])
    if not (known := np.isfinite(errors)).any():
        return None
    margins = np.array([found.margin[tag][first:] for tag in logged])[known]
    return PressureScore(
        int(known.any(axis=1).sum()),
        int(known.sum()),
        round(float(errors[known].mean()), 3),
        round(float(np.abs(errors[known]).mean()), 3),
        round(float(margins.mean()), 3),
        round(100 * float(np.mean(errors[known] >= -margins)), 2),
    )


def burst_alarm_percent(found: ReplayedHistory, first_slot: int) -> float:
    """Return the share of the cycles from a slot on in which the alarm stood at any moment."""
    stood = [cycle.burst_alarm for cycle in found.cycles if cycle.slots.stop > first_slot]
    return round(100 * sum(stood) / max(len(stood), 1), 2)
