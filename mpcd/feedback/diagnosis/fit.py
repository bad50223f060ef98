"""How well one set of suspects explains one set of readings, at their most likely sizes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.feedback.calibration import Calibration, error_rates
from mpcd.feedback.sensor_model import SensorResponse, sensor_response
from mpcd.feedback.steady_state import ObservedNetwork, SteadyState
from mpcd.network.hydraulics.newton import State
from mpcd.records import tags
from mpcd.records.field import Suspect

_ITERATIONS = 5
_SETTLED = 0.3  # squared standard errors that one more iteration could gain
_HEAVY_TAIL = 6.0  # the most, in squared standard errors, that an unalarming demand can cost
_LEAST_ERROR_L_S = 0.1
UNKNOWN_SIZE = 1e3
"""The standard deviation of a size of which nothing is known, in m or L/s."""


@dataclass(frozen=True, eq=False)
class ReadingSet:
    """Readings of one moment. Arrays are by sensor, or by zone."""

    network: ObservedNetwork
    calibration: Calibration
    measured: Floats
    """Less each logger's level error; NaN where there is no reading."""
    expected_l_s: Floats
    error_l_s: Floats
    is_learning: Bools
    """Whether a zone's forecast is still too little known for a surprise to mean a burst."""
    misfit: Floats | float = 0.0
    """The variance of what the model ordinarily gets wrong at each sensor."""

    @property
    def present(self) -> Bools:
        return np.isfinite(self.measured)


@dataclass(frozen=True)
class Hypothesis:
    """A suspect, and how far from its given size the true one may be."""

    suspect: Suspect
    size_error: float
    first_size: float | None = None
    """Where the search begins, if not at the given size."""


@dataclass(frozen=True, eq=False)
class ReadingFit:
    suspects: tuple[Suspect, ...]
    """At their most likely sizes."""
    demand_l_s: Floats
    prior_variance: Floats
    variance: Floats
    """Of each zone's demand, before the readings and after them."""
    cost: float
    """What is left unexplained, in squared standard errors."""
    solved: SteadyState
    response: SensorResponse
    predicted: Floats
    covariance: Floats
    """Of every sensor's surprise, with the doubt in demands and sizes."""
    surprise: Floats
    """Against the expected demands and the given sizes, to first order."""


def explain(
    readings: ReadingSet, hypotheses: Sequence[Hypothesis], guess: State | None = None
) -> ReadingFit:
    """Find the demands and sizes by Gauss-Newton steps, and return the best that was met."""
    network, present, zones = readings.network, readings.present, len(readings.expected_l_s)
    prior = np.append(readings.expected_l_s, [h.suspect.size for h in hypotheses])
    errors = np.append(readings.error_l_s + _LEAST_ERROR_L_S, [h.size_error for h in hypotheses])
    lowest = np.append(np.zeros(zones), [_least_size(h.suspect) for h in hypotheses])
    first = [h.suspect.size if h.first_size is None else h.first_size for h in hypotheses]
    values, best = np.append(readings.expected_l_s, first), None
    for _ in range(_ITERATIONS):
        suspects = tuple(
            replace(h.suspect, size=float(size))
            for h, size in zip(hypotheses, values[zones:], strict=True)
        )
        solved = network.solve(values[:zones], suspects, guess)
        response, guess = sensor_response(network, solved), solved.state
        rates = np.column_stack(
            [response.by_node_demand @ network.shares.T]
            + [size_rates(network, response, suspect) for suspect in suspects]
        )
        misread = np.array([s.kind in ("logger", "meter") for s in suspects], dtype=bool)
        predicted = response.predicted + rates[:, zones:] @ (values[zones:] * misread)
        noise = _noise(readings, response)
        residual, variance = readings.measured - predicted, errors**2
        surprise = residual + rates @ (values - prior)
        for _ in range(2):
            covariance = noise + rates * variance @ rates.T
            shared = (rates * variance)[present]
            gain = np.linalg.solve(covariance[np.ix_(present, present)], shared).T
            change = gain @ surprise[present]
            left = variance - (gain * shared.T).sum(axis=1)
            used, variance = variance, _with_heavy_tails(readings, errors**2, change)
        cost = squared_length(residual, noise, present)
        cost += float(
            ((values - prior) ** 2 / _with_heavy_tails(readings, errors**2, values - prior)).sum()
        )
        found = ReadingFit(
            suspects,
            values[:zones],
            used[:zones],
            np.maximum(left[:zones], 0),
            cost,
            solved,
            response,
            predicted,
            covariance,
            surprise,
        )
        best = found if best is None or cost < best.cost else best
        proposed = np.maximum(prior + change, lowest)
        if squared_length(rates @ (proposed - values), noise, present) < _SETTLED:
            return replace(found, demand_l_s=proposed[:zones]) if best is found else best
        # A step that made things worse crossed a valve's opening or closing.
        values = proposed if best is found else (values + _values(best)) / 2
    assert best is not None
    return best


def squared_length(residual: Floats, covariance: Floats, present: Bools) -> float:
    kept = residual[present]
    return float(kept @ np.linalg.solve(covariance[np.ix_(present, present)], kept))


def size_rates(network: ObservedNetwork, response: SensorResponse, suspect: Suspect) -> Floats:
    """Differentiate the sensors' readings by a suspect's size."""
    rates = np.zeros(len(response.predicted))
    if suspect.kind == "burst":
        rates = response.by_node_demand @ network.burst_shares(suspect)
    elif suspect.kind == "valve_droop":
        rates = -response.by_setpoint[:, network.valve_of(suspect)]
    elif suspect.kind == "valve_stuck":
        rates = response.by_setpoint[:, network.valve_of(suspect)]
    elif tag := sensor_of(suspect):
        rates[network.sensors.tags.index(tag)] = 1
    return rates


def sensor_of(suspect: Suspect) -> str | None:
    """Return the tag that a suspect says is wrong."""
    tag = {"logger": tags.logger_pressure, "meter": tags.meter_flow}.get(suspect.kind)
    return tag(suspect.element) if tag else None


def _values(found: ReadingFit) -> Floats:
    return np.append(found.demand_l_s, [suspect.size for suspect in found.suspects])


def _least_size(suspect: Suspect) -> float:
    return -np.inf if sensor_of(suspect) else 0.0


def _noise(readings: ReadingSet, response: SensorResponse) -> Floats:
    shown = np.maximum(readings.calibration.extra_noise, readings.misfit)
    noise: Floats = assumed_noise(readings, response) + np.diag(shown)
    return noise


def assumed_noise(readings: ReadingSet, response: SensorResponse) -> Floats:
    """Return the covariance that the sensors' noise and the doubt in the corrections give."""
    calibration = readings.calibration
    rates = error_rates(response, readings.network.sensors.is_logger)
    from_model = calibration.belief.covariance_of(rates)
    return response.noise + from_model


def _with_heavy_tails(readings: ReadingSet, variance: Floats, change: Floats) -> Floats:
    """A surprise in demand that cannot be a burst is put down to the forecast."""
    zones, widened = len(readings.expected_l_s), variance.copy()
    least_burst = readings.network.sensors.model.site.feedback.burst_l_s or 0
    excused = (change[:zones] < least_burst) | readings.is_learning
    widened[:zones] = np.maximum(variance[:zones], excused * change[:zones] ** 2 / _HEAVY_TAIL)
    return widened
