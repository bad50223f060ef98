"""Controls that EPANET has run, and how they rank."""

import math
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.simulate import EpanetResults
from mpcd.optimize.context import SolveContext
from mpcd.optimize.problem import Problem
from mpcd.optimize.solve import Solution
from mpcd.planning.baseline import Baseline
from mpcd.planning.check import judge
from mpcd.planning.tanks import NEAR_AIM_M, level_shortfalls_m
from mpcd.planning.to_schedule import to_schedule
from mpcd.records.actuators import actuators
from mpcd.records.limits import LIMITS, TANK_LEVEL
from mpcd.records.plan import SetpointReason, Verdict
from mpcd.records.schedule import Schedule

_BREACHES_AGREE = 0.1


@dataclass(frozen=True, eq=False)
class CheckedSolution:
    """A schedule, the solve that it came from, and EPANET's verdict."""

    problem: Problem
    solution: Solution
    schedule: Schedule
    controls: Floats
    """The schedule's, as rounded."""
    run: EpanetResults
    verdict: Verdict
    tanks_short_m: Floats
    """How far each falls under the levels that plans aim for."""
    blended_for: SetpointReason | None = None
    """Why the schedule lies nearer to no control than the solution."""
    without_margins: Problem | None = None

    @property
    def objective(self) -> float:
        return self.verdict.performance.objective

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
    def passes(self) -> bool:
        return self.as_solved and self.tanks_short_m.max(initial=0) < NEAR_AIM_M

    def keeps_margins(self, baseline: Baseline) -> bool:
        """Tell whether EPANET finds the margins kept too, which the verdict does not judge."""
        missed_m = find_misses_m(baseline, self.problem, self.run).max()
        return bool(missed_m < self.solution.candidate.violation + _BREACHES_AGREE)

    @property
    def rank(self) -> tuple[float, ...]:
        """The lower, the better."""
        verdict = self.verdict
        breaches = (sum(v.amount for v in verdict.violations if v.limit == name) for name in LIMITS)
        short = self.tanks_short_m.max(initial=0) // NEAR_AIM_M
        in_tenths = (math.ceil(10 * amount) for amount in breaches)
        return bool(verdict.faults), *in_tenths, short, self.objective


def run_in_epanet(
    baseline: Baseline,
    problem: Problem,
    solution: Solution,
    controls: Floats,
    context: SolveContext,
) -> CheckedSolution:
    context.announce("check", 0, solution.candidate)
    schedule = to_schedule(baseline.model, baseline.conditions, controls)
    rounded = np.array([valve.series(schedule) for valve in actuators(baseline.model.site)]).T
    run = baseline.simulate(schedule)
    verdict, short_m = judge(baseline, schedule, run), level_shortfalls_m(baseline, run)
    context.announce("check", 1, solution.candidate)
    return CheckedSolution(problem, solution, schedule, rounded, run, verdict, short_m)


def find_misses_m(baseline: Baseline, problem: Problem, run: EpanetResults) -> Floats:
    """Return the most by which a run passes each of the problem's limits on heads."""
    datum = baseline.model.elevation_m - baseline.calibration.offset_m
    lowest, highest = run.lowest_m + datum, run.highest_m + datum
    misses = [
        limit.excess(lowest if limit.sign > 0 else highest).max()
        for limit in problem.limits
        if limit.outputs == problem.layout.heads
    ]
    if band := problem.band:
        misses.append((band.levels(highest)[0] - band.levels(lowest)[1]).max())
    return np.maximum(misses, 0)
