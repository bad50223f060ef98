"""The model against the measurements: the same figures for the live log and for a hindcast."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from mpcd.arrays import Floats
from mpcd.records.operation.readings import is_covered, sensor_name


@dataclass(frozen=True)
class Accuracy:
    """In m for a logger, and L/s for a meter. A figure is None where nothing was predicted."""

    tag: str
    readings: int
    """How many had a prediction."""
    bias: float | None = None
    """The mean of measured less predicted, so negative where the model is too hopeful."""
    mean_error: float | None = None
    coverage_percent: float | None = None
    """The share of readings that the margin covered."""


@dataclass(frozen=True)
class Comparison:
    """One sensor over time, with None for a gap."""

    tag: str
    times: Sequence[datetime]
    measured: Sequence[float | None]
    predicted: Sequence[float | None]
    margin: Sequence[float | None]
    minimum: float | None = None
    accuracy: Accuracy | None = None
    """Where the series are means, the figures of the readings behind them."""

    @property
    def name(self) -> str:
        return sensor_name(self.tag)

    def arrays(self) -> tuple[Floats, Floats, Floats]:
        """Give measured, predicted and margin, with NaN for a gap."""
        measured, predicted, margin = (
            np.array(series, dtype=float) for series in (self.measured, self.predicted, self.margin)
        )
        return measured, predicted, margin


def accuracy_of(comparison: Comparison) -> Accuracy:
    if comparison.accuracy:
        return comparison.accuracy
    measured, predicted, margin = comparison.arrays()
    error = measured - predicted
    known = np.isfinite(error)
    if not known.any():
        return Accuracy(comparison.tag, 0)
    judged = known & np.isfinite(margin)
    pairs = zip(error[judged].tolist(), margin[judged].tolist(), strict=True)
    covered = [is_covered(comparison.tag, *pair) for pair in pairs]
    return Accuracy(
        comparison.tag,
        int(known.sum()),
        float(error[known].mean()),
        float(np.abs(error[known]).mean()),
        100 * sum(covered) / len(covered) if covered else None,
    )
