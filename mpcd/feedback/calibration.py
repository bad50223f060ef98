"""Correct the model from the last day's measurements.

Pipe resistances, the PCVs' droops and the loggers' levels take their most likely values together.
Only an error that grows with the flow is put down to the pipes, so a logger that is set at the
wrong level is not mistaken for pressure. Each sensor's noise is learned from its own residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import dijkstra

from mpcd.arrays import Bools, Floats, Ints
from mpcd.feedback.model_errors import (
    ErrorBelief,
    Evidence,
    posterior,
    posterior_samples,
    prior_belief,
    prior_samples,
    robust_fit,
)
from mpcd.feedback.past import most_telling, usable
from mpcd.feedback.sensor_model import SensorResponse, sensor_response
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout, readings, sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.field import Suspect

_DEMAND_ERROR = 0.1  # of an observation's own estimate

_MOST_OBSERVATIONS = 24
_OFFSET_HOURS = 3.0
_OFFSET_REACH_M = 1000.0
_REAL_LEVEL_ERRORS_M = (0.12, 0.25)  # noise alone gives less than the first, and never the second
_WORST_LEVEL_M = 1.2  # a logger that is further out says more about itself than about the model
_BLIND_HOURS = 6.0  # after this long, a silent sensor's readings justify no lower pressure


@dataclass(frozen=True, eq=False)
class Calibration:
    model: SiteModel
    """With the corrected resistances and droops."""
    offset_m: Floats
    """How far each junction's real pressure may lie under this model's, as a negative number."""
    errors: Floats
    """Samples of what may still be wrong with the log resistances, and then with the droops."""
    unearned: Floats
    """The change in those that would undo the corrections which no working sensor confirms."""
    belief: ErrorBelief
    extra_noise: Floats
    """The variance that each sensor has shown, beyond what is assumed of all."""
    level_error_m: float = 0.0
    """The standard deviation of the model's steady error at a junction that has no logger."""

    @property
    def levels(self) -> Floats:
        """How much too high each sensor steadily reads. That of a meter is 0."""
        return self.belief.mean[self.errors.shape[1] :]


def calibrate(model: SiteModel, conditions: Conditions, start: Floats | None = None) -> Calibration:
    """Correct the model by the conditions' readings. A `start` near the answer halves the work."""
    observations = (*conditions.earlier_readings, *conditions.past)
    site, prior = model.site, _prior(model)
    count = prior.pipes + len(site.pcv)
    calibration = Calibration(
        model,
        offset_m=np.zeros(len(model.junctions)),
        errors=prior_samples(prior)[:, :count] if site.learns else np.zeros((0, count)),
        unearned=np.zeros(count),
        belief=prior,
        extra_noise=np.zeros(len(prior.mean) - count),
    )
    read = [seen for seen in usable(model, observations) if seen.pressure_m or seen.flow_l_s]
    if not site.learns or not read:
        return calibration

    chosen = most_telling(read, _MOST_OBSERVATIONS)
    belief = prior if start is None else replace(prior, mean=start)
    for _ in range(2 if start is None else 1):  # head loss is not linear in the errors
        evidence = _linearised(_corrected(model, belief.mean), model, chosen, belief.mean)
        belief, extra_noise, evidence = robust_fit(prior, evidence)
    errors = posterior_samples(belief, evidence)
    unearned = np.zeros(len(belief.mean))
    silent = np.array([conditions.silent_hours.get(tag, 0.0) for tag in sensor_tags(model)])
    if blindness := min(float(silent.max()) / _BLIND_HOURS, 1.0):
        live = evidence.only(silent[evidence.sensor] == 0)
        without = posterior(belief, live)
        errors += blindness * (posterior_samples(without, live) - errors)
        unearned = blindness * (without.mean - belief.mean)
    # A valve that seems to deliver more than its setpoint may only have a logger that reads high.
    droops = slice(prior.pipes, count)
    unearned[droops] = np.maximum(unearned[droops], -belief.mean[droops])
    levels = belief.mean[count : count + len(site.logger)]
    low = _reading_low(model, chosen, evidence, belief, conditions.suspects)
    return Calibration(
        _corrected(model, belief.mean),
        _spread(model, np.clip(low, -site.feedback.max_offset_m, 0)),
        errors[:, :count],
        unearned[:count],
        belief,
        extra_noise,
        _typical_level_m(levels),
    )


def error_rates(response: SensorResponse, is_logger: Bools) -> Floats:
    """Return the sensors' derivatives by everything that an `ErrorBelief` covers."""
    return np.hstack([response.by_pipes_and_valves, np.diag(is_logger.astype(float))])


def _linearised(
    model: SiteModel, uncorrected: SiteModel, chosen: Sequence[Observation], at: Floats
) -> Evidence:
    sensors, state = SensorLayout(model, uncorrected), None
    rates, residuals, noises = [], [], []
    applied = np.where(np.arange(len(at)) < len(at) - len(sensors.tags), at, 0)
    for seen in chosen:
        network = ObservedNetwork(sensors, seen)
        solved = network.solve(network.demand_l_s, seen.suspects, state)
        response, state = sensor_response(network, solved), solved.state
        by_demand = response.by_node_demand @ network.shares.T * _DEMAND_ERROR * network.demand_l_s
        rates.append(error_rates(response, sensors.is_logger))
        residuals.append(readings(model, seen) - response.predicted + rates[-1] @ applied)
        noises.append(response.noise + by_demand @ by_demand.T)
    observation, sensor = np.indices((len(chosen), len(sensors.tags))).reshape(2, -1)
    residual = np.concatenate(residuals)
    every = Evidence(np.vstack(rates), residual, block_diag(*noises), sensor, observation)
    return every.only(np.isfinite(residual))


def _prior(model: SiteModel) -> ErrorBelief:
    site = model.site
    counts = (len(_pipes(model)), len(site.pcv), len(site.logger), len(site.meter))
    return prior_belief(*counts)


def _pipes(model: SiteModel) -> Ints:
    pipes: Ints = model.graph.links[model.fitted.is_pipe[model.graph.links]]
    return pipes


def _corrected(model: SiteModel, errors: Floats) -> SiteModel:
    """Friction is proportional to length in every head-loss formula, so lengths stand in for it."""
    pipes, length = _pipes(model), model.fitted.length.copy()
    length[pipes] *= np.exp(errors[: len(pipes)])
    droop = errors[len(pipes) : len(pipes) + len(model.site.pcv)]
    return replace(model, fitted=replace(model.fitted, length=length), droop_m=droop)


def _reading_low(
    model: SiteModel,
    chosen: Sequence[Observation],
    evidence: Evidence,
    belief: ErrorBelief,
    suspects: Sequence[Suspect],
) -> Floats:
    """Return how far over the corrected model each logger has lately read."""
    loggers, first = model.site.logger, belief.pipes + belief.valves
    hours = (
        np.array([(chosen[-1].instant - seen.instant).total_seconds() for seen in chosen]) / 3600
    )
    weights = np.exp(-hours / _OFFSET_HOURS)[evidence.observation] / np.diag(evidence.noise)
    left = evidence.residual - evidence.rates @ belief.mean
    sums, totals = (
        np.bincount(evidence.sensor, values, len(loggers))[: len(loggers)]
        for values in (weights * left, weights)
    )
    # With few readings, what is left fades towards zero.
    over: Floats = belief.mean[first : first + len(loggers)] + sums / (totals + 1)
    faults = {suspect.element: suspect.size for suspect in suspects if suspect.kind == "logger"}
    for place, logger in enumerate(loggers):
        # It may be telling the truth, unless it is too far out for that.
        if abs(size := faults.get(logger.junction, 0.0)) <= model.site.feedback.max_offset_m:
            over[place] += min(size, 0)
    return over


def _typical_level_m(levels: Floats) -> float:
    """One logger far from the model is a faulty logger; several show how far off the model is.

    Errors of level have long tails, and a few loggers rarely meet the worst. So once the others
    show that the model has such errors at all, the furthest logger sets their scale.
    """
    *others, worst = np.sort(np.abs(levels)).tolist() or [0.0]
    typical = float(np.sqrt(np.mean(np.square(others)))) if others else 0.0
    shown = float(np.interp(typical, _REAL_LEVEL_ERRORS_M, (0, 1)))
    return typical + shown * max(min(float(worst), _WORST_LEVEL_M) - typical, 0)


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
