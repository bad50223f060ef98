"""The corrected model that a plan is made with, and the doubt that remains about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mpcd.arrays import Floats
from mpcd.feedback.corrections.corrected_model import corrected_model, pipe_links
from mpcd.feedback.corrections.coverage import level_margin_m
from mpcd.feedback.corrections.fit import COMMON_PIPE_ERROR, DROOP_M, PIPE_ERROR, fit_corrections
from mpcd.feedback.past import most_telling, read_tags, usable
from mpcd.feedback.sensor_model import LOGGER_NOISE_M, SensorResponse
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.corrections import Corrections

_SAMPLES = 16
_OBSERVATIONS = 4  # at different flows, which show what the loggers can tell of the pipes
_OFFSET_REACH_M = 300.0  # along the pipes, from a logger that reads low
_BLIND_HOURS = 6.0  # after this long, a silent logger's readings justify no lower pressure


@dataclass(frozen=True, eq=False)
class Calibration:
    model: SiteModel
    """With the corrected resistances, heads and droops."""
    uncorrected: SiteModel
    corrections: Corrections
    offset_m: Floats
    """How far each junction's real pressure may lie under this model's, as a negative number."""
    misfit_m: Floats
    """The standard error that the nearest loggers show beside this model."""
    level_margin_m: Floats
    """How far under that each may steadily lie, at the site's confidence. A logger's is known."""
    margin_factor: float
    confirming: tuple[Observation, ...]
    """Some recent readings of the loggers that still work."""

    @cached_property
    def sensors(self) -> SensorLayout:
        return SensorLayout(self.model, self.uncorrected)

    @cached_property
    def errors(self) -> Floats:
        """Samples of what may still be wrong with the log resistances, and then with the droops."""
        return _remaining_errors(self)


def calibrate(model: SiteModel, conditions: Conditions) -> Calibration:
    site = model.site
    read = [seen for seen in usable(model, conditions.past) if read_tags(seen)]
    corrections = conditions.corrections if site.learns else None
    if site.learns and not corrections and (read or conditions.earlier_readings):
        fitted = [*usable(model, conditions.earlier_readings), *read]
        corrections = fit_corrections(model, fitted) if fitted else None
    corrected = corrected_model(model, corrections) if corrections else model
    corrections = corrections or Corrections(conditions.start)

    loggers = [tags.logger_pressure(logger.junction) for logger in site.logger]
    levels = np.array([corrections.level.get(tag, np.nan) for tag in loggers])
    left_out = np.array([corrections.left_out_m.get(tag, np.nan) for tag in loggers])
    misfits = np.array([corrections.misfit_m.get(tag, 0.0) for tag in loggers])
    shares, reach = _reach_of_loggers(model)
    low = np.where(np.isnan(left_out + levels), 0, levels)  # a dead logger has no such error
    levels[np.abs(levels) > site.feedback.max_offset_m] = np.nan
    for suspect in conditions.suspects:
        # It may be telling the truth, unless it is too far out for that.
        if suspect.kind == "logger" and -site.feedback.max_offset_m <= suspect.size < 0:
            low[loggers.index(tags.logger_pressure(suspect.element))] += suspect.size
    is_known = np.isfinite(levels + left_out)
    level_m = level_margin_m(left_out[is_known], site.feedback.confidence) * site.learns
    blind = {tag for tag, hours in conditions.silent_hours.items() if hours >= _BLIND_HOURS}
    return Calibration(
        corrected,
        model,
        corrections,
        np.clip(low, -site.feedback.max_offset_m, 0) @ reach,
        np.nan_to_num(misfits * np.isfinite(levels)) @ shares,
        level_m * np.sqrt(np.maximum(1 - (is_known @ reach) ** 2, 0)),
        conditions.margin_factor,
        _confirming(read, blind | set(conditions.sensors_out_of_service)),
    )


def _confirming(read: Sequence[Observation], unused: set[str]) -> tuple[Observation, ...]:
    working = []
    for seen in read:
        kept = {j: p for j, p in seen.pressure_m.items() if tags.logger_pressure(j) not in unused}
        if kept:
            working.append(replace(seen, pressure_m=kept, flow_l_s={}))
    return tuple(most_telling(working, _OBSERVATIONS)) if working else ()


def prior_resistance_errors(pipes: int, samples: int) -> Floats:
    """Draw errors in the resistances, always the same, so that one input gives one plan."""
    draws = np.random.default_rng(0).standard_normal((samples, pipes + 1))
    return PIPE_ERROR * draws[:, 1:] + COMMON_PIPE_ERROR * draws[:, :1]


def _remaining_errors(calibration: Calibration) -> Floats:
    """Draw errors from the prior, and take away what the loggers would have revealed of them."""
    model, random = calibration.uncorrected, np.random.default_rng(1)
    pipes, valves = len(pipe_links(model)), len(model.site.pcv)
    droops = DROOP_M * random.standard_normal((_SAMPLES, valves))
    drawn = np.hstack([prior_resistance_errors(pipes, _SAMPLES), droops])
    if not calibration.confirming:
        return drawn
    sensors, rows, state = calibration.sensors, [], None
    for seen in calibration.confirming:
        network = ObservedNetwork(sensors, seen)
        response = SensorResponse(sensors, network.solve(network.demand_l_s, seen.suspects, state))
        read = [k for k, one in enumerate(model.site.logger) if one.junction in seen.pressure_m]
        rows.append(np.hstack([response.by_resistance, -response.by_setpoint])[read])
        state = response.solved.state
    rates = np.vstack(rows)
    shared = rates * np.repeat([PIPE_ERROR**2, DROOP_M**2], [pipes, valves])
    shared[:, :pipes] += COMMON_PIPE_ERROR**2 * rates[:, :pipes].sum(axis=1, keepdims=True)
    covariance = shared @ rates.T + LOGGER_NOISE_M**2 * np.eye(len(rates))
    revealed = rates @ drawn.T + LOGGER_NOISE_M * random.standard_normal((len(rates), _SAMPLES))
    left: Floats = drawn - np.linalg.solve(covariance, revealed).T @ shared
    return left


@lru_cache(4)
def _reach_of_loggers(model: SiteModel) -> tuple[Floats, Floats]:
    """Share each junction among the loggers by distance along the pipes; also as fading with it."""
    network = model.network
    if not model.site.logger:
        return (np.zeros((0, len(model.junctions))),) * 2
    is_open, size = ~network.initial.closed | network.switched, len(network.node_ids)
    graph = sparse.csr_array(
        (network.length[is_open] + 0.1, network.link_ends[is_open].T), (size, size)
    )
    loggers = [network.node_index[logger.junction] for logger in model.site.logger]
    distance = dijkstra(graph, directed=False, indices=loggers)[:, model.supplied]
    shares = 1 / (distance + 1) ** 2
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    return shares, shares * np.exp(-((distance / _OFFSET_REACH_M) ** 2))
