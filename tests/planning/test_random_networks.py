"""On small networks with tanks, pumps, controls and fine patterns, EPANET agrees with the status.

The judge here calls EPANET's own Python binding, and shares no code with the planner's check.
"""

import os
import warnings

import numpy as np
from epanet import toolkit as en
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.sites import model_of, plan_of

STEPS, MINIMUM_M, RANGE_M, VELOCITY_M_S = 6, 15, 18, 2
CUSTOMERS = ("C", "D", "E")
SLACK = 0.03  # the check's tolerance, and a little for a run of other accuracy


def network(seed):
    random = np.random.default_rng(seed)
    some, pick = random.uniform, random.choice
    rows = ["[JUNCTIONS]\nA 0 0\nB 0 0"]
    rows += [f"{name} {some(0, 25):.1f} {some(1, 5):.1f} DAY" for name in CUSTOMERS]
    rows += ["[RESERVOIRS]\nR 80\n[VALVES]\nV A B 200 PRV 55\n[PIPES]\nM R A 200 250 120"]
    rows += [
        f"{ends} {ends[0]} {ends[1]} {some(200, 900):.0f} {pick([100, 125, 150])} 110"
        for ends in ("BC", "CD", "DE", "EB")
    ]
    rows += [f"[PATTERNS]\nDAY {' '.join(f'{x:.2f}' for x in some(0.3, 1.8, 24))}"]
    rows += [f"[TIMES]\nDuration 24\nPattern Timestep 0:{pick([10, 15, 20, 30])}"]
    shuts, opens = np.sort(some(0, STEPS, 2)).round(1) + np.array([0, 0.1])
    rows += [
        pick(
            [
                "",
                f"[CONTROLS]\nLINK EB CLOSED AT TIME {shuts}\nLINK EB OPEN AT TIME {opens:.1f}",
                f"[RULES]\nRULE 1\nIF SYSTEM TIME >= {shuts}\nAND SYSTEM TIME < {opens:.1f}\n"
                "THEN PIPE BC STATUS IS CLOSED\nELSE PIPE BC STATUS IS OPEN",
            ]
        )
    ]
    tank = pick(["none", "floating", "pumped"])
    if tank == "floating":
        rows += [f"[TANKS]\nT {some(42, 50):.1f} 3 0 6 {some(6, 15):.0f} 0"]
        rows += ["[PIPES]\nDT D T 200 100 110"]
    elif tank == "pumped":
        rows += [
            f"[TANKS]\nT 65 {some(1.1, 2):.1f} 0 3 3 0\n[JUNCTIONS]\nH 35 {some(0.5, 2):.1f}",
            "[PIPES]\nTH T H 100 100 120\n[PUMPS]\nPU D T HEAD LIFT\n[STATUS]\nPU Closed",
            f"[CURVES]\nLIFT {some(4, 9):.1f} 35",
            "[CONTROLS]\nLINK PU OPEN IF NODE T BELOW 1\nLINK PU CLOSED IF NODE T ABOVE 2.2",
        ]
    return "\n".join([*rows, "[OPTIONS]\nUnits LPS\nAccuracy 0.00001\nTrials 200\n"]), tank


def every_event(path, setpoints):
    """Return pressures by junction, the fastest pipe's speed, and the tank's rise."""
    project, clock, pressures, fastest, levels = en.createproject(), 0, [], 0, []
    en.open(project, str(path), os.devnull, "")
    en.settimeparam(project, en.DURATION, STEPS * 3600)
    en.settimeparam(project, en.REPORTSTEP, 300)
    nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
    links = range(1, en.getcount(project, en.LINKCOUNT) + 1)
    junctions, tanks = (
        [node for node in nodes if en.getnodetype(project, node) == kind]
        for kind in (en.JUNCTION, en.TANK)
    )
    pipes = [link for link in links if en.getlinktype(project, link) == en.PIPE]
    en.openH(project)
    en.initH(project, en.NOSAVE)
    while clock < STEPS * 3600:
        if setpoints:
            valve = en.getlinkindex(project, "V")
            en.setlinkvalue(project, valve, en.SETTING, setpoints[clock // 3600])
        with warnings.catch_warnings(action="ignore"):  # of negative pressures
            en.runH(project)
        pressures.append([en.getnodevalue(project, node, en.PRESSURE) for node in junctions])
        fastest = max(fastest, *(en.getlinkvalue(project, pipe, en.VELOCITY) for pipe in pipes))
        levels = levels or [en.getnodevalue(project, tank, en.HEAD) for tank in tanks]
        clock += en.nextH(project)
    rise = sum(en.getnodevalue(project, tank, en.HEAD) for tank in tanks) - sum(levels)
    en.deleteproject(project)
    return np.array(pressures), fastest, rise


def agrees(seed, path):
    inp, tank = network(seed)
    path.write_text(inp)
    limits = {"min_pressure_m": MINIMUM_M, "max_range_m": RANGE_M, "max_velocity_m_s": VELOCITY_M_S}
    model = model_of(
        inp, horizon={"steps": STEPS}, limits=limits, pcv=[{"link": "V", "outlet": "B"}]
    )
    plan = plan_of(model)
    assert plan.status != "failed", plan.message
    pressures, fastest, rise = every_event(path, plan.schedule.pressure_m["V"])
    _, _, usual_rise = every_event(path, None)
    found = {
        "min_pressure_m": MINIMUM_M - pressures[:, 2:].min(),
        "max_range_m": np.ptp(pressures, axis=0).max() - RANGE_M,
        "max_velocity_m_s": fastest - VELOCITY_M_S,
        "tank_level_m": min(usual_rise, 0) - rise if tank == "floating" else 0,
    }
    for limit, breach in found.items():
        owned = max((one.amount for one in plan.violations if one.limit == limit), default=0)
        assert abs(max(breach, 0) - owned) <= SLACK, limit
    assert (plan.status == "feasible") == (not plan.violations)
    return plan


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1))
def test_epanet_finds_the_breaches_that_the_plan_owns_up_to_and_no_others(tmp_path_factory, seed):
    agrees(seed, tmp_path_factory.mktemp("random") / "network.inp")
