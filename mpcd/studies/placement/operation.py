"""A network under a plan: its steady states, and how they answer small changes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.model.limits import site_minimums_m
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.step_data import build_layout, build_steps
from mpcd.model.timeline import cleaning_steps, time_zero
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import State
from mpcd.network.hydraulics.nodal import OPEN, NodalEquations
from mpcd.optimize.objectives import cleaning_share
from mpcd.optimize.step_model import StepModel
from mpcd.records.actuators import actuators
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule

_TOLERANCE_M = 1e-3  # enough to rank candidates
# In m for each L/s. An open valve has next to none, and rounding would swamp its flow.
_LEAST_SLOPE = 1e-5


@dataclass(frozen=True)
class TypicalStep:
    """A step that stands for `weight` steps with flows like its own."""

    step: int
    weight: int


class Operation:
    """The model from its time zero, under a schedule, or with None as it stands."""

    def __init__(self, model: SiteModel, schedule: Schedule | None) -> None:
        conditions = Conditions(schedule.start if schedule else time_zero(model))
        count = schedule.steps if schedule else model.site.horizon.steps
        self.model, self.layout = model, build_layout(model)
        self.run = simulate(model, conditions, schedule)
        self.steps = build_steps(model, conditions, count, self.run)
        self.cleaning = cleaning_steps(model.site, conditions.start, count)
        series = [valve.series(schedule) for valve in actuators(model.site)] if schedule else []
        self.controls = np.array(series, dtype=float).reshape(len(series), count).T
        self.solver = StepModel(self.layout, _TOLERANCE_M)
        self._no_control_m = self.run.lowest_m
        if schedule and model.no_worse.any():
            self._no_control_m = simulate(model, conditions, None, count).lowest_m

    def minimums_m(self, margin_m: float = 0.0) -> Floats:
        return site_minimums_m(self.model, self._no_control_m, margin_m)

    @cached_property
    def room_m(self) -> Floats:
        """How far each junction's pressure may fall, as [step, junction]."""
        wanted = self.minimums_m(self.model.site.limits.pressure_margin_m)
        return np.maximum(self.run.pressure_m - wanted, 0)

    def band_m(self, step: int) -> tuple[Floats, Floats]:
        """Return how far heads may fall and rise in a cleaning step, given the ordinary ones."""
        pressure, widest = self.run.pressure_m, self.model.site.limits.max_range_m or np.inf
        ordinary = pressure[~self.cleaning]
        fall = pressure[step] - ordinary.max(axis=0, initial=-1e9) + widest
        rise = ordinary.min(axis=0, initial=1e9) + widest - pressure[step]
        return np.clip(fall, 0, self.room_m[step]), np.maximum(rise, 0)

    def samples(self, among: Bools, count: int) -> list[TypicalStep]:
        """Choose up to `count` steps, from the least flow to the most; a lone one is the median."""
        steps = np.flatnonzero(among)
        if not len(steps):
            return []
        flow = np.abs(self.run.flow_l_s[steps]).sum(axis=1)
        levels = np.linspace(flow.min(), flow.max(), count) if count > 1 else [np.median(flow)]
        chosen = np.abs(flow[:, None] - levels).argmin(axis=0)
        nearest, weights = np.unique(
            np.abs(flow[:, None] - flow[chosen]).argmin(axis=1), return_counts=True
        )
        return [
            TypicalStep(int(steps[chosen[k]]), int(n))
            for k, n in zip(nearest, weights, strict=True)
        ]

    def state(self, step: int) -> State:
        return self.solver.solve(self.steps[step], self.controls[step], None)

    def cleaned(self, flows: Floats) -> Floats:
        """Return each pipe's part of the SCC."""
        cleaning, layout = self.model.site.cleaning, self.layout
        assert cleaning
        share = cleaning_share(flows[layout.pipes] / layout.flow_at_1_m_s, cleaning.threshold_m_s)
        return share * self._pipe_weights

    @cached_property
    def _pipe_weights(self) -> Floats:
        return self.model.scc_weights[self.layout.graph.links[self.layout.pipes]]


class LinearStep:
    """One step, linearised. Each answer is the change in heads and the change in flows."""

    def __init__(self, operation: Operation, step: int, *, regulating: bool) -> None:
        """Our valves keep their outlets' heads if `regulating`, or else their head losses."""
        layout, data = operation.layout, operation.steps[step]
        self.state = operation.state(step)
        self._equations = NodalEquations(layout.graph)
        self.loss, slope = data.laws.loss_and_slope(self.state.flows)
        self.throttling = self._equations.drop(self.state.heads) + data.fixed_drop - self.loss
        status = self.state.status[data.regulators.branch]
        if not regulating:
            status[layout.setpoints] = OPEN
        self._factored = self._equations.factor(
            data.regulators, np.maximum(slope, _LEAST_SLOPE), status
        )
        self.active = self._factored.active

    def to_losses(self, losses: Floats) -> tuple[Floats, Floats]:
        """Answer further head losses, by branch."""
        return self._respond(-losses, np.zeros(len(self.state.heads)), np.zeros(len(self.active)))

    def to_throttling(self, branch: int) -> tuple[Floats, Floats]:
        """Answer 1 m more loss along a branch, or 1 m less at the outlet of an active PRV."""
        misfit = np.zeros(len(self.state.flows))
        misfit[branch] = -1.0 * (branch not in self.active)
        held_change = -1.0 * (self.active == branch)
        return self._respond(misfit, np.zeros(len(self.state.heads)), held_change)

    def to_draw(self, node: int) -> tuple[Floats, Floats]:
        """Answer 1 L/s more demand."""
        inflow = np.zeros(len(self.state.heads))
        inflow[node] = -1
        return self._respond(np.zeros(len(self.state.flows)), inflow, np.zeros(len(self.active)))

    def _respond(self, misfit: Floats, inflow: Floats, held: Floats) -> tuple[Floats, Floats]:
        return self._equations.respond(self._factored, misfit, inflow, held)


def with_draw(step: Step, node: int, flow_l_s: float) -> Step:
    demand = step.demand.copy()
    demand[node] += flow_l_s
    return replace(step, demand=demand)
