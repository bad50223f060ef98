"""Solve a step's plan some minutes before the step, so that a host's solves can be spread out.

Nothing is written or logged early. The step's own cycle reads the plant as always, and takes the
early plan in place of a solve only if it still fits.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from mpcd.control.history import RunHistory
from mpcd.control.read.conditions import assemble
from mpcd.control.read.validate import dated
from mpcd.control.services import CycleServices
from mpcd.control.threads import in_thread
from mpcd.control.write import interlocks
from mpcd.model.timeline import step_start
from mpcd.records.conditions import Conditions
from mpcd.records.plan import Plan, WarmStart
from mpcd.records.run import ADOPTED, Input, Run

# A forecast that is issued at the step itself, and differs by more, is worth a second solve.
_SAME_DEMAND = 0.05
_SAME_HEAD_M = 0.5


@dataclass(frozen=True)
class EarlyPlan:
    inputs: tuple[Input, ...]
    conditions: Conditions
    warm_start: WarmStart | None
    plan: Plan
    seconds: float


async def plan_ahead(
    services: CycleServices, history: RunHistory, due: datetime
) -> EarlyPlan | None:
    """Return None unless all is in order, which leaves the solve to the step's cycle."""
    model, last, before = services.model, history.last, history.last_read
    if not last or last.outcome not in ADOPTED or services.guard.standing:
        return None
    read, unreachable = await services.reader.everything(before)
    now, followed = services.clock.now(), services.writer.followed
    inputs, start = dated(read, before, now), step_start(model.site, due)
    situation = await in_thread(lambda: assemble(model, inputs, history, followed, now, start))
    if unreachable or situation.obstacle:
        return None
    conditions = await services.observer.inform(situation.conditions, followed is not None)
    began, warm = time.monotonic(), history.warm_start
    plan = await services.solver.plan(conditions, warm, began + services.solver.deadline_s)
    if plan.status == "failed" or plan.timed_out or plan.verdict is None:
        return None
    if interlocks.judge_verdict(model.site, plan.verdict):
        return None
    used = services.observer.doubted(situation.inputs)
    return EarlyPlan(used, conditions, warm, plan, time.monotonic() - began)


def still_fits(early: EarlyPlan, services: CycleServices, run: Run) -> bool:
    """Compare it with what the step's own `run` has just read."""
    then, now = early.conditions, run.conditions
    if now is None:
        return False
    demands = (
        math.isclose(series[0], now.zone_demand_l_s[zone][0], rel_tol=_SAME_DEMAND)
        for zone, series in then.zone_demand_l_s.items()
    )
    heads = (
        abs(series[0] - now.source_head_m[node][0]) <= _SAME_HEAD_M
        for node, series in then.source_head_m.items()
    )
    return (
        then.start == now.start
        and _bad_tags(early.inputs) == _bad_tags(run.inputs)
        and [suspect.key for suspect in then.suspects] == [suspect.key for suspect in now.suspects]
        and _open_links(then) == _open_links(now)
        and not services.observer.equipment.has_news(then, early.plan, run.started)
        and all((*demands, *heads))
        and services.guard.constrain(services.amend(then)) == then
    )


def _bad_tags(inputs: Sequence[Input]) -> set[str]:
    return {found.tag for found in inputs if found.problem}


def _open_links(conditions: Conditions) -> set[str]:
    return {link for link, state in conditions.equipment.items() if state.is_open}
