"""The least pressure that each junction is owed."""

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import InputError, suggestion
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import time_zero
from mpcd.records.conditions import Conditions


def minimums_m(
    model: SiteModel, conditions: Conditions, no_control_m: Floats, margin_m: float = 0.0
) -> Floats:
    """Return the minimum pressures as [step, junction], given the lowest with no control.

    `margin_m` is added to those over 0 m, but takes no weak customer above no control.
    """
    least = np.tile(model.min_pressure_m, (len(no_control_m), 1))
    least += margin_m * (least > 0)
    least = np.where(model.no_worse, np.minimum(least, no_control_m), least)
    for zone, series in conditions.zone_min_pressure_m.items():
        if zone not in model.zones:
            remedy = suggestion(zone, model.zones, "Define it with [[zone]].")
            raise InputError(f"There is no zone '{zone}' to raise the minimum of. {remedy}")
        members = model.zones[zone]
        customers = members[model.draws_water[members] & np.isfinite(model.min_pressure_m[members])]
        for step, asked in enumerate(series[: len(least)]):
            if asked > 0:
                least[step, customers] = np.maximum(least[step, customers], asked + margin_m)
    return least


def standing_minimums_m(model: SiteModel) -> Floats:
    """Return one minimum for each junction. A weak customer's is its lowest with no control."""
    if not model.no_worse.any():
        return model.min_pressure_m
    conditions = Conditions(time_zero(model))
    lowest: Floats = minimums_m(model, conditions, simulate(model, conditions, None).lowest_m)
    return np.asarray(lowest.min(axis=0))
