"""Scan each PCV's travel for a better optimum than a descent has found.

Throttling a PCV lowers the pressure after it, and raises the pressure before it. Where the district
has another supply, or another valve holds the flow, the average has more than one low point.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.network.hydraulics.newton import HydraulicsError, State
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.slp.duals import Reasons

# Other steps are scanned only for a valve that gains in a sample, which shrinks on large networks.
_MOST_SAMPLED = 4
_JUNCTION_SCANS = 20_000
_HALVINGS = 7
_BETWEEN = 7  # setpoints tried between the lowest and the highest that have an effect
_WORTHWHILE = 1e-3  # of a step's objective
_SAME_BREACH = 0.01  # in m or m/s
_FLOWING_L_S = 0.01


@dataclass(frozen=True, eq=False)
class _Probe:
    controls: Floats
    state: State
    objective: float
    heads: Floats


def scan_setpoints(iterate: Iterate, among: Bools, held: Reasons) -> Floats | None:
    """Return controls with each step at the best point found, or None if no step gains."""
    problem, layout = iterate.problem, iterate.problem.layout
    steps = np.flatnonzero(among & ~problem.has_local_optima).tolist()
    steps.sort(key=lambda step: -problem.steps[step].demand.sum())
    affordable = _JUNCTION_SCANS // (layout.heads.stop * max(len(layout.pcvs), 1))
    count = math.ceil(min(max(affordable, 1), _MOST_SAMPLED) * len(steps) / len(among))
    count = min(count, len(steps))
    sample = {steps[(2 * k + 1) * len(steps) // (2 * count)] for k in range(count)}
    sample |= {*[step for step in steps if iterate.current.breaching[step]][:1]}
    controls = iterate.controls.copy()

    def improve(step: int, valve: int) -> bool:
        # The largest networks scan only valves that pass water, and that no limit holds.
        is_shut = iterate.points[step].state.flows[layout.pcvs[valve]] < _FLOWING_L_S
        if not affordable and (is_shut or (step, valve) in held):
            return False
        with suppress(HydraulicsError):
            if better := _scan(iterate, step, valve, controls[step]):
                controls[step] = better.controls
                return True
        return False

    for valve in range(len(layout.pcvs)):
        if sum(improve(step, valve) for step in sorted(sample)):
            for step in sorted({*steps} - sample):
                improve(step, valve)
    return None if np.array_equal(controls, iterate.controls) else controls


def _scan(iterate: Iterate, step: int, valve: int, controls: Floats) -> _Probe | None:
    problem, model, layout = iterate.problem, iterate.model, iterate.problem.layout
    probes: list[_Probe] = []

    def probe(setpoint_m: float) -> _Probe:
        tried = controls.copy()
        tried[valve] = setpoint_m
        guess = probes[-1].state if probes else iterate.points[step].state
        state = model.solve(iterate.steps[step], tried, guess)
        value = model.find_objective(problem.objectives[step], tried, state)
        probes.append(_Probe(tried, state, value, state.heads[layout.heads]))
        return probes[-1]

    start, low = probe(controls[valve]), problem.lower[step, valve]
    opened = probe(problem.upper[step, valve])
    top = high = float(
        np.clip(model.outlet_pressures(opened.state)[valve], low, opened.controls[valve])
    )
    floor = np.max([one.bound[step] for one in problem.limits if one.sign > 0], axis=0)
    floor = np.minimum(floor, np.minimum(start.heads, opened.heads)) - _SAME_BREACH
    for _ in range(_HALVINGS):
        middle = probe((low + high) / 2)
        is_shut = middle.state.flows[layout.pcvs[valve]] < _FLOWING_L_S
        too_low = is_shut or (middle.heads < floor).any()
        low, high = ((low + high) / 2, high) if too_low else (low, (low + high) / 2)
    for setpoint_m in np.linspace(high, top, _BETWEEN + 2)[1:-1].tolist():
        probe(setpoint_m)
    for share in (1 / 2, 1 / 4):  # a descent can step right over a narrow dip
        kept = (one for one in probes if (one.heads >= floor).all())
        if (lowest := min(kept, key=lambda one: one.objective)) in (start, opened):
            break
        spacing_m = share * (top - high) / (_BETWEEN + 1)
        for setpoint_m in lowest.controls[valve] + np.array([-spacing_m, spacing_m]):
            probe(np.clip(setpoint_m, problem.lower[step, valve], problem.upper[step, valve]))

    breach = _find_breach(iterate, step, start)
    to_beat = start.objective - _WORTHWHILE * abs(start.objective)
    for one in sorted(probes[1:], key=lambda one: one.objective):
        allowed = breach + _SAME_BREACH * (1 if one.objective < to_beat else -1)
        if (
            allowed > 0
            and (one.heads >= floor).all()
            and _find_breach(iterate, step, one) < allowed
        ):
            return one
    return None


def _find_breach(iterate: Iterate, step: int, probe: _Probe) -> float:
    """Return the worst breach of the step's own limits, at its start and at its events."""
    problem, model = iterate.problem, iterate.model
    later = (event.hydraulics for event in problem.events if event.step == step)
    states = [probe.state, *(model.solve(one, probe.controls, probe.state) for one in later)]
    outputs = np.array([model.find_limited_outputs(state) for state in states])
    return max(float(limit.excess(outputs, step).max(initial=0)) for limit in problem.limits)
