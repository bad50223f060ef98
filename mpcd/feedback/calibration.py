"""Correct the model from the last day's measurements.

Pipe resistances take the most likely values given the readings, which makes a correction grow
with the flow as a real error in roughness does. What is left at each logger is filtered into an
offset for the junctions near it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.sparse.csgraph import dijkstra

from mpcd.arrays import Floats, Ints
from mpcd.feedback.past import usable
from mpcd.feedback.sensor_model import (
    COMMON_PIPE_ERROR,
    LOGGER_BIAS_M,
    PIPE_ERROR,
    Comparison,
    compare,
    resistance_covariance,
)
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Observation

_MOST_OBSERVATIONS = 24
_LARGEST_FACTOR = 2.5
_DEMAND_DOUBT = 0.1
_SAMPLES = 32
_OFFSET_HOURS = 3.0
_OFFSET_REACH_M = 1000.0


@dataclass(frozen=True, eq=False)
class Calibration:
    model: SiteModel
    """With the corrected resistances."""
    offset_m: Floats
    """How far each junction's real pressure lies above this model's."""
    resistance_errors: Floats
    """Samples of what may still be wrong with the logarithms of the resistances."""


def calibrate(model: SiteModel, past: Sequence[Observation]) -> Calibration:
    site = model.site
    pipes = model.graph.links[model.fitted.is_pipe[model.graph.links]]
    offset = np.zeros(len(model.junctions))
    if not site.learns:
        return Calibration(model, offset, np.zeros((0, len(pipes))))
    resistance_errors = prior_resistance_errors(len(pipes), _SAMPLES)
    chosen = _most_telling(
        [seen for seen in usable(model, past) if seen.pressure_m or seen.flow_l_s]
    )
    if not chosen:
        return Calibration(model, offset, resistance_errors)

    corrected, logs = model, np.zeros(len(pipes))
    for _ in range(2):
        found = list(compare(corrected, chosen))
        present = np.concatenate([one.present for one in found])
        rates = np.vstack([one.by_resistance for one in found])[present]
        residual = np.concatenate([one.measured - one.predicted for one in found])[present]
        noise = _noise(model, chosen, found)[np.ix_(present, present)]
        factored = cho_factor(noise + resistance_covariance(rates, rates))
        shared = PIPE_ERROR**2 * rates + COMMON_PIPE_ERROR**2 * rates.sum(axis=1, keepdims=True)
        last_logs, logs = logs, cho_solve(factored, residual + rates @ logs) @ shared
        logs = np.clip(logs, -np.log(_LARGEST_FACTOR), np.log(_LARGEST_FACTOR))
        corrected = _with_resistances(model, pipes, np.exp(logs))

    noises = np.linalg.cholesky(noise) @ np.random.default_rng(1).standard_normal(
        (len(noise), _SAMPLES)
    )
    resistance_errors -= cho_solve(factored, rates @ resistance_errors.T + noises).T @ shared
    left = [one.measured - one.predicted - one.by_resistance @ (logs - last_logs) for one in found]
    at_loggers = _filtered(chosen, np.array(left)[:, : len(site.logger)])
    bound = site.feedback.max_offset_m
    return Calibration(
        corrected, _spread(model, np.clip(at_loggers, -bound, bound)), resistance_errors
    )


def prior_resistance_errors(pipes: int, samples: int) -> Floats:
    """Draw errors in the resistances, always the same, so that one input gives one plan."""
    draws = np.random.default_rng(0).standard_normal((samples, pipes + 1))
    return PIPE_ERROR * draws[:, 1:] + COMMON_PIPE_ERROR * draws[:, :1]


def _most_telling(past: Sequence[Observation]) -> list[Observation]:
    """Choose the latest observations, those with the most flow, and some from all the day."""
    if len(past) <= _MOST_OBSERVATIONS:
        return list(past)
    flows = [sum(seen.zone_demand_l_s.values()) + sum(seen.flush_l_s.values()) for seen in past]
    quarter = _MOST_OBSERVATIONS // 4
    evenly = np.linspace(0, len(past) - 1, 2 * quarter).astype(int)
    places = {*evenly, *np.argsort(flows)[-quarter:], *range(len(past) - quarter, len(past))}
    return [past[place] for place in sorted(places)]


def _noise(model: SiteModel, past: Sequence[Observation], found: Sequence[Comparison]) -> Floats:
    """Return the covariance of all readings from causes other than the pipes."""
    blocks = []
    for seen, one in zip(past, found, strict=True):
        doubt = _DEMAND_DOUBT * one.by_demand * [seen.zone_demand_l_s[zone] for zone in model.zones]
        blocks.append(one.noise + doubt @ doubt.T)
    is_logger = np.arange(len(found[0].measured)) < len(model.site.logger)
    bias = np.tile(np.diag(LOGGER_BIAS_M**2 * is_logger), (len(found), len(found)))
    return np.asarray(block_diag(*blocks) + bias, dtype=np.float64)


def _with_resistances(model: SiteModel, pipes: Ints, factors: Floats) -> SiteModel:
    """Friction is proportional to length in every head-loss formula, so lengths stand in for it."""
    length = model.fitted.length.copy()
    length[pipes] *= factors
    return replace(model, fitted=replace(model.fitted, length=length))


def _filtered(past: Sequence[Observation], residuals: Floats) -> Floats:
    """Average each logger's residuals, the recent ones most. With few, it fades towards zero."""
    hours = np.array([(past[-1].time - seen.time).total_seconds() / 3600 for seen in past])
    weights = np.exp(-hours / _OFFSET_HOURS)[:, None] * np.isfinite(residuals)
    offsets: Floats = (weights * np.nan_to_num(residuals)).sum(axis=0) / (
        weights.sum(axis=0) + 0.05
    )
    return offsets


def _spread(model: SiteModel, at_loggers: Floats) -> Floats:
    """Share each logger's offset with the junctions near it along the pipes, the nearest most."""
    network = model.network
    if not len(at_loggers):
        return np.zeros(len(model.junctions))
    is_open, size = ~network.initial.closed | network.switched, len(network.node_ids)
    graph = sparse.csr_array(
        (network.length[is_open] + 0.1, network.link_ends[is_open].T), (size, size)
    )
    loggers = [network.node_index[logger.junction] for logger in model.site.logger]
    distance = dijkstra(graph, directed=False, indices=loggers)[:, model.supplied]
    shares = 1 / (distance + 1) ** 2
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    offsets: Floats = at_loggers @ (shares * np.exp(-((distance / _OFFSET_REACH_M) ** 2)))
    return offsets
