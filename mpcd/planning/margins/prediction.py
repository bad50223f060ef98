"""The pressures that a plan would expect at some moments, and the margin that it would keep."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.corrections.calibration import Calibration
from mpcd.feedback.corrections.fit import with_setpoints
from mpcd.feedback.sensor_checks import mark_dead_valve_tags
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout, SteadyState
from mpcd.model.timeline import step_index
from mpcd.planning.margins.uncertainty import StepDemand, step_errors
from mpcd.records import tags
from mpcd.records.actuators import PCV
from mpcd.records.conditions import Conditions, Observation

_UNKNOWN_SETPOINT_M = 5.0  # the standard error of a setpoint that neither a tag nor a logger shows


@dataclass(frozen=True, eq=False)
class Prediction:
    """By junction. Where there is a logger, these are what it should read."""

    predicted_m: Floats
    lowest_m: Floats
    pressure_m: Floats
    """What customers have, which is without any logger's own error."""


def predict(
    calibration: Calibration, informed: Conditions, moments: Sequence[Observation]
) -> list[Prediction]:
    """`informed` is from `feedback.inform`. Of the moments, only the valves and heads are used.

    They are those of one cycle, and share the margin of the one with the highest demand.
    """
    model, sensors = calibration.uncorrected, calibration.sensors
    # A burst with no place is already part of its zone's demand.
    faults = [suspect for suspect in informed.suspects if suspect.element]
    demands = [_demands(sensors, informed, moment) for moment in moments]
    solved: list[tuple[ObservedNetwork, SteadyState]] = []
    for moment, (now, _, _) in zip(moments, demands, strict=True):
        seen = with_setpoints(calibration.corrections, mark_dead_valve_tags(moment))
        network = ObservedNetwork(sensors, seen)
        solved.append(
            (network, network.solve(now, faults, solved[-1][1].state if solved else None))
        )

    busiest = max(range(len(moments)), key=lambda k: demands[k][1].sum())
    (network, at), (now, peak, error) = solved[busiest], demands[busiest]
    demand = StepDemand(network.shares, now, peak, now, error)
    fall = step_errors(calibration, sensors.solver, at.step, at.controls, at.state, demand).fall
    margin = np.hypot(fall, _fall_from_setpoints(calibration, network, at))
    margin += model.site.limits.pressure_margin_m

    offset, found = calibration.offset_m - model.elevation_m, []
    levels = np.zeros(len(offset))
    for logger in model.site.logger:
        place = model.junction_index[logger.junction]
        level = calibration.corrections.level.get(tags.logger_pressure(logger.junction), 0.0)
        if abs(level) <= model.site.feedback.max_offset_m:
            levels[place] = level - calibration.offset_m[place]
    for _, at in solved:
        pressure = at.state.heads[: len(offset)] + offset
        found.append(
            Prediction(
                pressure + levels, np.minimum(pressure - margin, pressure + levels), pressure
            )
        )
    return found


def _demands(sensors: SensorLayout, informed: Conditions, moment: Observation) -> Floats:
    """Return each zone's demand at the moment, its peak within the step, and its error."""
    site, zones = sensors.model.site, sensors.model.zones
    step = step_index(site, informed.start, moment.time)
    share = (moment.instant - moment.time).total_seconds() / site.horizon.step_s
    found = np.zeros((3, len(zones)))
    for k, zone in enumerate(zones):
        corrections = informed.demand_correction_l_s[zone]
        mean = informed.zone_demand_l_s[zone][step] + corrections[step]
        ratios = np.reshape(informed.zone_profile[zone], (len(corrections), -1))[step]
        middle = max(2 - (ratios[0] + ratios[-1]) / 2, 0)  # which keeps the step's mean
        now = mean * np.interp(share, (0, 0.5, 1), (ratios[0], middle, ratios[-1]))
        found[:, k] = now, mean * ratios.max(), informed.demand_error_l_s[zone][step]
    return found


def _fall_from_setpoints(
    calibration: Calibration, network: ObservedNetwork, at: SteadyState
) -> Floats | float:
    """A plan knows its own setpoints, but a recording may have lost them."""
    site, seen, solver = calibration.model.site, network.seen, network.sensors.solver
    unknown = set(seen.unread_pcvs) - calibration.corrections.unread_setpoint_m.keys()
    errors = [
        _UNKNOWN_SETPOINT_M if v.link in unknown else seen.setting_error.get(PCV.label(v.link), 0)
        for v in site.pcv
    ]
    if not any(errors):
        return 0.0
    lower, pcvs = at.controls.copy(), solver.layout.setpoints
    delivered = np.minimum(lower[pcvs], solver.outlet_pressures(at.state))
    lowered = delivered - NormalDist().inv_cdf(site.feedback.confidence) * np.array(errors)
    lower[pcvs] = np.where(errors, lowered, lower[pcvs])
    fall: Floats = at.state.heads - solver.solve(at.step, lower, at.state).heads
    return fall[solver.layout.heads]
