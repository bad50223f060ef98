"""Solve, and run the plan in EPANET, until the two agree.

mpcd takes the course of tanks and controls from EPANET, and that course depends on the plan.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache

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
from mpcd.planning.check import judge
from mpcd.planning.formulate import at_least, formulate
from mpcd.planning.margins.tighten import backed_off, has_margins, with_margins
from mpcd.planning.tanks import TankFloors, deepest_cut, feeding_pcvs, short_tanks, to_make_up_m
from mpcd.planning.to_schedule import to_schedule
from mpcd.records.actuators import PCV, actuators
from mpcd.records.limits import LIMITS, TANK_LEVEL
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
    floors: TankFloors | None = None
    without_margins: Problem | None = None

    @property
    def as_solved(self) -> bool:
        """Whether EPANET finds the limits kept about as well as the optimiser did."""
        if any(one.limit == TANK_LEVEL.key for one in self.verdict.violations):
            return False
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
    floors: TankFloors | None = None
    bare = formulate(baseline, assumed)
    if has_margins(baseline.calibration) and start is None:  # margins are found at an earlier plan
        start = _continue_from(bare, solve(bare, settings, None, context))
    for count in range(_MAX_ROUNDS):
        problem = bare = formulate(baseline, assumed) if count else bare
        if start and has_margins(baseline.calibration):
            problem = with_margins(problem, baseline, start.controls)
        if floors:
            problem = _above(baseline.model, problem, floors)
        if start and count >= _FREE_ROUNDS:
            problem = _never_below(problem, start.controls)
        solution = solve(problem, settings, start, context)
        controls = solution.candidate.controls
        if has_margins(baseline.calibration):
            controls = backed_off(solution.candidate.at_starts, solution.candidate)
        trial = replace(_try(baseline, problem, solution, controls, context), floors=floors)
        trial = _holding_tanks_up(baseline, trial, controls, context)
        raised, floors = trial.floors is not floors, trial.floors
        trials.append(replace(trial, without_margins=bare))
        unforeseen = _not_among(baseline.model, trial.run.critical, assumed.critical)
        settled = (count >= _FREE_ROUNDS and trial.as_solved) or (
            _agree(baseline.model, assumed, trial.run)
            and not raised
            and not (unforeseen and (trial.verdict.violations or trial.verdict.faults))
        )
        if solution.interruption or settled:
            break
        # Events that tanks and controls move are forgotten at first, since they may never recur.
        earlier = _not_among(baseline.model, assumed.critical, trial.run.critical)
        if baseline.model.has_tanks_or_controls and count + 1 < _FREE_ROUNDS:
            earlier = ()
        assumed = replace(trial.run, critical=trial.run.critical + earlier)
        start = _continue_from(problem, solution)
    best = min(trials, key=lambda one: (not one.as_solved, one.rank))
    return (
        best
        if best.as_solved or best.solution.interruption
        else _blend_to_no_control(baseline, best, context)
    )


def _continue_from(problem: Problem, solution: Solution) -> Start:
    return Start(
        solution.candidate.controls, solution.duals, np.zeros_like(problem.has_local_optima)
    )


def _try(
    baseline: Baseline,
    problem: Problem,
    solution: Solution,
    controls: Floats,
    context: SolveContext,
) -> CheckedSolution:
    return _try_together(baseline, problem, solution, [controls], context)[0]


def _try_together(
    baseline: Baseline,
    problem: Problem,
    solution: Solution,
    choices: Sequence[Floats],
    context: SolveContext,
) -> list[CheckedSolution]:
    """Run each choice of controls in EPANET, which leaves the interpreter to other threads."""
    context.announce("check", 0, solution.candidate)
    schedules = [to_schedule(baseline.model, baseline.conditions, one) for one in choices]
    with ThreadPoolExecutor(len(choices)) as threads:
        others = threads.map(baseline.simulate, schedules[1:])
        runs = [baseline.simulate(schedules[0]), *others]
    trials = [
        CheckedSolution(problem, solution, schedule, run, judge(baseline, schedule, run))
        for schedule, run in zip(schedules, runs, strict=True)
    ]
    context.announce("check", len(trials), solution.candidate)
    return trials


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


def _above(model: SiteModel, problem: Problem, floors: TankFloors) -> Problem:
    lower = problem.lower.copy()
    for k, valve in enumerate(actuators(model.site, PCV)):
        lower[:, k], _ = at_least(valve, lower[:, k], problem.upper[:, k], floors.setpoint_m[:, k])
    return replace(problem, lower=lower)


def _holding_tanks_up(
    baseline: Baseline, trial: CheckedSolution, controls: Floats, context: SolveContext
) -> CheckedSolution:
    """Let the PCVs that feed a short tank go only so far under no control as leaves it whole.

    The cut is the same in every step. A plan that drew the tank down first and refilled it last
    would put the refill off at every cycle.
    """
    model, unchanged = baseline.model, baseline.no_control
    short = [k for k in short_tanks(model, trial.run, unchanged) if feeding_pcvs(model, k).any()]
    feeders = {
        valve: model.tanks[tank]
        for tank in short
        for valve in np.flatnonzero(feeding_pcvs(model, tank)).tolist()
    }
    valves, usual = list(feeders), _no_control_setpoints(baseline)
    most_m = (usual - controls[:, : usual.shape[1]])[:, valves].max(initial=0)
    if not most_m:
        return trial
    earlier = trial.floors or TankFloors(np.zeros_like(usual), {})

    @cache
    def with_cut(cut_m: float) -> CheckedSolution:
        setpoints = earlier.setpoint_m.copy()
        setpoints[:, valves] = np.maximum(setpoints, usual - cut_m)[:, valves]
        floors = TankFloors(setpoints, earlier.tanks | feeders)
        raised = _above(model, trial.problem, floors).allowed(controls)
        found = _try(baseline, trial.problem, trial.solution, raised, context)
        return replace(found, floors=floors)

    def shortfall_m(cut_m: float) -> float:
        out_of_time = cut_m and context.time_left_s() <= 0
        run = trial.run if cut_m >= most_m or out_of_time else with_cut(cut_m).run
        return float(to_make_up_m(model, run, unchanged)[short].max())

    return with_cut(deepest_cut(most_m, shortfall_m))


def _no_control_setpoints(baseline: Baseline) -> Floats:
    """Return the setpoints that would do what the model's own valves do, as [step, PCV]."""
    model = baseline.model
    pressure = baseline.no_control.highest_m - baseline.calibration.offset_m
    setpoints = np.zeros((len(pressure), len(model.site.pcv)))
    for k, valve in enumerate(model.site.pcv):
        link, outlet = model.network.link_index[valve.link], model.junction_index[valve.outlet]
        own = model.network.initial.setting[link]
        keeps_own = (
            model.network.link_kind[link] == LinkKind.PRV and not model.network.switched[link]
        )
        delivering = pressure[:, outlet] + model.droop_m[k]
        setpoints[:, k] = own if keeps_own and np.isfinite(own) else delivering
    return setpoints


def _blend_to_no_control(
    baseline: Baseline, failed: CheckedSolution, context: SolveContext
) -> CheckedSolution:
    """Go back towards no control until EPANET is content; failing that, take the least bad."""
    model, problem = baseline.model, failed.problem
    controls = np.array([valve.series(failed.schedule) for valve in actuators(model.site)]).T
    short = short_tanks(model, failed.run, baseline.no_control)
    reason = SetpointReason("tank", model.tanks[short[0]]) if short else SetpointReason("check")
    target = np.zeros_like(controls)
    target[:, problem.layout.setpoints] = _no_control_setpoints(baseline)
    trials = [failed]
    # Earlier rounds may have raised the lower bounds over the setpoints of no control.
    bounds = failed.without_margins or problem
    blends = [bounds.allowed(controls + share * (target - controls)) for share in _BLENDS]
    for first in range(0, len(blends), context.workers.count):
        some = blends[first : first + context.workers.count]
        for trial in _try_together(baseline, problem, failed.solution, some, context):
            trials.append(replace(trial, blended_for=reason))
            if trial.as_solved:
                return trials[-1]
    return min(trials, key=lambda one: one.rank)
