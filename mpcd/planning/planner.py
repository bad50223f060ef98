"""Make a plan: solve, round, run it in EPANET, and give the verdict."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from typing import Self

import numpy as np

from mpcd.errors import InputError, MpcdError
from mpcd.model.simulate import refuse_impossible_state
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import time_zero
from mpcd.optimize.context import Progress, SolveContext
from mpcd.optimize.slp.highs import LpError
from mpcd.optimize.solve import Settings
from mpcd.optimize.workers import start_workers
from mpcd.optimize.workers.port import OutOfTime, Workers
from mpcd.planning.baseline import Baseline, build_baseline
from mpcd.planning.checked import CheckedSolution
from mpcd.planning.margins.pressure_cost import pressure_cost_m
from mpcd.planning.no_control import explain_difference
from mpcd.planning.reconcile import solve_until_epanet_agrees
from mpcd.planning.stage_timer import StageTimer
from mpcd.planning.to_schedule import explain_setpoints
from mpcd.planning.warm_start import shift_warm_start, to_warm_start
from mpcd.records.actuators import (
    actuators,
)
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Plan, Status, WarmStart


class Planner:
    """Plans one model's horizons, on workers that it keeps until it is closed."""

    def __init__(self, model: SiteModel, workers: Workers | None = None) -> None:
        self.model = model
        self._workers = workers or start_workers(
            model.site.solver.workers, model.site.solver.scheduler
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._workers.close()

    @property
    def worker_pids(self) -> list[int]:
        return self._workers.pids

    def plan(
        self,
        conditions: Conditions | None = None,
        warm_start: WarmStart | None = None,
        *,
        deadline_s: float | None = None,
        progress: Callable[[Progress], None] | None = None,
        offline: bool = False,
    ) -> Plan:
        """Plan for the conditions, or else for the model's own patterns from its time zero.

        `offline`, an impossible state is bad input. A live plan does its best for the rest.
        """
        model, solver = self.model, self.model.site.solver
        if not actuators(model.site):
            raise InputError(f"{model.site.path}: there is nothing to control. Add a [[pcv]].")
        conditions = conditions or Conditions(time_zero(model))
        deadline = time.monotonic() + (solver.deadline_s if deadline_s is None else deadline_s)
        timer = StageTimer(progress)
        context = SolveContext(self._workers, lambda: deadline - time.monotonic(), timer.report)
        start = shift_warm_start(model, warm_start, conditions.start) if warm_start else None
        settings = Settings(**{key.name: getattr(solver, key.name) for key in fields(Settings)})
        try:
            baseline = build_baseline(model, conditions, model.site.horizon.steps)
            if offline:
                refuse_impossible_state(model, baseline.no_control)
            plan = _to_plan(baseline, solve_until_epanet_agrees(baseline, settings, start, context))
        except InputError:
            raise
        except MpcdError as error:
            plan = Plan("failed", solver.method, f"There is no plan: {error}.")
        return replace(plan, started_warm=start is not None, stages=timer.stages())


def _to_plan(baseline: Baseline, best: CheckedSolution) -> Plan:
    model, solution, verdict = baseline.model, best.solution, best.verdict
    status, message = _outcome(best)
    if status == "failed":
        message = f"{message} {explain_difference(baseline, best.run)}".strip()
    by_margins = by_past = 0.0
    if solution.iterate and best.without_margins:
        with suppress(LpError):  # an explanation is not worth a plan
            by_margins, by_past = pressure_cost_m(solution.iterate, best.without_margins)
    return Plan(
        status,
        model.site.solver.method,
        message,
        best.schedule,
        verdict,
        solution.iterations,
        timed_out=isinstance(solution.interruption, OutOfTime),
        residuals_m=tuple(solution.residuals),
        holds=explain_setpoints(
            model, baseline.conditions, best.problem, solution, best.blended_for
        ),
        tank_level_m={
            tank: tuple(best.run.tank_level_m[:, k].round(4).tolist())
            for k, tank in enumerate(model.tanks)
        },
        link_open={
            model.links[link]: tuple(not states.closed[link] for states in best.run.states)
            for link in np.flatnonzero(model.fitted.switched)
        },
        warm_start=to_warm_start(model, best.schedule, solution),
        held_by_margins_m=by_margins,
        held_by_past_m=by_past,
    )


def _outcome(best: CheckedSolution) -> tuple[Status, str]:
    verdict, stopped = best.verdict, best.solution.interruption
    if stopped and (verdict.violations or verdict.faults):
        return "failed", f"No plan kept the limits before {stopped}."
    if verdict.faults:
        return "failed", f"The plan fails its check: {verdict.faults[0]}."
    message = ""
    if stopped:
        message = f"This is the best plan found before {stopped}."
    elif best.blended_for and best.blended_for.limit == "no_control":
        message = "No setpoints were found that do better than the model's own."
    elif best.blended_for:
        cause = (
            f"drain tank {best.blended_for.element}"
            if best.blended_for.element
            else "fail the check in EPANET"
        )
        message = f"This plan lies nearer to no control than the optimum, which would {cause}."
    elif best.solution.stalled:
        message = "This is the best plan found before the linear programs failed."
    if count := len(verdict.cut_off):
        others = f" and {count - 1:,} more" if count > 1 else ""
        message = f"Shut links cut off junction {verdict.cut_off[0]}{others}. {message}".strip()
    return "relaxed" if verdict.violations else "feasible", message
