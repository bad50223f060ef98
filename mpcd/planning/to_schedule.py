"""Turn the optimiser's arrays into a schedule that valves can take, and the reasons for it."""

import math
from datetime import UTC

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.site_model import SiteModel
from mpcd.optimize.problem import Problem
from mpcd.optimize.solve import Solution
from mpcd.planning.formulate import round_up
from mpcd.records.plan import Conditions, Schedule, SetpointReason

_NO_FLOW_L_S = 0.01


def to_schedule(model: SiteModel, conditions: Conditions, controls: Floats) -> Schedule:
    site = model.site
    setpoints, flows = np.split(controls.T, [len(site.pcv)])
    return Schedule(
        conditions.start.astimezone(UTC),
        site.horizon.step_s,
        len(controls),
        pressure_m={
            valve.link: tuple(
                value if valve.link in conditions.disabled_pcvs else round_up(valve, value)
                for value in series.tolist()
            )
            for valve, series in zip(site.pcv, setpoints, strict=True)
        },
        flow_l_s={
            valve.node: tuple(
                min(math.floor(1000 * value + 0.01) / 1000, valve.max_flow_l_s)
                for value in series.tolist()
            )
            for valve, series in zip(site.afv, flows, strict=True)
        },
    )


def holds(
    model: SiteModel,
    conditions: Conditions,
    problem: Problem,
    solution: Solution,
    blended_for: SetpointReason | None,
) -> dict[str, tuple[SetpointReason, ...]]:
    """Say for each setpoint why it is no lower. `blended_for` overrides the solve's reasons."""
    layout, controls = problem.layout, solution.candidate.controls

    def hold(step: int, k: int) -> SetpointReason:
        valve, setpoint = model.site.pcv[k], controls[step, k] - 1e-3
        if valve.link in conditions.disabled_pcvs:
            return SetpointReason("disabled")
        if blended_for:
            return blended_for
        if solution.candidate.states[step].flows[layout.pcvs[k]] < _NO_FLOW_L_S:
            return SetpointReason("shut")
        if setpoint <= round_up(valve, valve.min_setpoint_m):
            return SetpointReason("min_setpoint_m")
        if (step, k) in solution.reasons:
            limit, output = solution.reasons[step, k]
            if output < layout.heads.stop:
                return SetpointReason(limit, model.junctions[output])
            branch = layout.pipes[output - layout.speeds.start]
            return SetpointReason(limit, model.links[layout.graph.links[branch]])
        if setpoint <= problem.reach(controls, step)[0][k]:
            return SetpointReason("max_move_m")
        return SetpointReason(problem.objectives[step].reason)

    return {
        valve.link: tuple(hold(step, k) for step in range(len(controls)))
        for k, valve in enumerate(model.site.pcv)
    }
