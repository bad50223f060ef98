"""What each event would add to the sensors, at one reading."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.feedback.demand.drift import DAYS
from mpcd.feedback.events import filter as bayes
from mpcd.feedback.events.filter import EventBelief
from mpcd.feedback.events.hypotheses import (
    HOURS_A_YEAR,
    KINDS,
    SHUT_PIPES,
    hypotheses_of,
)
from mpcd.feedback.events.places import (
    PlainMisfit,
    closure_effect,
    likely_closures,
    locate_burst,
    unknown_place,
)
from mpcd.feedback.events.reading import FieldReading, LinearReading, state_layout
from mpcd.feedback.events.watch import EventWatch, name_event
from mpcd.network.hydraulics.newton import HydraulicsError

WORTH_SOLVING = 0.05
"""The probability from which an event's effect is solved, and not linearised."""
_FORGOTTEN = 1e-7  # a pipe that is less likely than this to be shut is dropped
_LEAST_SOLVED = 0.5  # in m or L/s: first order is exact enough for a smaller event
_IMPLAUSIBLE = 2.0  # times the whole network's forecast
_JUMP_SIGMAS = 3.0
_UNNOTICED_HOURS = 1.0  # how long a pipe may have been shut before it showed


class EventEffects:
    """What each cause adds to the sensors for each unit of its size, at one reading.

    That is first order until the cause is solved, and then the secant through its likeliest size.
    """

    def __init__(self, watch: EventWatch, reading: FieldReading, linear: LinearReading) -> None:
        self.watch, self._reading, self._linear = watch, reading, linear
        self.table = table = hypotheses_of(reading.model)
        self._earlier_places, self.solved = watch.places, set[int]()
        response, seen = linear.response, reading.network.seen
        self._flows = linear.expected(reading.demand_l_s(watch.belief.states[watch.leader]))
        sensors = np.eye(len(response.predicted))
        columns = {
            "burst": linear.by_zone,
            "valve_droop": -response.by_setpoint,
            "valve_stuck": response.by_setpoint,
            "closed_link": np.zeros((len(sensors), SHUT_PIPES)),
        }
        # The last row is that of "no event".
        rates = [columns.get(cause.kind, sensors)[:, cause.place] for cause in table.causes]
        self._rates, self._origin = np.array([*rates, 0 * sensors[0]]), np.zeros(len(rates) + 1)
        self._first_order = self._rates.copy()
        for k in table.of_kind("valve_stuck"):
            self._origin[k] = seen.setpoint_m[table.causes[k].element]
        for place, pipe in enumerate(watch.pipes):
            if pipe:
                is_alive = watch.belief.probability[self._pipe_row(place)] > _FORGOTTEN
                effect = closure_effect(reading, linear, pipe) if is_alive else None
                self._set_pipe(place, pipe, effect)

    def at(self, size: Floats, first_order: bool = False) -> tuple[Floats, Floats]:
        """Return each hypothesis's effect on the sensors at these sizes, and its slope."""
        table = self.table
        slope = (self._first_order if first_order else self._rates)[table.cause]
        slope[table.is_factor > 0] *= self._flows
        return slope * (size - self._origin[table.cause])[:, None], slope

    def in_channels(self, first_order: bool = False) -> tuple[Floats, Floats]:
        effect, slope = self.at(self.watch.belief.size, first_order)
        return effect @ self._linear.channels.matrix.T, slope @ self._linear.channels.matrix.T

    def plain_misfit(self, row: int, linear: LinearReading | None = None) -> PlainMisfit:
        """Allow for the demand as one hypothesis expects it, and for nothing else."""
        linear, belief, layout = (
            linear or self._linear,
            self.watch.belief,
            state_layout(self._reading.model),
        )
        by_demand, others = linear.loading[:, layout.demand], linear.loading[:, layout.misfit]
        covariance = by_demand @ belief.covariance[layout.demand, layout.demand] @ by_demand.T
        residual = linear.residual - by_demand @ belief.states[row, layout.demand]
        return PlainMisfit(residual, covariance + others @ others.T + linear.noise)

    def surprise(self) -> float:
        """Return the largest misfit that the likeliest hypothesis leaves, in standard errors."""
        plain, leader = self.plain_misfit(self.watch.leader), self.watch.leader
        left = (
            plain.residual
            - self._linear.channels.matrix @ self.at(self.watch.belief.size)[0][leader]
        )
        return float(np.abs(bayes.whitening_of(plain.covariance) @ left).max())

    def solve(self, rows: Mapping[int, int], size: Floats) -> None:
        """Solve the network for one hypothesis of each of these causes."""
        reading, table = self._reading, self.table
        for k, row in rows.items():
            kind = table.causes[k].kind
            # Where a valve stuck was known before this reading.
            at = float((self.watch.belief.size if kind == "valve_stuck" else size)[row])
            change = at - self._origin[k]
            if table.is_factor[row]:
                change *= self._flows[table.causes[k].place]
            self.solved.add(k)
            event = name_event(reading.model, self.watch, row, at)
            is_linear = kind in ("logger", "closed_link") or not event.element
            if is_linear or abs(change) < _LEAST_SOLVED:
                continue
            first_order = change * self._first_order[k]
            with suppress(HydraulicsError):  # first order stands
                if kind == "meter":  # the network is sound, but its demand is another
                    added = first_order + reading.solve_event(self._linear, None, first_order)[1]
                else:
                    added = reading.solve_event(self._linear, event, first_order)[1]
                self._rates[k] = added / change

    def locate(self, rows: Mapping[int, int], size: Floats) -> None:
        """Add this reading to what is known of each burst's place."""
        reading = self._reading
        for k, row in rows.items():
            if self.table.causes[k].kind != "burst" or size[row] <= 0:
                continue
            burst = name_event(reading.model, self.watch, row, float(size[row]))
            earlier = self._earlier_places.get(zone := burst.zone or "")
            # At the onset, the change since the last reading says far more than the misfit does.
            placed = self._linear.with_flow_placed()
            misfit = self.plain_misfit(row, placed) if earlier else self._innovation(placed)
            place = earlier or unknown_place(reading.model, zone, burst.size)
            with suppress(HydraulicsError):
                place = locate_burst(place, reading, self._linear, misfit, burst)
                self.watch = replace(self.watch, places=self.watch.places | {zone: place})

    def belief_after_choosing_places(self) -> EventBelief:
        """A burst that has just chosen its place to suit the reading pays for that choice."""
        belief = self.watch.belief
        probability = belief.probability.copy()
        for k in self.just_located():
            place = self.watch.places[self.table.causes[k].element]
            probability[self.table.cause == k] *= place.share_that_fits
        return replace(belief, probability=probability)

    def just_located(self) -> list[int]:
        zones = self.watch.places.keys() - self._earlier_places.keys()
        return [k for k in self.table.of_kind("burst") if self.table.causes[k].element in zones]

    def bursts_by_balance(self) -> dict[int, int]:
        """Return the bursts that would explain a jump in a balance, whatever the loggers say."""
        innovation, zones, table = (
            self._innovation(self._linear),
            self._linear.channels.zones,
            self.table,
        )
        sigmas = (innovation.residual / np.sqrt(np.diag(innovation.covariance)))[: len(zones)]
        found = {}
        for balance in np.flatnonzero(sigmas > _JUMP_SIGMAS):
            nearness = 1 / (1 + np.abs(table.size - innovation.residual[balance]))
            for cause in np.compress(zones[balance], table.of_kind("burst")).tolist():
                found[cause] = table.likeliest_row(cause, nearness)
        return found

    def is_flow_implausible(self) -> bool:
        return bool(self._linear.demand_l_s.sum() > _IMPLAUSIBLE * self._reading.forecast_l_s.sum())

    def bursts_beyond_drift(self) -> Bools:
        """Mark the bursts that are larger than their zone's demand ordinarily strays."""
        causes, least = self.table.of_kind("burst"), np.full(len(self.table.causes) + 1, np.inf)
        least[causes] = _JUMP_SIGMAS * np.linalg.norm(self._reading.term_loadings[:, :DAYS], axis=1)
        return self.watch.belief.size > least[self.table.cause]

    def located_bursts(self) -> dict[int, int]:
        table, places = self.table, self.watch.places
        causes = (k for k in table.of_kind("burst") if table.causes[k].element in places)
        return {k: table.likeliest_row(k, self._nearness_to_place(k)) for k in causes}

    def _nearness_to_place(self, cause: int) -> Floats:
        flow = self.watch.places[self.table.causes[cause].element].flow_l_s
        nearness: Floats = 1 / (1 + np.abs(self.watch.belief.size - flow))
        return nearness

    def _innovation(self, linear: LinearReading) -> PlainMisfit:
        belief = self.watch.belief
        covariance = linear.loading @ belief.covariance @ linear.loading.T + linear.noise
        return PlainMisfit(linear.residual - linear.loading @ belief.states[0], covariance)

    def add_closures(self) -> None:
        """Give the pipes that could explain a surprise the places of less likely ones."""
        reading, now_s = self._reading, self._reading.network.seen.instant.timestamp()
        found = likely_closures(reading, self._linear, self.plain_misfit(0))
        rate = KINDS["closed_link"].per_year / HOURS_A_YEAR * max(reading.hours, _UNNOTICED_HOURS)
        belief, rows = self.watch.belief, [self._pipe_row(k) for k in range(SHUT_PIPES)]
        new = [pipe for pipe in list(found)[:SHUT_PIPES] if pipe not in self.watch.pipes]
        free = [
            k for k in np.argsort(belief.probability[rows]).tolist() if rows[k] != self.watch.leader
        ]
        for pipe, place in zip(new, free, strict=False):
            share, effect = found[pipe]
            chance = belief.probability[0] * min(rate * share, WORTH_SOLVING)
            if belief.probability[rows[place]] < WORTH_SOLVING:
                belief = bayes.begin_hypothesis(belief, rows[place], chance, 1.0, now_s)
                self.watch = replace(self.watch, belief=belief)
                self._set_pipe(place, pipe, effect)

    def _pipe_row(self, place: int) -> int:
        return int(np.argmax(self.table.cause == self.table.of_kind("closed_link")[place]))

    def _set_pipe(self, place: int, pipe: str, effect: Floats | None) -> None:
        """With no effect, the place is emptied."""
        pipes, belief = list(self.watch.pipes), self.watch.belief
        pipes[place] = "" if effect is None else pipe
        if effect is None:
            belief = bayes.begin_hypothesis(belief, self._pipe_row(place), 0.0, 1.0, 0.0)
        self._rates[self.table.of_kind("closed_link")[place]] = 0 if effect is None else effect
        self.watch = replace(self.watch, belief=belief, pipes=tuple(pipes))
