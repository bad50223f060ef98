"""ADMM's consensus update: the nearest heads whose range over time is within the limit."""

import numpy as np

from mpcd.arrays import Floats


def project(heads: Floats, width: Floats) -> Floats:
    """Clip each column of [step, junction] to the band of its width that moves it least.

    The best floor is where the total lifted from below equals the total cut from above. That
    difference is piecewise linear and rising, so Newton's method within a bracket ends exactly.
    """
    projected = heads.copy()
    too_wide = np.flatnonzero(np.ptp(heads, axis=0) > width)
    values, width = heads[:, too_wide], width[too_wide]
    low, high = values.min(axis=0), values.max(axis=0) - width
    floor = (low + high) / 2
    for _ in range(100):
        moved = np.clip(values, floor, floor + width) - values
        balance = moved.sum(axis=0)
        if np.abs(balance).max(initial=0) < 1e-9:
            break
        low, high = np.where(balance < 0, floor, low), np.where(balance > 0, floor, high)
        newton = floor - balance / np.maximum(np.count_nonzero(moved, axis=0), 1)
        inside = ((low < newton) & (newton < high)) | (np.abs(balance) < 1e-9)
        floor = np.where(inside, newton, (low + high) / 2)
    projected[:, too_wide] += moved
    return projected
