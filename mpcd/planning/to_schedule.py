"""Turn the optimiser's arrays into a schedule that valves can take, and the reasons for it."""

import math
from datetime import UTC

from mpcd.arrays import Floats
from mpcd.model.site_model import SiteModel
from mpcd.optimize.problem import Problem
from mpcd.optimize.slp.duals import HELD_BY_TANK
from mpcd.optimize.solve import Solution
from mpcd.planning.formulate import round_up
from mpcd.records.actuators import (
    PCV,
    Actuator,
    actuators,
    build_schedule,
)
from mpcd.records.conditions import Conditions
from mpcd.records.plan import SetpointReason
from mpcd.records.schedule import Schedule

_NO_FLOW_L_S = 0.01


def to_schedule(model: SiteModel, conditions: Conditions, controls: Floats) -> Schedule:
    series = {
        valve: tuple(values if valve.is_disabled(conditions) else _round_safely(valve, values))
        for valve, values in zip(actuators(model.site), controls.T.tolist(), strict=True)
    }
    start = conditions.start.astimezone(UTC)
    return build_schedule(start, model.site.horizon.step_s, len(controls), series)


def _round_safely(valve: Actuator, values: list[float]) -> list[float]:
    """Round to the side that keeps the minimum pressure: a pressure up, and a draw down."""
    if valve.kind.quantity == "pressure":
        return [round_up(valve, value) for value in values]
    return [min(math.floor(1000 * value + 0.01) / 1000, valve.travel.highest) for value in values]


def explain_setpoints(
    model: SiteModel,
    conditions: Conditions,
    problem: Problem,
    solution: Solution,
    blended_for: SetpointReason | None,
) -> dict[str, tuple[SetpointReason, ...]]:
    """Say for each setpoint why it is no lower. `blended_for` overrides the solve's reasons."""
    layout, controls = problem.layout, solution.candidate.controls
    valves = actuators(model.site, PCV)

    def explain(step: int, k: int) -> SetpointReason:
        valve, setpoint = valves[k], controls[step, k] - 1e-3
        if valve.is_disabled(conditions):
            return SetpointReason("disabled")
        if blended_for:
            return blended_for
        if solution.candidate.states[step].flows[layout.pcvs[k]] < _NO_FLOW_L_S:
            return SetpointReason("shut")
        if setpoint <= round_up(valve, valve.travel.lowest):
            return SetpointReason("min_setpoint_m")
        if (step, k) in solution.reasons:
            limit, output = solution.reasons[step, k]
            if limit == HELD_BY_TANK:
                return SetpointReason(limit, model.tanks[output])
            if output < layout.heads.stop:
                return SetpointReason(limit, model.junctions[output])
            branch = layout.pipes[output - layout.speeds.start]
            return SetpointReason(limit, model.links[layout.graph.links[branch]])
        if setpoint <= problem.reach(controls, step)[0][k]:
            return SetpointReason("max_move_m")
        return SetpointReason(problem.objectives[step].reason)

    return {
        valve.id: tuple(explain(step, k) for step in range(len(controls)))
        for k, valve in enumerate(valves)
    }
