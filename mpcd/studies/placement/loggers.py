"""Choose loggers and meters: where readings say most about the junctions that set the pressure."""

import numpy as np
from scipy.special import logsumexp

from mpcd.arrays import Bools, Floats, Ints
from mpcd.feedback.corrections.calibration import prior_resistance_errors
from mpcd.feedback.sensor_model import LOGGER_NOISE_M
from mpcd.model.site_model import SiteModel
from mpcd.records.schedule import Schedule
from mpcd.site.measurements import Logger, Meter
from mpcd.studies.placement.operation import LinearStep, Operation

_DRAWS = 128  # of errors in the pipes' resistances
_SIGMAS = 3
_FLOW_LEVELS = 4  # sampled for each junction that sets the pressure
_MOST_STEPS = 24  # bounds the memory, at 12 kB for each junction
_NEARLY_M = 0.5  # junctions whose risk is this near a step's worst count with it
_FLOWING_L_S = 1e-3  # a closed pipe's loss is no friction


def inlet_meters(model: SiteModel) -> tuple[Meter, ...]:
    """Meter every link at a reservoir or a tank, so that the total demand is known."""
    network = model.network
    at_source = np.flatnonzero(network.link_ends.max(axis=1) >= network.junction_count)
    return tuple(
        Meter(link=model.links[link]) for link in np.intersect1d(at_source, model.graph.links)
    )


def critical_loggers(
    model: SiteModel, schedule: Schedule | None, count: int, allowed: Bools | None = None
) -> tuple[Logger, ...]:
    """Add loggers to the site's, the most useful first, at junctions that are `allowed`.

    A customer's risk is how far wrong roughness could leave it under its minimum. Each logger goes
    where its readings most lower the sum, over the steps, of each step's worst risk.
    """
    free = np.ones(len(model.junctions), dtype=bool) if allowed is None else allowed.copy()
    customers = model.min_pressure_m > 0
    if not count or not customers.any():
        return ()
    operation = Operation(model, schedule)
    room = np.where(customers, operation.run.pressure_m - operation.minimums_m(), np.inf)
    steps, weights = _telling_steps(operation, room)
    room = room[steps]
    errors = np.array([_head_errors(operation, step) for step in steps.tolist()])
    for logger in model.site.logger:
        free[model.junction_index[logger.junction]] = False
        errors = _once_read(errors, model.junction_index[logger.junction])
    chosen: list[int] = []
    while len(chosen) < count and free.any():
        variance = (errors**2).mean(axis=1)
        worst = (_SIGMAS * np.sqrt(variance) - room).argmax(axis=1)
        places = sorted({_best_witness(errors[k], int(at), free) for k, at in enumerate(worst)})
        risks = [
            _worst_risks(variance - _explained_variance(errors, place), room) @ weights
            for place in places
        ]
        chosen.append(places[int(np.argmin(risks))])
        free[chosen[-1]] = False
        errors = _once_read(errors, chosen[-1])
    return tuple(Logger(junction=model.junctions[junction]) for junction in chosen)


def _telling_steps(operation: Operation, room: Floats) -> tuple[Ints, Ints]:
    """Let a few steps stand for all those in which one junction has the least room."""
    tightest = room.argmin(axis=1)
    setters = np.unique(tightest)
    levels = min(max(_MOST_STEPS // len(setters), 1), _FLOW_LEVELS)
    samples = [one for at in setters for one in operation.samples(tightest == at, levels)]
    samples = sorted(samples, key=lambda one: -one.weight)[:_MOST_STEPS]
    return np.array([one.step for one in samples]), np.array([one.weight for one in samples])


def _head_errors(operation: Operation, step: int) -> Floats:
    """Return how far wrong the heads are, as [draw, junction]."""
    layout, response = operation.layout, LinearStep(operation, step, regulating=True)
    flowing = np.abs(response.state.flows[layout.pipes]) > _FLOWING_L_S
    losses = np.zeros((_DRAWS, len(response.loss)))
    draws = prior_resistance_errors(len(layout.pipes), _DRAWS)
    losses[:, layout.pipes] = draws * flowing * response.loss[layout.pipes]
    return np.array([response.to_losses(one)[0][layout.heads] for one in losses], dtype=np.float32)


def _best_witness(errors: Floats, junction: int, free: Bools) -> int:
    """Return the junction itself, or else the free one whose error says most about it."""
    if free[junction]:
        return junction
    covariance = errors[:, junction] @ errors / _DRAWS
    explained = covariance**2 / ((errors**2).mean(axis=0) + LOGGER_NOISE_M**2)
    return int(np.where(free, explained, -1).argmax())


def _regression(errors: Floats, place: int) -> tuple[Floats, Floats]:
    """Return each error's covariance with a logger's, and the variance of its reading."""
    seen = errors[:, None, :, place]
    return (seen @ errors)[:, 0] / _DRAWS, (seen**2).mean(axis=2) + LOGGER_NOISE_M**2


def _explained_variance(errors: Floats, place: int) -> Floats:
    covariance, variance = _regression(errors, place)
    return covariance**2 / variance


def _once_read(errors: Floats, place: int) -> Floats:
    covariance, variance = _regression(errors, place)
    return errors - errors[:, :, place, None] * (covariance / variance)[:, None]


def _worst_risks(variance: Floats, room: Floats) -> Floats:
    risk = _SIGMAS * np.sqrt(np.maximum(variance, 0)) - room
    return np.asarray(_NEARLY_M * logsumexp(risk / _NEARLY_M, axis=1))
