"""The range limit: each junction's heads stay in a band, whose level is free."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpcd.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class RangeLimit:
    """Keeps `bottom <= heads - level <= top`, as [step, junction], for some level of each junction.

    Margins make it narrower in some steps than in others.
    """

    bottom: Floats
    top: Floats

    @classmethod
    def of_width(cls, width: Floats | float, shape: tuple[int, ...]) -> Self:
        return cls(np.broadcast_to(0.0, shape), np.broadcast_to(width, shape))

    def at(self, junctions: Ints) -> "RangeLimit":
        return RangeLimit(self.bottom[:, junctions], self.top[:, junctions])

    def levels(self, heads: Floats) -> tuple[Floats, Floats]:
        """Return the lowest level that the top allows, and the highest that the bottom does."""
        return (heads - self.top).max(axis=0), (heads - self.bottom).min(axis=0)

    def excess(self, heads: Floats) -> Floats:
        lowest, highest = self.levels(heads)
        return lowest - highest

    def widen_to(self, heads: Floats) -> "RangeLimit":
        return RangeLimit(self.bottom, self.top + np.maximum(self.excess(heads), 0))

    def project(self, heads: Floats) -> Floats:
        """Clip each junction's heads to the band at the level that moves them least.

        That is where the total lifted from below equals the total cut from above. The difference
        is piecewise linear and rising, so Newton's method within a bracket ends exactly.
        """
        projected = heads.copy()
        too_wide = np.flatnonzero(self.excess(heads) > 0)
        values, band = heads[:, too_wide], self.at(too_wide)
        high, low = band.levels(values)
        level = (low + high) / 2
        for _ in range(100):
            moved = np.clip(values, level + band.bottom, level + band.top) - values
            balance = moved.sum(axis=0)
            if np.abs(balance).max(initial=0) < 1e-9:
                break
            low, high = np.where(balance < 0, level, low), np.where(balance > 0, level, high)
            newton = level - balance / np.maximum(np.count_nonzero(moved, axis=0), 1)
            inside = ((low < newton) & (newton < high)) | (np.abs(balance) < 1e-9)
            level = np.where(inside, newton, (low + high) / 2)
        projected[:, too_wide] += moved
        return projected
