"""Estimate what valves on further links would gain, by a linear program over a few steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.network.codes import NodeKind
from mpcd.optimize.slp.highs import Lp, LpError
from mpcd.studies.placement.operation import LinearStep, Operation

_STEPS_SAMPLED = 3  # the night, the peak and one between
_MOST_LOSS_M = 200.0  # bounds the program where no junction has a minimum
_RANGE_PRICE = 5.0  # in m of AZP for each m over the range limit
_SLACK = 1e-3  # in m or L/s; the linear answers are no more exact
_NO_EFFECT = 1e-4
_ROWS_PER_ROUND = 12
_MAX_ROUNDS = 30


@dataclass(frozen=True, order=True)
class Passage:
    """A valve on a branch. `sign` is 1 if it passes flow from the first node to the second."""

    branch: int
    sign: int


@dataclass(frozen=True, eq=False)
class _Column:
    """One valve's answers to 1 m more loss in each step, as [step, ...]."""

    passage: Passage
    outputs: Floats
    """The heads, and then how much the model's own PRVs throttle."""
    flows: Floats
    lowest: Floats


class ThrottlingProgram:
    """The site's valves and some further ones each choose a head loss in each sampled step."""

    def __init__(self, operation: Operation) -> None:
        self._operation, model = operation, operation.model
        ordinary = ~operation.cleaning | operation.cleaning.all()  # the program needs some step
        samples = operation.samples(ordinary, _STEPS_SAMPLED)
        steps = [sample.step for sample in samples]
        self._weights = np.array([sample.weight for sample in samples], dtype=float)
        self._responses = [LinearStep(operation, step, regulating=False) for step in steps]
        self.flows = np.array([one.state.flows for one in self._responses])
        self._junctions = operation.layout.heads
        self._prvs = np.unique(np.concatenate([one.active for one in self._responses]))
        # A PRV that is fully open would pass on a fall in pressure, which the answers leave out.
        spare = [
            np.where(np.isin(self._prvs, one.active), abs(one.throttling[self._prvs]), np.inf)
            for one in self._responses
        ]
        self._room = np.hstack([operation.room_m[steps], spare])
        self._swing = operation.run.pressure_m[steps[0]] - operation.run.pressure_m[steps[-1]]
        ends = model.fitted.link_ends[model.graph.links]
        tanks = np.flatnonzero(model.fitted.node_kind == NodeKind.TANK)[:, None]
        self._into_tanks = 1.0 * (ends[:, 1] == tanks) - (ends[:, 0] == tanks)
        self._own = [self._column(Passage(int(branch), 1)) for branch in operation.layout.pcvs]
        self._least = self._solve(self._own)

    def gain(self, passages: Sequence[Passage]) -> float:
        """Return the fall in the objective, or minus infinity if they cannot be fitted."""
        return self._least - self._solve([*self._own, *map(self._column, passages)])

    def reach(self, branch: int) -> tuple[float, Floats]:
        """Return a cheap measure of how far a valve could move the heads, and their answer."""
        heads, flows = self._responses[-1].to_throttling(branch)
        heads, room = heads[self._junctions], self._room[-1, self._junctions]
        size = np.abs(heads) * self._operation.model.azp_weights
        until_shut = abs(self.flows[-1, branch]) / max(abs(flows[branch]), 1e-9)
        return float(size @ np.minimum(room, min(until_shut, _MOST_LOSS_M))), heads

    def _column(self, passage: Passage) -> _Column:
        graph, branch, sign = self._operation.model.graph, passage.branch, passage.sign
        answers = [one.to_throttling(branch) for one in self._responses]
        heads, flows = (sign * np.array(part) for part in zip(*answers, strict=True))
        padded = np.pad(heads, ((0, 0), (0, 1)))
        prvs = padded[:, graph.start_node[self._prvs]] - padded[:, graph.end_node[self._prvs]]
        # A shut valve may hold back a higher head downstream, which is a negative loss.
        until_shut = self.flows[:, branch] * sign / np.maximum(-sign * flows[:, branch], 1e-6)
        now = np.array([one.throttling[branch] for one in self._responses])
        lowest = np.minimum(np.minimum(-now, until_shut), 0)
        return _Column(passage, np.hstack([heads[:, self._junctions], prvs]), flows, lowest)

    def _solve(self, columns: Sequence[_Column]) -> float:
        """Return the change in the objective. Limits on heads join the program as they break."""
        steps, widest = len(self._weights), self._operation.model.site.limits.max_range_m
        price = _RANGE_PRICE * self._weights.sum()
        if not columns:
            return float(price * max(np.abs(self._swing).max() - (widest or np.inf), 0))
        rates = np.stack([column.outputs for column in columns], axis=-1)  # [step, output, valve]
        heads = rates[:, self._junctions]
        cost = self._weights[:, None] * (self._operation.model.azp_weights @ heads)
        lowest = np.column_stack([column.lowest for column in columns]).clip(-_MOST_LOSS_M)
        lp = Lp()
        losses = lp.add_columns(cost.ravel(), lowest.ravel(), _MOST_LOSS_M).reshape(steps, -1)
        over_range = lp.add_columns(np.array([price]), 0, np.inf)
        self._add_flow_rows(lp, losses, columns)
        range_columns = np.concatenate([losses[0], losses[-1], over_range])
        for _ in range(_MAX_ROUNDS):
            try:
                values, _ = lp.solve()
            except LpError:
                return np.inf
            change = (rates @ values[losses][:, :, None])[:, :, 0]
            step, output = np.divmod(_worst(-change - self._room), change.shape[1])
            lp.add_rows(losses[step], rates[step, output], -self._room[step, output])
            wide = np.zeros(0, dtype=np.intp)
            if widest and steps > 1:
                swing = self._swing + (change[0] - change[-1])[self._junctions]
                wide = _worst(np.abs(swing) - widest - values[over_range])
                side = np.sign(swing[wide])[:, None]
                row = np.hstack([-side * heads[0, wide], side * heads[-1, wide], abs(side)])
                columns_of_rows = np.tile(range_columns, (len(wide), 1))
                lp.add_rows(columns_of_rows, row, side[:, 0] * self._swing[wide] - widest)
            if not len(step) and not len(wide):
                break
        return float((cost * values[losses]).sum() + price * values[over_range].sum())

    def _add_flow_rows(self, lp: Lp, losses: Ints, columns: Sequence[_Column]) -> None:
        """No valve passes reverse flow, and no tank gives more water than it does now."""
        for column in columns:
            branch, sign = column.passage.branch, column.passage.sign
            rates = sign * np.column_stack([other.flows[:, branch] for other in columns])
            rates[np.abs(rates) < _NO_EFFECT] = 0
            lp.add_rows(losses, rates, -sign * self.flows[:, branch] - 10 * _SLACK)
        links = self._into_tanks.shape[1]
        for into_tank in self._into_tanks:
            rates = np.column_stack([column.flows[:, :links] @ into_tank for column in columns])
            row = (rates * self._weights[:, None]).reshape(1, -1) / self._weights.sum()
            lp.add_rows(losses.reshape(1, -1), row, np.array([-10 * _SLACK]))


def _worst(excess: Floats) -> Ints:
    """Return the flat places of the largest breaches."""
    broken = np.flatnonzero(excess > _SLACK)
    return broken[np.argsort(-excess.ravel()[broken], kind="stable")[:_ROWS_PER_ROUND]]
