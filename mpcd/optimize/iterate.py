"""A plan in the making: every step's controls and state, linearised, and how good it is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.elements import Step
from mpcd.network.hydraulics.newton import State
from mpcd.network.hydraulics.nodal import ACTIVE
from mpcd.optimize.problem import TOLERANCE, Extremes, LimitKind, Problem
from mpcd.optimize.step_model import StepLinearisation, StepModel

_HYDRAULIC_TOLERANCE_M = 1e-5  # an LP needs less than Ipopt does
_LEVEL_TOLERANCE_M = 5e-3  # levels are only estimates until EPANET has run the plan
_STILL_M = 1e-5  # a smaller change in a level is no reason to solve again
_WIDE_OPEN_M = 2e-3  # of throttling
_ALIKE = 0.3  # of a move, by which another may differ
_RESPONDS = 0.05  # a head's rise for each metre of a setpoint


@dataclass(frozen=True, eq=False)
class Candidate:
    """Controls that could become the plan. The lower the merit, the better."""

    controls: Floats
    states: tuple[State, ...]
    objective: float
    penalty: float
    violation: float
    """The largest breach of any limit on pressure or velocity."""
    breaching: Bools
    """The steps that break a limit of their own. The range within the horizon is no one step's."""
    rise_m: Floats
    """Of the problem's tanks over their run, as [step boundary, tank]."""
    problem: Problem
    """With the tanks as they are here."""
    swings: tuple[Floats, Floats] | None
    """How far the outputs fall and rise within each step, if there are events."""

    @cached_property
    def at_starts(self) -> Problem:
        """The problem with tighter limits in place of its events, which is exact here."""
        return self.problem.without_events(*self.swings) if self.swings else self.problem

    @property
    def merit(self) -> float:
        return self.objective + self.penalty


class Iterate:
    """Holds the current controls, solves again only the steps that change, and keeps the best."""

    def __init__(self, problem: Problem, controls: Floats) -> None:
        self.problem = problem
        self.model = StepModel(problem.layout, _HYDRAULIC_TOLERANCE_M)
        self.controls = problem.allowed(controls)
        self.points: list[StepLinearisation] = []
        self.instant_outputs = np.empty((len(problem.step_of), problem.layout.valves.stop))
        self.outputs = self.instant_outputs[: len(controls)]
        self._event_points: dict[int, StepLinearisation] = {}
        self._events_of = [np.flatnonzero(problem.step_of == k)[1:] for k in range(len(controls))]
        self._moves = 0
        self.steps = list(problem.steps)
        """With the tanks at the levels that these controls lead to."""
        self.rise_m = np.zeros(
            (len(controls) + 1, len(problem.tanks.indexes) if problem.tanks else 0)
        )
        self.remembers = np.ones(self.rise_m[1:].shape, dtype=bool)
        """As [step, tank]: whether the level at the step's end depends on what came before."""
        state = None
        states = []
        for hydraulic, own in zip(problem.steps, self.controls, strict=True):
            states.append(state := self.model.solve(hydraulic, own, state))
        if np.isfinite(problem.max_move).any():
            # One step at a time, setpoints far above an open valve's outlet could not come down.
            pressures = np.array([self.model.outlet_pressures(state) for state in states])
            setpoints = self.controls[:, problem.layout.setpoints]
            np.minimum(setpoints, pressures, out=setpoints)
            self.controls = problem.allowed(self.controls)
        for step, state in enumerate(states):
            self.points.append(self._evaluate(step, state))
        self.groups = _group_outputs(problem, self.points)
        self.best = self.current = self._candidate()

    @property
    def sizes(self) -> Floats:
        """Each step's objective without its sign, which is what gains are measured against."""
        return np.abs([point.objective for point in self.points])

    def move_to(self, controls: Floats, guesses: Sequence[State] | None = None) -> None:
        self._moves += 1
        controls = self.problem.allowed(controls)
        changed = np.abs(controls - self.controls).max(axis=1, initial=0) > 1e-7
        changed |= [self._may_engage(step) for step in range(len(changed))]
        moves = controls - self.controls
        self.controls[changed] = controls[changed]
        predicted: dict[int, State] = {}
        before_m = self.rise_m.copy()
        for step in range(len(changed)):
            if (
                not changed[step]
                and np.abs(self.rise_m[step] - before_m[step]).max(initial=0) < _STILL_M
            ):
                self.rise_m[step] = before_m[step]
                continue
            guess = guesses[step] if guesses else self.points[step].predict(controls[step])
            last, predicted = predicted.get(step - 1), {} if guesses else {step: guess}
            if last and _alike(moves[step], moves[step - 1]):
                guess = _correct_guess(guess, last, self.points[step - 1].state)
            self.points[step] = self._evaluate(step, guess)
        self.current = self._candidate()
        if self.current.merit < self.best.merit:
            self.best = self.current

    def return_to_best(self) -> None:
        if self.current is not self.best:
            self.move_to(self.best.controls, self.best.states)

    def point_at(self, instant: int) -> StepLinearisation:
        return self.points[instant] if instant < len(self.points) else self._event_points[instant]

    def extreme_instant(self, step: int, output: int, sign: int) -> int:
        """Return the step's instant at which the output is lowest, or with -1 highest."""
        instants = np.append(step, self._events_of[step])
        return int(instants[(sign * self.instant_outputs[instants, output]).argmin()])

    def predict(self, change: Floats, rise_m: Floats) -> Floats:
        """Return each instant's outputs after changes in controls and levels, to first order."""
        predicted = np.empty_like(self.instant_outputs)
        for instant, own in enumerate(change[self.problem.step_of]):
            point = self.point_at(instant)
            moved = own[: len(point.gradient)] @ point.jacobian
            np.add(self.instant_outputs[instant], moved, out=predicted[instant])
        for step, point in enumerate(self.points):
            if point.by_level:  # which stands for the step's events too
                instants = np.append(step, self._events_of[step])
                at_start, at_end = rise_m[step : step + 2] @ point.by_level.jacobian
                shares = self.problem.share_of[instants, None]
                predicted[instants] += at_start + shares * (at_end - at_start)
        return predicted

    def _may_engage(self, step: int) -> bool:
        """Tell whether an idle PCV could come to regulate with no change in its step's controls."""
        point, hydraulic = self.points[step], self.steps[step]
        if point.regulating.all():
            return False
        follows_neighbours = np.isfinite(self.problem.max_move)
        either_way = self.model.at_corner(hydraulic, point.state)
        return bool((~point.regulating & (follows_neighbours | either_way)).any())

    def _evaluate(self, step: int, guess: State) -> StepLinearisation:
        problem, tanks = self.problem, self.problem.tanks
        hydraulic = self.steps[step] = self._with_levels(problem.steps[step], step, 0.0)
        state = self.model.solve(hydraulic, self.controls[step], guess)
        if tanks:
            after = tanks.advance(step, self.rise_m[step], state.flows)
            self.rise_m[step + 1], self.remembers[step] = after
        reach = problem.reach(self.controls, step)
        controls, regulating = self.model.engage(
            hydraulic, self.controls[step], state, reach, shut=self._moves % 2 == 1
        )
        if len(self._events_of[step]):
            self._evaluate_events(step, controls, state)
            if (needed := self._needed_wider(step, state)).any():
                controls[needed] = np.maximum(controls, self.controls[step])[needed]
                regulating &= ~needed[: len(regulating)]
                self._evaluate_events(step, controls, state)
        objective = problem.objectives[step]
        links = tanks.run.links if tanks else None
        point, _ = self.model.linearise(hydraulic, objective, controls, state, regulating, links)
        self.controls[step], self.outputs[step] = controls, point.outputs
        return point

    def _with_levels(self, hydraulic: Step, step: int, share: float) -> Step:
        if not (tanks := self.problem.tanks):
            return hydraulic
        at_start, at_end = self.rise_m[step : step + 2]
        return tanks.run.links.raise_levels(hydraulic, at_start + share * (at_end - at_start))

    def _evaluate_events(self, step: int, controls: Floats, start: State) -> None:
        problem = self.problem
        for instant in self._events_of[step].tolist():
            event = problem.events[instant - len(problem.steps)]
            hydraulic = self._with_levels(event.hydraulics, step, event.share)
            last = self._event_points.get(instant)
            state = self.model.solve(hydraulic, controls, last.predict(controls) if last else start)
            regulating = state.status[problem.layout.pcvs] == ACTIVE
            point, _ = self.model.linearise(
                hydraulic, problem.objectives[step], controls.copy(), state, regulating
            )
            self._event_points[instant], self.instant_outputs[instant] = point, point.outputs

    def _needed_wider(self, step: int, start: State) -> Bools:
        """Mark the PCVs that are wide open at the step's start, yet later hold a junction short.

        Their setpoints must be free to stand above what the valves deliver at the start.
        """
        layout, needed = self.problem.layout, np.zeros(self.controls.shape[1], dtype=bool)
        wide_open = self.model.throttling(self.steps[step], start) < _WIDE_OPEN_M
        if not wide_open.any():
            return needed
        for instant in self._events_of[step].tolist():
            point = self._event_points[instant]
            for limit in self.problem.limits:
                if limit.kind in (LimitKind.PRESSURE, LimitKind.WORSENING):
                    short = np.flatnonzero(limit.excess(point.outputs, step) > TOLERANCE)
                    helps = (point.jacobian[layout.setpoints, short] > _RESPONDS).any(axis=1)
                    needed[layout.setpoints] |= wide_open & helps
        return needed

    def _candidate(self) -> Candidate:
        penalty, violation, breaching = 0.0, 0.0, np.zeros(len(self.points), dtype=bool)
        problem, swings = self.problem, None
        extremes = problem.find_extremes(self.instant_outputs)
        for price, excess, outputs, is_by_step in self._excesses(extremes):
            by_step = excess.max(axis=1)
            if len(broken := np.flatnonzero(by_step > TOLERANCE)):
                rows, places = np.nonzero(excess[broken] > TOLERANCE)
                worst = np.zeros((len(broken), len(self.groups)))
                groups = self.groups[outputs][places]
                np.maximum.at(worst, (rows, groups), excess[broken[rows], places])
                penalty += price * float((worst[worst > 0] - TOLERANCE).sum())
                breaching[broken] |= is_by_step
            violation = max(violation, float(by_step.max()))
        if problem.events:
            swings = self.outputs - extremes.lowest, extremes.highest - self.outputs
        if tanks := problem.tanks:
            too_low = np.maximum(tanks.least_rise_m - self.rise_m - _LEVEL_TOLERANCE_M, 0)
            penalty += LimitKind.TANK.price * float(too_low.sum())
            problem = replace(problem, steps=tuple(self.steps), tanks=None)
        return Candidate(
            self.controls.copy(),
            tuple(point.state for point in self.points),
            sum(point.objective for point in self.points),
            penalty,
            violation,
            breaching,
            self.rise_m.copy(),
            problem,
            swings,
        )

    def _excesses(self, extremes: Extremes) -> Iterator[tuple[float, Floats, slice, bool]]:
        """Yield each limit's price, excess and outputs, and whether the excess is by step."""
        for limit in self.problem.limits:
            yield limit.kind.price, extremes.excess(limit), limit.outputs, True
        if band := self.problem.band:
            too_wide = extremes.range_excess(band)[None]
            yield LimitKind.RANGE.price, too_wide, self.problem.layout.heads, False


def _alike(move: Floats, other: Floats) -> bool:
    return bool(np.abs(move - other).max() < _ALIKE * np.abs(move).max())


def _correct_guess(guess: State, other_guess: State, other_found: State) -> State:
    """Assume that a guess is out by as much as a neighbouring step's was, after a like move."""
    heads = guess.heads + other_found.heads - other_guess.heads
    flows = guess.flows + other_found.flows - other_guess.flows
    status = np.where(other_found.status == other_guess.status, guess.status, other_found.status)
    return State(heads, flows, status)


def _group_outputs(problem: Problem, points: Sequence[StepLinearisation]) -> Ints:
    """Give junctions that answer the PCVs alike one number, and every other output its own.

    Only a group's worst breach of a limit is priced. Its other junctions gain along with the
    worst, so they need no rows in the LP; and a hopeless junction excuses only its own group.
    """
    layout = problem.layout
    response = sum(point.jacobian[: len(layout.pcvs), layout.heads] for point in points)
    signature = np.ceil(4 * np.asarray(response).T / len(points) - 0.08).clip(0, 4)
    groups = np.arange(layout.valves.stop)
    groups[layout.heads] = np.unique(signature, axis=0, return_inverse=True)[1].ravel()
    return groups
