"""Read the zones' demands from one set of measurements, and find the sensors that are wild."""

from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.feedback.sensor_model import (
    LOGGER_BIAS_M,
    Comparison,
    compare,
    resistance_covariance,
)
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Observation

_WILD_SIGMAS = 6
_METER_ALLOWANCE = 0.2  # of the mean demand
_IDLE = 0.01  # likewise
_DEMAND_DOUBT = 0.5  # so wide that a burst counts as demand, and not as a wild meter


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays by sensor cover the site's loggers, and then its meters."""

    demand_l_s: dict[str, float]
    error_l_s: dict[str, float]
    """The standard deviation of each zone's demand; large where no meter tells."""
    predicted: Floats
    wild: Bools


def estimate(model: SiteModel, seen: Observation, mean_demand_l_s: dict[str, float]) -> Estimate:
    """`seen` holds the expected demands. Errors in the pipes count as noise, so that what a
    balance of meters shows is trusted, and what depends on roughness is not."""
    found = _estimate(model, seen, mean_demand_l_s)
    # A PCV that is shut in the field may be just open in the model, and make sound readings wild.
    idle = {
        link: 0.0
        for link in seen.setpoint_m.keys() & seen.flow_l_s.keys()
        if abs(seen.flow_l_s[link]) < _IDLE * sum(mean_demand_l_s.values())
    }
    if idle and found.wild.any():
        shut = _estimate(model, replace(seen, setpoint_m=seen.setpoint_m | idle), mean_demand_l_s)
        return min(found, shut, key=lambda one: one.wild.sum())
    return found


def _estimate(model: SiteModel, seen: Observation, mean_demand_l_s: dict[str, float]) -> Estimate:
    expected = np.array([seen.zone_demand_l_s[zone] for zone in model.zones])
    doubt = np.diag(
        (_DEMAND_DOUBT * np.maximum(expected, list(mean_demand_l_s.values()))) ** 2 + 1e-6
    )
    is_logger = np.arange(len(model.site.logger) + len(model.site.meter)) < len(model.site.logger)
    # A valve that is shut in the model may pass a little in the field.
    allowed_l_s = _METER_ALLOWANCE * sum(mean_demand_l_s.values())
    allowed = np.where(is_logger, model.site.feedback.max_offset_m, allowed_l_s)
    demand = expected
    for _ in range(2):  # head loss is far from linear in demand
        at_demand = replace(
            seen, zone_demand_l_s=dict(zip(model.zones, demand.tolist(), strict=True))
        )
        (found,) = compare(model, [at_demand])
        covariance = found.noise + resistance_covariance(found.by_resistance, found.by_resistance)
        covariance += (
            np.diag(LOGGER_BIAS_M**2 * is_logger) + found.by_demand @ doubt @ found.by_demand.T
        )
        residual = found.measured - found.predicted + found.by_demand @ (demand - expected)
        trusted = _trusted(found, residual, covariance, allowed)
        shared = doubt @ found.by_demand[trusted].T
        gain = np.linalg.solve(covariance[np.ix_(trusted, trusted)], shared.T).T
        demand = np.maximum(expected + gain @ residual[trusted], 0)
    error = np.sqrt(np.maximum(np.diag(doubt - gain @ shared.T), 0))
    return Estimate(
        dict(zip(model.zones, demand.tolist(), strict=True)),
        dict(zip(model.zones, error.tolist(), strict=True)),
        found.predicted,
        found.present & ~trusted,
    )


def _trusted(found: Comparison, residual: Floats, covariance: Floats, allowed: Floats) -> Bools:
    """Drop, worst first, each reading that the model and the other readings rule out."""
    trusted = found.present
    while trusted.any():
        precision = np.linalg.inv(covariance[np.ix_(trusted, trusted)])
        left_out_variance = 1 / np.diag(precision)
        left_out_residual = np.abs(precision @ residual[trusted]) * left_out_variance
        sigmas = left_out_residual / np.sqrt(left_out_variance)
        worst = int(sigmas.argmax())
        if sigmas[worst] <= _WILD_SIGMAS or left_out_residual[worst] <= allowed[trusted][worst]:
            break
        trusted[np.flatnonzero(trusted)[worst]] = False
    return trusted
