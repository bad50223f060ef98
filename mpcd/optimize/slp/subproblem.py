"""The whole horizon's problem, linearised: an elastic LP that takes up limits as they break."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.nodal import ACTIVE, OPEN
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.problem import Limit, LimitKind
from mpcd.optimize.range_limit import RangeLimit
from mpcd.optimize.slp.highs import Lp
from mpcd.optimize.slp.levels import LevelColumns, TankPrices
from mpcd.optimize.slp.trust_region import Move

Key = TypeVar("Key")

_BROKEN = 1e-5
_NEAR = 0.3  # rows this close to binding are carried into the next LP
_NEW_ROWS_PER_STEP = 3
_NEW_JUNCTIONS = 6
_MAX_ROUNDS = 40
_FLOWING_L_S = 0.01  # over what a shut valve leaks
_PAST_OPEN_M = 0.0005  # enough for the next LP to find the valve on the other side
_DRIFT_COST = 1e-4  # draws a setpoint that has no effect towards where it has one


@dataclass(frozen=True, eq=False)
class Rows:
    """Where one limit has rows. The range limit's floor and ceiling come after the others."""

    instants: Ints
    outputs: Ints


@dataclass(frozen=True, eq=False)
class Proposal:
    change: Move
    step_gains: Floats
    """The predicted fall in each step's objective."""
    penalty: float
    """The predicted price of the breaches that remain."""
    rows: tuple[Rows, ...]
    """Those that bind, or nearly."""
    duals: tuple[Floats, ...]
    tank_prices: TankPrices

    @property
    def gain(self) -> float:
        return float(self.step_gains.sum())


def propose(
    iterate: Iterate,
    radius: Move,
    seeds: Sequence[Rows] = (),
    shift_cost: float = 0.0,
    breached: Bools | None = None,
) -> Proposal:
    """Return the best change within `radius`, starting with the rows in `seeds`.

    Shifting a PCV's flow by its whole radius costs `shift_cost` of the step's objective. The duals
    are the problem's own only where that is 0. Steps that have `breached` a limit move with care.
    """
    program = _Program(iterate, radius, shift_cost)
    if breached is not None:
        program.add_event_rows(breached)
    for family, rows in zip(program.families, seeds, strict=False):
        program.add(family, rows.instants, rows.outputs)
    for _ in range(_MAX_ROUNDS):
        values, duals = program.lp.solve()
        change, rise_m = values[program.controls], values[program.levels.columns]
        predicted = iterate.predict(change, rise_m)
        solved = [(family, family.rows, family.places) for family in program.families]
        if not program.add_broken(values, predicted):
            break
    near, near_duals, penalty = [], [], program.levels.find_penalty(values)
    for family, rows, places in solved:
        kept = program.room(family, rows, values, predicted) < _NEAR
        near.append(Rows(rows.instants[kept], rows.outputs[kept]))
        near_duals.append(duals[places[kept]])
        penalty += family.price * sum(values[c] for c in family.slacks.values() if c < len(values))
    gains = -(program.gradient * change).sum(axis=1)
    gains -= (program.levels.gradient * rise_m)[:-1].sum(axis=1)
    valves = iterate.problem.layout.valves
    flows = np.split(predicted[: len(change), valves] - iterate.outputs[:, valves], 2, axis=1)[0]
    prices = program.levels.find_prices(duals)
    return Proposal(Move(change, flows), gains, penalty, tuple(near), tuple(near_duals), prices)


class _LimitRows:
    """One limit's rows and slacks. Without a `limit`, it is one side of the range's band."""

    def __init__(self, sign: int, price: float, limit: Limit | None = None) -> None:
        self.sign, self.price, self.limit = sign, price, limit
        self.rows = Rows(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))
        self.places = np.zeros(0, dtype=np.intp)
        self.slacks: dict[tuple[int, int], int] = {}


class _Program:
    def __init__(self, iterate: Iterate, radius: Move, shift_cost: float) -> None:
        self.iterate, self.problem, self.lp = iterate, iterate.problem, Lp()
        self.gradient = np.zeros_like(iterate.controls)
        for row, point in zip(self.gradient, iterate.points, strict=True):
            row[: len(point.gradient)] = point.gradient
        self.controls = self._add_controls(radius)
        self.levels = LevelColumns(self.lp, iterate, self.controls)
        self.causes = np.hstack([self.controls, self.levels.columns[:-1], self.levels.columns[1:]])
        """By step, the columns that its outputs depend on."""
        self._add_valve_rows(radius, shift_cost)
        self._add_move_rows()
        self._add_budget_rows()
        self.families = [
            _LimitRows(limit.sign, limit.kind.price, limit) for limit in self.problem.limits
        ]
        if self.problem.band:
            self.families += [
                _LimitRows(1, LimitKind.RANGE.price),
                _LimitRows(-1, LimitKind.RANGE.price),
            ]
        self.band_levels: dict[int, int] = {}

    def _add_controls(self, radius: Move) -> Ints:
        iterate, problem, pcvs = self.iterate, self.problem, self.problem.layout.pcvs
        lower = np.clip(problem.lower - iterate.controls, -radius.controls, 0)
        upper = np.clip(problem.upper - iterate.controls, 0, radius.controls)
        cost = self.gradient.copy()
        for step, point in enumerate(iterate.points):
            # An idle valve's setpoint may follow its neighbours, as long as the valve stays idle.
            for valve in np.flatnonzero(~point.regulating):
                gap = iterate.model.outlet_pressures(point.state)[valve] - point.controls[valve]
                branch, state = pcvs[valve], point.state
                if state.status[branch] == OPEN or state.flows[branch] > _FLOWING_L_S:
                    lower[step, valve] = np.clip(gap, lower[step, valve], 0)
                    cost[step, valve] = _DRIFT_COST
                else:
                    upper[step, valve] = np.clip(gap, 0, upper[step, valve])
                    cost[step, valve] = -_DRIFT_COST
        return self.lp.add_columns(cost.ravel(), lower.ravel(), upper.ravel()).reshape(cost.shape)

    def _add_valve_rows(self, radius: Move, shift_cost: float) -> None:
        """A regulating PCV passes no reverse flow and adds no head."""
        iterate, layout = self.iterate, self.problem.layout
        steps, valves = np.nonzero([point.regulating for point in iterate.points])

        def room_and_rates(outputs: Ints) -> tuple[Floats, Floats]:
            rates = self._rates(steps, outputs)
            rates[np.abs(rates) < 1e-4] = 0  # only the leakage of closed links
            return np.maximum(iterate.outputs[steps, outputs], 0), rates

        throttling, rates = room_and_rates(layout.valves.start + len(layout.pcvs) + valves)
        self.lp.add_rows(self.causes[steps], rates, -throttling)

        flow, rates = room_and_rates(layout.valves.start + valves)
        bound = radius.flows[steps, valves]
        cost = shift_cost * iterate.sizes[steps] / bound
        more, less = (self.lp.add_columns(cost, 0, most) for most in (bound, np.fmin(flow, bound)))
        columns = np.column_stack([self.causes[steps], more, less])
        rates = np.hstack([rates, np.tile([-1.0, 1.0], (len(steps), 1))])
        self.lp.add_rows(columns, rates, np.zeros(len(steps)), 0)

    def add_event_rows(self, in_steps: Bools) -> None:
        """At each event of these steps, a PCV may only just begin or cease to throttle.

        The event's derivatives say nothing of the other side.
        """
        iterate, problem, layout = self.iterate, self.problem, self.problem.layout
        chosen = np.flatnonzero(in_steps[problem.step_of])
        chosen = chosen[chosen >= len(problem.steps)]
        if not len(chosen):
            return
        states = [iterate.point_at(instant).state for instant in chosen.tolist()]
        status = np.array([state.status[layout.pcvs] for state in states])

        events, valves = np.nonzero(status == ACTIVE)
        instants, outputs = chosen[events], layout.valves.start + len(layout.pcvs) + valves
        throttling = np.maximum(iterate.instant_outputs[instants, outputs], 0)
        columns = self.causes[problem.step_of[instants]]
        self.lp.add_rows(columns, self._rates(instants, outputs), -throttling - _PAST_OPEN_M)

        events, valves = np.nonzero(status == OPEN)
        instants, steps = chosen[events], problem.step_of[chosen[events]]
        delivered = np.array([iterate.model.outlet_pressures(state) for state in states])
        unused = np.maximum(iterate.controls[steps, valves] - delivered[events, valves], 0)
        rates = -self._rates(instants, layout.outlets[valves])
        rates[np.arange(len(valves)), valves] += 1
        self.lp.add_rows(self.causes[steps], rates, -unused - _PAST_OPEN_M)

    def _add_move_rows(self) -> None:
        for valve in np.flatnonzero(np.isfinite(self.problem.max_move)):
            moves, most = np.diff(self.iterate.controls[:, valve]), self.problem.max_move[valve]
            columns = np.column_stack([self.controls[1:, valve], self.controls[:-1, valve]])
            signs = np.tile([1.0, -1.0], (len(moves), 1))
            self.lp.add_rows(
                columns, signs, np.minimum(-most - moves, 0), np.maximum(most - moves, 0)
            )

    def _add_budget_rows(self) -> None:
        if budget := self.problem.budget:
            flushes = self.problem.layout.flushes
            columns, left = (
                self.controls[:, flushes],
                budget.left(self.iterate.controls[:, flushes]),
            )
            counted = np.repeat(budget.steps, columns.shape[1], axis=1).astype(float)
            self.lp.add_rows(np.tile(columns.ravel(), (len(left), 1)), -counted, -left)

    def _rates(self, instants: Ints, outputs: Ints) -> Floats:
        rates = np.zeros((len(instants), self.controls.shape[1]))
        for row, instant, output in zip(rates, instants.tolist(), outputs.tolist(), strict=True):
            column = self.iterate.point_at(instant).jacobian[:, output]
            row[: len(column)] = column
        return np.hstack([rates, self.levels.find_rates(instants, outputs)])

    def add(self, family: _LimitRows, instants: Ints, outputs: Ints) -> int:
        """Add those of the rows that are new, and return how many."""
        width = self.iterate.outputs.shape[1]
        known = family.rows.instants * width + family.rows.outputs
        new = np.setdiff1d(instants * width + outputs, known)
        if family.limit:
            new = new[np.isfinite(self._bound(family, Rows(*np.divmod(new, width))))]
        if not len(new):
            return 0
        rows = Rows(*np.divmod(new, width))
        extra, coefficients = self._own_columns(family, rows)
        places = self.lp.add_rows(
            np.hstack([self.causes[self.problem.step_of[rows.instants]], extra]),
            np.hstack([family.sign * self._rates(rows.instants, rows.outputs), coefficients]),
            family.sign
            * (
                self._bound(family, rows)
                - self.iterate.instant_outputs[rows.instants, rows.outputs]
            ),
        )
        family.rows = Rows(
            np.append(family.rows.instants, rows.instants),
            np.append(family.rows.outputs, rows.outputs),
        )
        family.places = np.append(family.places, places)
        return len(new)

    def _bound(self, family: _LimitRows, rows: Rows) -> Floats:
        """Return each row's bound; a band's is measured from its level, which is a column."""
        steps, band = self.problem.step_of[rows.instants], self.problem.band
        if family.limit:
            bound: Floats = family.limit.bound[steps, rows.outputs - family.limit.outputs.start]
            return bound
        assert band
        return (band.top if family.sign < 0 else band.bottom)[steps, rows.outputs]

    def _own_columns(self, family: _LimitRows, rows: Rows) -> tuple[Ints, Floats]:
        """Return the slack and band columns that the rows refer to, adding any that are new."""
        groups = self.iterate.groups[rows.outputs].tolist()
        columns = []
        if family.limit or family.sign < 0:
            steps = (self.problem.step_of[rows.instants] * bool(family.limit)).tolist()
            keys = list(zip(steps, groups, strict=True))
            columns.append((self._columns(family.slacks, keys, family.price, 0), 1.0))
        if not family.limit:
            levels = self._columns(self.band_levels, rows.outputs.tolist(), 0, -np.inf)
            columns.append((levels, -float(family.sign)))
        indexes, signs = zip(*columns, strict=True)
        return np.column_stack(indexes), np.tile(signs, (len(groups), 1))

    def _columns(self, known: dict[Key, int], keys: list[Key], cost: float, lower: float) -> Ints:
        if new := [key for key in dict.fromkeys(keys) if key not in known]:
            added = self.lp.add_columns(np.full(len(new), cost, dtype=float), lower, np.inf)
            known.update(zip(new, added.tolist(), strict=True))
        return np.array([known[key] for key in keys])

    def room(self, family: _LimitRows, rows: Rows, values: Floats, predicted: Floats) -> Floats:
        """Return how far each row is from binding."""
        if not len(rows.instants):
            return np.zeros(0)
        extra, coefficients = self._own_columns(family, rows)
        inside = family.sign * (predicted[rows.instants, rows.outputs] - self._bound(family, rows))
        room: Floats = inside + (values[extra] * coefficients).sum(axis=1)
        return room

    def add_broken(self, values: Floats, predicted: Floats) -> int:
        """Add the rows that the predicted outputs break most, and return how many."""
        added, step_of = 0, self.problem.step_of
        extremes = self.problem.find_extremes(predicted)
        for family in self.families:
            if limit := family.limit:
                is_broken = extremes.excess(limit).max(axis=1) > _BROKEN
                excess = {
                    instant: limit.excess(predicted[instant], step_of[instant])
                    for instant in np.flatnonzero(is_broken[step_of]).tolist()
                }
                worst = self._worst(family, excess, limit.outputs, values, _NEW_ROWS_PER_STEP)
                added += self.add(family, *worst)
        if band := self.problem.band:
            floor, ceiling = self.families[-2:]
            excess, outputs = {0: extremes.range_excess(band)}, self.problem.layout.heads
            _, junctions = self._worst(ceiling, excess, outputs, values, _NEW_JUNCTIONS)
            heads, band = predicted[:, junctions], band.at(junctions)
            band = RangeLimit(band.bottom[step_of], band.top[step_of])
            over_level = heads - np.mean(band.levels(heads), axis=0)
            for family, side in ((floor, band.bottom), (ceiling, band.top)):
                instants, places = np.nonzero(family.sign * (over_level - side) < _NEAR)
                added += self.add(family, instants, junctions[places])
        return added

    def _worst(
        self,
        family: _LimitRows,
        excess: dict[int, Floats],
        among: slice,
        values: Floats,
        count: int,
    ) -> tuple[Ints, Ints]:
        """Pick at each instant the worst output of up to `count` groups, beyond their slacks."""
        instants, outputs = [], []
        groups = self.iterate.groups[among]
        slacks: dict[int, list[tuple[int, float]]] = {}
        for (step, group), column in family.slacks.items():
            if values[column] > 0:
                slacks.setdefault(step, []).append((group, values[column]))
        for instant, row in excess.items():
            for group, slack in slacks.get(int(self.problem.step_of[instant]), ()):
                row[groups == group] -= slack
            for _ in range(count):
                if row[worst := int(row.argmax())] <= _BROKEN:
                    break
                instants.append(instant)
                outputs.append(worst + among.start)
                row[groups == groups[worst]] = 0
        return np.array(instants, dtype=np.intp), np.array(outputs, dtype=np.intp)
