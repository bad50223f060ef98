"""Solve, and run the plan in EPANET, until the two agree.

mpcd takes the times at which controls act from EPANET, and those times depend on the plan.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import MpcdError
from mpcd.model.extremes import HydraulicEvent
from mpcd.model.simulate import EpanetResults
from mpcd.model.site_model import SiteModel
from mpcd.optimize.context import SolveContext
from mpcd.optimize.jumps import step_off_jumps
from mpcd.optimize.problem import Problem
from mpcd.optimize.shortfalls import raise_by_shortfalls
from mpcd.optimize.solve import Settings, Solution, Start, solve
from mpcd.planning import no_control
from mpcd.planning.baseline import Baseline
from mpcd.planning.checked import CheckedSolution, run_in_epanet
from mpcd.planning.formulate import formulate
from mpcd.planning.margins.tighten import backed_off, has_margins, with_margins
from mpcd.planning.tanks import drained_tanks, follow_tanks, keep_filling
from mpcd.planning.to_schedule import to_schedule

# After these, setpoints may only rise, so that plan and trajectory cannot chase each other.
_FREE_ROUNDS = 3
_MAX_ROUNDS = 6
_HEADS_AGREE_M = 0.01


def solve_until_epanet_agrees(
    baseline: Baseline, settings: Settings, start: Start | None, context: SolveContext
) -> CheckedSolution:
    usual, is_warm, best = no_control.find_controls(baseline), start is not None, None
    assumed, controls = _find_first_run(baseline, start, usual)
    bare = _formulate_with_tanks(baseline, assumed, controls)
    if has_margins(baseline.calibration) and start is None:
        # Margins are found at an earlier plan. One that ignores the events is near enough.
        start = _continue_from(bare, solve(replace(bare, events=()), settings, None, context))
    for count in range(_MAX_ROUNDS):
        problem = bare = _formulate_with_tanks(baseline, assumed, controls) if count else bare
        if start and has_margins(baseline.calibration):
            problem = with_margins(problem, baseline, start.controls)
        if start and count >= _FREE_ROUNDS:
            problem = _never_below(problem, start.controls)
        solution = solve(problem, settings, start, context)
        controls = _adjust_for_the_field(baseline, bare, solution, usual)
        trial = run_in_epanet(baseline, problem, solution, controls, context)
        # Each trial holds every step's derivatives, so only the best is kept.
        if best is None or trial.rank < best.rank:
            best = replace(trial, without_margins=bare)
        if solution.interruption or _is_settled(baseline, assumed, trial, count, is_warm):
            break
        # Events that tanks and controls move are forgotten at first, since they may never recur.
        earlier = _not_among(baseline.model, assumed.critical, trial.run.critical)
        if baseline.model.has_tanks_or_controls and count + 1 < _FREE_ROUNDS:
            earlier = ()
        assumed = replace(trial.run, critical=trial.run.critical + earlier)
        start, controls = _continue_from(problem, solution), trial.controls
    assert best
    # With the finish off, ADMM's own answer is wanted, though it leaves a little over the range.
    if best.solution.interruption or (best.as_solved and not settings.finish):
        return best
    return no_control.fall_back(baseline, best, context)


def _adjust_for_the_field(
    baseline: Baseline, bare: Problem, solution: Solution, usual: Floats
) -> Floats:
    """Move the setpoints that the optimiser leaves on an edge, where a valve opens or shuts."""
    controls = solution.candidate.controls
    if has_margins(baseline.calibration):
        controls = backed_off(solution.candidate.at_starts, solution.candidate)
    if solution.iterate:
        controls = step_off_jumps(solution.iterate, controls)
        controls = keep_filling(solution.iterate, solution.reasons, controls, usual)
        controls = raise_by_shortfalls(solution.iterate, bare, controls, usual)
    return controls


def _find_first_run(
    baseline: Baseline, start: Start | None, usual: Floats
) -> tuple[EpanetResults, Floats]:
    """Return the run to start from, and its controls. With tanks, the last plan's is nearest."""
    if start and baseline.model.tanks:
        controls = formulate(baseline, baseline.no_control).allowed(start.controls)
        with suppress(MpcdError):
            run = baseline.simulate(to_schedule(baseline.model, baseline.conditions, controls))
            if run.balanced.all() and not drained_tanks(run, baseline.no_control):
                return run, controls
    return baseline.no_control, usual


def _formulate_with_tanks(baseline: Baseline, run: EpanetResults, controls: Floats) -> Problem:
    problem = formulate(baseline, run)
    return replace(problem, tanks=follow_tanks(baseline, problem, run, controls))


def _continue_from(problem: Problem, solution: Solution) -> Start:
    return Start(
        solution.candidate.controls, solution.duals, np.zeros_like(problem.has_local_optima)
    )


def _is_settled(
    baseline: Baseline, assumed: EpanetResults, trial: CheckedSolution, count: int, is_warm: bool
) -> bool:
    """Tell whether another round, from the trial's own run, has nothing to add."""
    model, verdict = baseline.model, trial.verdict
    if trial.passes and count >= _FREE_ROUNDS:
        return True
    if trial.passes and (count or is_warm) and trial.keeps_margins(baseline):
        return True
    unforeseen = _not_among(model, trial.run.critical, assumed.critical)
    if _agrees(model, assumed, trial) and not (
        unforeseen and (verdict.violations or verdict.faults)
    ):
        return True
    return no_control.is_as_good(baseline, trial)


def _agrees(model: SiteModel, assumed: EpanetResults, trial: CheckedSolution) -> bool:
    """Tell whether a plan leads to the tank levels and link states that it was made for."""
    links, found = len(model.links), trial.run
    error_m = np.vstack(
        [
            found.tank_level_m - assumed.tank_level_m,
            found.tank_course_m[-1] - assumed.tank_course_m[-1],
        ]
    )
    if tanks := trial.problem.tanks:
        error_m[:, tanks.indexes] -= trial.solution.candidate.rise_m
    return bool(np.abs(error_m).max(initial=0) < _HEADS_AGREE_M) and all(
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
