"""Learn how large a series of errors is, and how much of it passes by the next reading."""

import math

from mpcd.records.learned import ErrorSize

_FIRST_HOURS = 10.0  # what the first size is worth; it is forgotten as the cube of this
_MEMORY_HOURS = 72.0
LARGEST_SIGMAS = 3.0  # a larger error counts as this large, so that one outlier teaches little
_WHITE_SHARE = 0.7  # of the change between two readings; the rest is drift
_LEAST_VARIANCE = 1e-5  # so that a size which has shrunk on perfect readings can grow again


def learn_size(old: ErrorSize, error: float, hours: float) -> ErrorSize:
    """Fold in an error that stands for this many hours."""
    rate = hours * max(3 / (old.hours_seen + hours + _FIRST_HOURS), 1 / _MEMORY_HOURS)

    def blend(before: float, square: float) -> float:
        after = before + rate * (min(square, LARGEST_SIGMAS**2 * before) - before)
        return float(f"{max(after, _LEAST_VARIANCE):.5g}")

    passing = old.passing if old.last is None else blend(old.passing, (error - old.last) ** 2 / 2)
    hours_seen = round(old.hours_seen + hours, 4)
    return ErrorSize(blend(old.total, error**2), passing, hours_seen, round(error, 4))


def split_size(size: ErrorSize, least: float) -> tuple[float, float]:
    """Return the standard deviations of the part that passes, and of the part that drifts."""
    white = _WHITE_SHARE * size.passing
    return max(math.sqrt(white), least / 2), math.sqrt(max(size.total - white, least**2))
