"""Solve, and run the plan in EPANET, until the two agree.

mpcd takes the course of tanks and controls from EPANET, and that course depends on the plan.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.extremes import HydraulicEvent
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.optimize.context import SolveContext
from mpcd.optimize.problem import Problem
from mpcd.optimize.solve import Settings, Solution, Start, solve
from mpcd.planning.baseline import Baseline
from mpcd.planning.check import drained_tanks, judge
from mpcd.planning.formulate import formulate
from mpcd.planning.margins import backed_off, has_margins, with_margins
from mpcd.planning.to_schedule import to_schedule
from mpcd.records.limits import LIMITS
from mpcd.records.plan import SetpointReason, Verdict
from mpcd.records.schedule import Schedule

# After these, setpoints may only rise, so that plan and trajectory cannot chase each other.
_FREE_ROUNDS = 3
_MAX_ROUNDS = 6
_HEADS_AGREE_M = 0.005
_BREACHES_AGREE = 0.1
_BLENDS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)


@dataclass(frozen=True, eq=False)
class CheckedSolution:
    """A schedule, the solve that it came from, and EPANET's verdict."""

    problem: Problem
    solution: Solution
    schedule: Schedule
    run: EpanetResults
    verdict: Verdict
    blended_for: SetpointReason | None = None
    """Why the schedule lies nearer to no control than the solution."""

    @property
    def as_solved(self) -> bool:
        """Whether EPANET finds the limits kept about as well as the optimiser did."""
        beyond_help = set(self.verdict.cut_off)
        found = max(
            (one.amount for one in self.verdict.violations if one.element not in beyond_help),
            default=0,
        )
        expected = self.solution.candidate.violation
        return not self.verdict.faults and found <= expected + _BREACHES_AGREE * (expected > 0.01)

    @property
    def rank(self) -> tuple[float, ...]:
        verdict = self.verdict
        breaches = (sum(v.amount for v in verdict.violations if v.limit == name) for name in LIMITS)
        return bool(verdict.faults), *(round(b, 1) for b in breaches), verdict.performance.objective


def solve_until_epanet_agrees(
    baseline: Baseline, settings: Settings, start: Start | None, context: SolveContext
) -> CheckedSolution:
    assumed, trials = baseline.no_control, []
    for count in range(_MAX_ROUNDS):
        problem = formulate(baseline, assumed)
        # With no earlier plan to find the margins at, the first round supplies one.
        lacks_margins = has_margins(baseline.calibration) and start is None
        if start and has_margins(baseline.calibration):
            problem = with_margins(
                problem, baseline.calibration, baseline.conditions, start.controls
            )
        if start and count >= _FREE_ROUNDS:
            problem = _never_below(problem, start.controls)
        solution = solve(problem, settings, start, context)
        controls = solution.candidate.controls
        if has_margins(baseline.calibration):
            controls = backed_off(solution.candidate.at_starts, solution.candidate)
        trial = _try(baseline, problem, solution, controls, context)
        if not lacks_margins or solution.interruption:
            trials.append(trial)
        unforeseen = _not_among(baseline.model, trial.run.critical, assumed.critical)
        settled = (count >= _FREE_ROUNDS and trial.as_solved) or (
            _agree(baseline.model, assumed, trial.run)
            and not (unforeseen and (trial.verdict.violations or trial.verdict.faults))
        )
        if solution.interruption or (settled and not lacks_margins):
            break
        # Events that tanks and controls move are forgotten at first, since they may never recur.
        earlier = _not_among(baseline.model, assumed.critical, trial.run.critical)
        if baseline.model.has_tanks_or_controls and count + 1 < _FREE_ROUNDS:
            earlier = ()
        assumed = replace(trial.run, critical=trial.run.critical + earlier)
        start = Start(
            solution.candidate.controls, solution.duals, np.zeros_like(problem.multimodal)
        )
    best = min(trials, key=lambda one: (not one.as_solved, one.rank))
    return (
        best
        if best.as_solved or best.solution.interruption
        else _blend_to_no_control(baseline, best, context)
    )


def _try(
    baseline: Baseline,
    problem: Problem,
    solution: Solution,
    controls: Floats,
    context: SolveContext,
) -> CheckedSolution:
    context.announce("check", 0, solution.candidate)
    schedule = to_schedule(baseline.model, baseline.conditions, controls)
    run = baseline.simulate(schedule)
    trial = CheckedSolution(problem, solution, schedule, run, judge(baseline, schedule, run))
    context.announce("check", 1, solution.candidate)
    return trial


def _agree(model: SiteModel, assumed: EpanetResults, found: EpanetResults) -> bool:
    """Tell whether a plan leads to the tank levels and link states that it was made for."""
    links = len(model.links)
    return bool(np.abs(assumed.fixed_heads - found.fixed_heads).max() < _HEADS_AGREE_M) and all(
        np.array_equal(before.closed[:links], after.closed[:links])
        for before, after in zip(assumed.states, found.states, strict=True)
    )


def _not_among(
    model: SiteModel, events: Sequence[HydraulicEvent], others: Sequence[HydraulicEvent]
) -> tuple[HydraulicEvent, ...]:
    """Return the events that match none of the others in their minute and their link states."""

    def key(event: HydraulicEvent) -> tuple[int, bytes]:
        closed = event.states.closed[: len(model.links)].tobytes() if event.states else b""
        return event.seconds // 60, closed

    known = set(map(key, others))
    return tuple(event for event in events if key(event) not in known)


def _never_below(problem: Problem, controls: Floats) -> Problem:
    lower, pcvs = problem.lower.copy(), len(problem.max_move)
    lower[:, :pcvs] = problem.allowed(controls)[:, :pcvs]
    return replace(problem, lower=lower)


def _blend_to_no_control(
    baseline: Baseline, failed: CheckedSolution, context: SolveContext
) -> CheckedSolution:
    """Go back towards no control until EPANET is content; failing that, take the least bad."""
    model, problem, controls = baseline.model, failed.problem, failed.solution.candidate.controls
    drained = drained_tanks(failed.run, baseline.no_control)
    reason = SetpointReason("tank", model.tanks[drained[0]]) if drained else SetpointReason("check")
    target = np.zeros_like(controls)
    for k, valve in enumerate(model.site.pcv):
        link, outlet = model.network.link_index[valve.link], model.junction_index[valve.outlet]
        own = model.network.initial.setting[link]
        keeps_own = (
            model.network.link_kind[link] == LinkKind.PRV and not model.network.switched[link]
        )
        pressure = baseline.no_control.highest_m[:, outlet] - baseline.calibration.offset_m[outlet]
        target[:, k] = own if keeps_own and np.isfinite(own) else pressure
    trials = [failed]
    for share in _BLENDS:
        between = problem.allowed(controls + share * (target - controls))
        trials.append(
            replace(_try(baseline, problem, failed.solution, between, context), blended_for=reason)
        )
        if trials[-1].as_solved:
            return trials[-1]
    return min(trials, key=lambda one: one.rank)
