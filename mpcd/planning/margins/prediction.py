"""The pressures that a plan would expect at one moment, and the margin that it would keep."""

from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.calibration import Calibration
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index
from mpcd.planning.margins.uncertainty import StepDemand, step_errors
from mpcd.records.conditions import Conditions, Observation


@dataclass(frozen=True, eq=False)
class Prediction:
    """By junction. Where there is a logger, these are what it should read."""

    predicted_m: Floats
    lowest_m: Floats


def predict(
    model: SiteModel, calibration: Calibration, informed: Conditions, moment: Observation
) -> Prediction:
    """`informed` is from `feedback.inform`. Of `moment`, only the valves and heads are used."""
    site, step = model.site, step_index(model.site, informed.start, moment.time)
    share = (moment.instant - moment.time).total_seconds() / site.horizon.step_s
    mean, now, peak, error = np.zeros((4, len(model.zones)))
    for k, zone in enumerate(model.zones):
        mean[k] = informed.zone_demand_l_s[zone][step] + informed.demand_correction_l_s[zone][step]
        ratios = np.reshape(informed.zone_profile[zone], (site.horizon.steps, -1))[step]
        middle = max(2 - (ratios[0] + ratios[-1]) / 2, 0)  # which keeps the step's mean
        now[k] = mean[k] * np.interp(share, (0, 0.5, 1), (ratios[0], middle, ratios[-1]))
        peak[k], error[k] = mean[k] * ratios.max(), informed.demand_error_l_s[zone][step]
    sensors = SensorLayout(calibration.model, model)
    demands = dict(zip(model.zones, now.tolist(), strict=True))
    network = ObservedNetwork(sensors, replace(moment, zone_demand_l_s=demands))
    # A burst with no place is already part of its zone's demand.
    solved = network.solve(now, [suspect for suspect in informed.suspects if suspect.element])
    demand = StepDemand(network.shares, now, peak, now, error)
    errors = step_errors(
        calibration, sensors.solver, solved.step, solved.controls, solved.state, demand
    )
    at_peak = network.solve(peak, [s for s in informed.suspects if s.element], solved.state).state
    offset = calibration.offset_m - model.elevation_m
    predicted, lowest = (state.heads[: len(offset)] + offset for state in (solved.state, at_peak))
    lowest = np.minimum(lowest, predicted) - errors.fall - errors.unconfirmed
    for logger, level in zip(site.logger, calibration.levels, strict=False):
        place = model.junction_index[logger.junction]
        predicted[place] += level - calibration.offset_m[place]
    return Prediction(predicted, np.minimum(lowest - site.limits.pressure_margin_m, predicted))
