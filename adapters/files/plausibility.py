"""Name the likely cause of a value that the daemon would not believe."""

import math

import numpy as np

from mpcd.arrays import Floats
from mpcd.control.read.plausible_ranges import DEMAND_FACTORS, PlausibleRange
from mpcd_adapters.files.units import FLOWS, HEADS

_UNIT_FITS_WITHIN = 1.5  # how far from the model's demand a day's real demand may well be
_DEEPEST_RESERVOIR_M = 20


def demand_cause(values: Floats, modelled: Floats, unit_size: float) -> str | None:
    """Explain a series whose whole level is far from the model's. Both are in L/s."""
    if modelled.mean() <= 0 or not values.any():
        return None
    ratio = float(values.mean() / modelled.mean())
    if DEMAND_FACTORS[0] <= ratio <= DEMAND_FACTORS[1]:
        return None
    misfits = {name: abs(math.log(ratio * size / unit_size)) for name, size in FLOWS.items()}
    fits = sorted(
        (n for n in FLOWS if misfits[n] < math.log(_UNIT_FITS_WITHIN)), key=misfits.__getitem__
    )
    cause = f"On average it is {ratio:.3g} times the model's demand, so its unit may be wrong."
    if fits:
        cause += f" It would fit in {' or '.join(fits)}."
    return f"{cause} Give the unit in the heading, in brackets."


def looks_like_a_level(values: Floats, expected: PlausibleRange) -> bool:
    """Tell whether a reservoir's heads are all depths of water above its floor."""
    return bool(values.min() >= 0 and values.max() < min(_DEEPEST_RESERVOIR_M, expected.low))


def head_unit_that_fits(values: Floats, expected: PlausibleRange, unit_size: float) -> str | None:
    """Find another unit in which values that are mostly implausible would all be plausible."""
    if np.mean(expected.holds(values)) > 0.5:
        return None
    fits = (name for name, size in HEADS.items() if expected.holds(values * size / unit_size).all())
    return next(fits, None)
