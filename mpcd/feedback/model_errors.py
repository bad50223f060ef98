"""The most likely steady errors of a model, from readings that are linear in them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from mpcd.arrays import Bools, Floats, Ints

# Standard deviations of what is not known, before any measurement.
_PIPE_ERROR = 0.2  # of the logarithm of one pipe's resistance
_COMMON_PIPE_ERROR = 0.15  # of all pipes' together
_DROOP_M = 0.3
_LEVEL_M = 1.5  # of a logger; real ones are this far from a model
_LEAST_LEVEL_M = 0.3  # however well the loggers have agreed so far

_LARGEST_FACTOR = 2.5  # on a resistance; more is a fault, and no roughness
_REWEIGHTINGS = 4
_OUTLIER_SIGMAS = 3.0
_NOISE_PRIOR_READINGS = 2  # how much evidence the sensors' assumed noise is worth
_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class ErrorBelief:
    """A Gaussian belief about the log resistances, then the droops, and then the sensors' levels.

    Its covariance is the prior's less `explained.T @ explained`.
    """

    pipes: int
    valves: int
    variance: Floats
    """The prior's, of each on its own. The pipes also share one error."""
    mean: Floats
    explained: Floats

    def times_prior(self, rates: Floats) -> Floats:
        shared = rates * self.variance
        common = rates[:, : self.pipes].sum(axis=1, keepdims=True)
        shared[:, : self.pipes] += _COMMON_PIPE_ERROR**2 * common
        return shared

    def covariance_of(self, rates: Floats) -> Floats:
        """Return the covariance of quantities, from their derivatives."""
        explained = rates @ self.explained.T
        covariance: Floats = self.times_prior(rates) @ rates.T - explained @ explained.T
        return covariance


@dataclass(frozen=True, eq=False)
class Evidence:
    """Every reading as one row: `residual = rates @ errors`, but for the noise."""

    rates: Floats
    residual: Floats
    noise: Floats
    sensor: Ints
    observation: Ints

    def only(self, rows: Bools) -> "Evidence":
        noise = self.noise[np.ix_(rows, rows)]
        parts = (self.rates[rows], self.residual[rows], noise)
        return Evidence(*parts, self.sensor[rows], self.observation[rows])


def prior_belief(pipes: int, valves: int, loggers: int, meters: int) -> ErrorBelief:
    counts = (pipes, valves, loggers, meters)
    variance = np.repeat([_PIPE_ERROR**2, _DROOP_M**2, _LEVEL_M**2, 0.0], counts)
    return ErrorBelief(pipes, valves, variance, np.zeros(sum(counts)), np.zeros((0, sum(counts))))


def prior_resistance_errors(pipes: int, samples: int) -> Floats:
    """Draw errors in the resistances, always the same, so that one input gives one plan."""
    draws = np.random.default_rng(0).standard_normal((samples, pipes + 1))
    return _PIPE_ERROR * draws[:, 1:] + _COMMON_PIPE_ERROR * draws[:, :1]


def prior_samples(belief: ErrorBelief, count: int = _SAMPLES) -> Floats:
    others = np.sqrt(belief.variance[belief.pipes :])
    draws = np.random.default_rng(2).standard_normal((count, len(others)))
    return np.hstack([prior_resistance_errors(belief.pipes, count), draws * others])


def robust_fit(prior: ErrorBelief, evidence: Evidence) -> tuple[ErrorBelief, Floats, Evidence]:
    """Learn each sensor's noise and the size of its level error, and give outliers less weight.

    Returns the belief, each sensor's extra variance, and the evidence with its final noise.
    """
    rows, sensors = evidence.sensor, len(prior.mean) - prior.pipes - prior.valves
    levels, variance = slice(-sensors, None), prior.variance.copy()
    of_levels = evidence.rates[:, levels]
    from_model = replace(prior, variance=np.append(variance[:-sensors], np.zeros(sensors)))
    covariance = from_model.times_prior(evidence.rates) @ evidence.rates.T + evidence.noise
    extra, outlying = np.zeros(sensors), np.zeros(len(rows))
    counts = np.bincount(rows, minlength=sensors)
    for _ in range(_REWEIGHTINGS):
        from_levels = of_levels * variance[levels] @ of_levels.T
        precision = np.linalg.inv(covariance + from_levels + np.diag(extra[rows] + outlying))
        weighted = precision @ evidence.residual
        # How far each reading is from what all the others imply, and how far it ought to be.
        square = (weighted / np.diag(precision)) ** 2
        usual = 1 / np.diag(precision) - outlying
        excess = np.minimum(square, _OUTLIER_SIGMAS**2 * usual) - usual
        extra += np.bincount(rows, excess, sensors) / (counts + _NOISE_PRIOR_READINGS)
        extra = np.maximum(extra, 0)
        outlying = np.maximum(square / _OUTLIER_SIGMAS**2 - usual, 0)
        read = (variance[levels] > 0) & (counts > 0)
        level = variance[levels] * (weighted @ of_levels)
        doubt = variance[levels] - variance[levels] ** 2 * np.diag(
            of_levels.T @ precision @ of_levels
        )
        own = level**2 + doubt
        if read.any():
            shared = _LEAST_LEVEL_M**2 + (own + np.median(own[read])) / 2
            variance[levels] = np.where(read, shared, variance[levels])
    evidence = replace(evidence, noise=evidence.noise + np.diag(extra[rows] + outlying))
    return posterior(replace(prior, variance=variance), evidence), extra, evidence


def posterior(prior: ErrorBelief, evidence: Evidence) -> ErrorBelief:
    """Only the prior variances of `prior` count."""
    lower, explained = _whitened(prior, evidence)
    mean = solve_triangular(lower, evidence.residual, lower=True) @ explained
    largest = np.log(_LARGEST_FACTOR)
    mean[: prior.pipes] = np.clip(mean[: prior.pipes], -largest, largest)
    return replace(prior, mean=mean, explained=explained)


def _whitened(belief: ErrorBelief, evidence: Evidence) -> tuple[Floats, Floats]:
    shared = belief.times_prior(evidence.rates)
    lower = np.asarray(np.linalg.cholesky(shared @ evidence.rates.T + evidence.noise), float)
    return lower, solve_triangular(lower, shared, lower=True)


def posterior_samples(belief: ErrorBelief, evidence: Evidence) -> Floats:
    """Draw errors from the prior, and take away what such readings would have revealed."""
    drawn = prior_samples(belief, _SAMPLES)
    noises = np.random.default_rng(1).standard_normal((len(evidence.residual), _SAMPLES))
    seen = evidence.rates @ drawn.T + np.linalg.cholesky(evidence.noise) @ noises
    lower, explained = _whitened(belief, evidence)
    left: Floats = drawn - solve_triangular(lower, seen, lower=True).T @ explained
    return left
