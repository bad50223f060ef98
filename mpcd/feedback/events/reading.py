"""One moment's readings as a linear function of the filter's states.

The states are each zone's terms of drift, then what each PCV delivers, and then three errors for
each sensor: one that drifts, one that grows with the head loss or the flow, and one that grows with
any unusual flow into a zone. Each has unit variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from mpcd.arrays import Bools, Floats
from mpcd.feedback.channels import Channels, channels_of
from mpcd.feedback.demand.drift import DAYS, LASTING, TERMS, UNSEEN
from mpcd.feedback.events.hypotheses import sensor_of
from mpcd.feedback.sensor_model import SensorResponse, setting_errors
from mpcd.feedback.steady_state import ObservedNetwork, SteadyState
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.newton import State
from mpcd.records.field import Suspect

_MISFIT_HOURS = 2.0  # the correlation time of the corrected model's errors
_MISFIT_SIGMAS = 3.0  # an error beyond this is no ordinary misfit, however slowly it came
_LONG_TAILS = 2.0  # a day's worst misfit lies far beyond what its mean square suggests
_DELIVERY_M = 0.15  # how far a sound PCV's outlet strays from its setpoint
_LOSS_ERROR = 0.07  # of the head loss on the way to a logger
_FIRST_LOSS_ERROR = 0.6  # the same, until the corrections have seen a whole day
_EVENT_ERROR = 0.2  # of what a known event does to a sensor, since its place is not exact
_STARVED_M = 3.0  # what a valve may lose unforeseen, when unusual flow takes its inlet's head
_METER_NOISE, _METER_NOISE_L_S = 0.003, 0.05  # the rest is learned with the zone's own noise
_METER_DRIFT = 0.003  # of its flow
_TRADED_FLOW = 0.05  # of all demand: how far the model may be out in dividing flow between ways


@dataclass(frozen=True, eq=False)
class StateLayout:
    zones: int
    correlation: Floats
    bounds: Floats
    is_lasting: Bools

    @property
    def demand(self) -> slice:
        return slice(self.zones * len(TERMS))

    @property
    def misfit(self) -> slice:
        return slice(self.zones * len(TERMS), None)

    def terms(self, states: Floats) -> Floats:
        """Return a view of the zones' terms, as [zone, term]."""
        return states[self.demand].reshape(self.zones, len(TERMS))

    def fading(self, of_terms: Floats, hours: float) -> tuple[Floats, Floats]:
        """Return the share of each state that is kept, and the covariance that is added."""
        exponent = np.full(len(self.bounds), hours / _MISFIT_HOURS)
        exponent[self.demand] = of_terms.ravel()
        added = np.sqrt(1 - np.exp(-2 * exponent))
        kept = np.where(self.is_lasting, 1, np.exp(-exponent))
        return kept, np.outer(added, added) * self.correlation


@lru_cache(4)
def state_layout(model: SiteModel) -> StateLayout:
    site, zones = model.site, len(model.zones)
    shared = np.diag([term.shared for term in TERMS])
    of_zones = np.kron(np.ones((zones, zones)) - np.eye(zones), shared) + np.eye(zones * len(TERMS))
    others = len(site.pcv) + 3 * (len(site.logger) + len(site.meter))
    is_lasting = np.tile(np.isin(np.arange(len(TERMS)), LASTING), zones)
    return StateLayout(
        zones,
        block_diag(of_zones, np.eye(others)),
        np.append(np.full(len(of_zones), np.inf), np.full(others, _MISFIT_SIGMAS)),
        np.append(is_lasting, np.zeros(others, dtype=bool)),
    )


@dataclass(frozen=True, eq=False)
class LinearReading:
    """With no further event, `residual = loading @ states`, but for noise."""

    events: tuple[Suspect, ...]
    """The faults in the network that it already allows for."""
    demand_l_s: Floats
    """By zone, where it was linearised."""
    response: SensorResponse
    by_zone: Floats
    """The sensors' derivatives by each zone's demand."""
    is_used: Bools
    channels: Channels
    residual: Floats
    loading: Floats
    noise: Floats
    unplaced: Floats
    """By channel, the standard error from not knowing where unusual flow leaves."""

    def with_flow_placed(self) -> "LinearReading":
        """Leave that error out, so as to find the place."""
        loading = self.loading.copy()
        loading[:, -len(self.is_used) :] = 0
        return replace(self, loading=loading, noise=self.noise - np.diag(self.unplaced**2 / 4))

    def expected(self, demand_l_s: Floats) -> Floats:
        """Return what the sensors would read at another demand, to first order."""
        found: Floats = self.response.predicted + self.by_zone @ (demand_l_s - self.demand_l_s)
        return found


@dataclass(eq=False)
class FieldReading:
    """One moment. Arrays are by sensor or by zone."""

    network: ObservedNetwork
    hours: float
    """Since the last reading."""
    values: Floats
    """NaN for a sensor that was not read, or is set aside."""
    level: Floats
    scale: Floats
    passing_error: Floats
    drifting_error: Floats
    fitted_hours: float
    forecast_l_s: Floats
    term_loadings: Floats
    term_fading: Floats
    may_burst: Bools
    is_first: bool
    """Whether no zone has been measured yet."""
    last_setpoint_m: Floats
    """By PCV, at the reading before."""
    guess: State | None = None
    _responses: dict[tuple[object, ...], tuple[Floats, SensorResponse]] = field(
        default_factory=dict
    )

    @cached_property
    def model(self) -> SiteModel:
        return self.network.sensors.uncorrected

    def demand_l_s(self, states: Floats) -> Floats:
        terms = state_layout(self.model).terms(states)
        demand: Floats = self.forecast_l_s + (self.term_loadings * terms).sum(axis=1)
        return demand

    def solve(self, events: Sequence[Suspect], demand_l_s: Floats) -> SteadyState:
        return self.network.solve(demand_l_s, events, self.guess)

    def solve_event(
        self, linear: LinearReading, event: Suspect | None, first_order: Floats
    ) -> tuple[SteadyState, Floats]:
        """Return the network with one more event, and what that adds to the sensors.

        The meters' balances stay as they are: what the event adds to them is taken off the demand.
        """
        demand = np.maximum(linear.demand_l_s - self.share_out(linear.channels, first_order), 0)
        events = (*linear.events, event) if event else linear.events
        solved = self.network.solve(demand, events, linear.response.solved.state)
        return solved, self.network.sensors.read(solved.state) - linear.expected(demand)

    def share_out(self, channels: Channels, extra: Floats) -> Floats:
        """Return the zones' demands that would add this much to the meters' balances."""
        weights = channels.zones * np.linalg.norm(self.term_loadings, axis=1)
        balances = channels.matrix[: len(weights)] @ extra
        flows: Floats = balances / weights.sum(axis=1) @ weights
        return flows

    def _respond(
        self, events: Sequence[Suspect], is_used: Bools, states: Floats
    ) -> tuple[Floats, SensorResponse]:
        """Linearise at the demand that the meters show.

        Anywhere else, a burst would be credited with explaining the curvature of the head loss.
        """
        sensors = self.network.sensors
        key = (
            *((one.key, one.zone, one.size) for one in events),
            is_used[~sensors.is_logger].tobytes(),
        )
        if key not in self._responses:
            solved = self.solve(events, demand := np.maximum(self.demand_l_s(states), 0))
            self.guess = self.guess if self._responses else solved.state
            channels = channels_of(self.model, tuple(is_used.tolist()))
            missed = np.where(is_used, self.values - sensors.read(solved.state), 0)
            # No valve lets water back, so a demand under zero has no steady state to speak of.
            demand = np.maximum(demand + self.share_out(channels, missed), 0)
            solved = self.network.solve(demand, events, solved.state)
            self._responses[key] = demand, SensorResponse(sensors, solved)
        return self._responses[key]

    def _unusual_flow_l_s(self, events: Sequence[Suspect], demand: Floats, states: Floats) -> float:
        """Return the most that a zone takes beyond its usual demand, or beyond its recent one."""
        model, terms = self.model, state_layout(self.model).terms(states)
        usual = self.forecast_l_s + (self.term_loadings * terms)[:, [UNSEEN, *LASTING]].sum(axis=1)
        excess = demand - np.minimum(usual, self.demand_l_s(states))
        excess -= np.linalg.norm(self.term_loadings[:, :DAYS], axis=1)
        excess += [sum(one.size for one in events if one.zone == zone) for zone in model.zones]
        return float(excess.max(initial=0))

    def _unplaced_flow_errors(self, flow_l_s: float, response: SensorResponse) -> Floats:
        """Return each sensor's standard error from an unusual flow.

        Nobody knows where that flow leaves, or which valves it opens or starves. What it does
        to the loggers and to the division of flow is no sign of a second fault.
        """
        is_logger = self.network.sensors.is_logger
        own_m = flow_l_s * np.abs(response.by_node_demand).max(axis=1) * is_logger
        starved_m = min(own_m.max(initial=0), _STARVED_M)
        errors: Floats = np.where(is_logger, np.maximum(own_m, starved_m), flow_l_s)
        return errors

    def linearise(
        self, known: Sequence[Suspect], states: Floats, suspected_l_s: float = 0.0
    ) -> LinearReading:
        """Put the known faults into the network, and leave out the sensors that they blame.

        `suspected_l_s` is the largest possible burst whose place is still being sought.
        """
        sensors, blamed = self.network.sensors, set(map(sensor_of, known))
        events = tuple(one for one in known if not sensor_of(one))
        is_used = np.isfinite(self.values) & [tag not in blamed for tag in sensors.tags]
        demand, response = self._respond(events, is_used, states)
        channels = channels_of(self.model, tuple(is_used.tolist()))
        matrix, singles, predicted = channels.matrix, channels.singles, response.predicted
        alone = matrix * (np.arange(len(matrix)) >= len(channels.zones))[:, None]
        by_zone = response.by_node_demand @ self.network.shares.T
        at_forecast = predicted + by_zone @ (self.forecast_l_s - demand)
        residual = matrix @ np.where(is_used, self.values - at_forecast, 0)
        residual[len(channels.zones) :] -= (self.level + self.scale * predicted)[singles]

        young = max(1 - self.fitted_hours / 24, 0)
        loss = np.abs(response.head_loss_m) * (_LOSS_ERROR + young * _FIRST_LOSS_ERROR)
        if events:
            loss = loss + _EVENT_ERROR * np.abs(
                self._respond((), is_used, states)[1].predicted - predicted
            )
        # A wild meter must not widen the doubt about the others.
        total = min(np.abs(response.solved.demand).sum(), 2 * self.forecast_l_s.sum())
        traded = _TRADED_FLOW * total * ~sensors.is_logger
        unusual_l_s = max(self._unusual_flow_l_s(events, demand, states), suspected_l_s)
        unplaced = self._unplaced_flow_errors(unusual_l_s, response)
        in_doubt = matrix @ setting_errors(sensors, self.network.seen, response)
        valves = (
            matrix @ response.by_setpoint * _DELIVERY_M + in_doubt[:, : len(self.last_setpoint_m)]
        )
        loading = np.hstack(
            [
                ((matrix @ by_zone)[:, :, None] * self.term_loadings).reshape(
                    len(matrix), self.term_loadings.size
                ),
                valves,
                alone * np.hypot(_LONG_TAILS * self.drifting_error, traded),
                matrix * np.where(sensors.is_logger, loss, _METER_DRIFT * predicted),
                alone * unplaced,
            ]
        )
        own = np.hypot(_METER_NOISE * predicted, _METER_NOISE_L_S) * ~sensors.is_logger
        passing = np.sqrt(self.passing_error**2 + (traded**2 + unplaced**2) / 4)
        white = np.hstack([matrix * own, alone * passing, in_doubt])
        return LinearReading(
            events,
            demand,
            response,
            by_zone,
            is_used,
            channels,
            residual,
            loading,
            white @ white.T,
            alone @ unplaced,
        )
