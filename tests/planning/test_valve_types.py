"""Beside any other valve, a plan keeps the limits and is as good as a plain search in EPANET.

The search calls EPANET's own Python binding, and shares no code with the planner.
"""

import os
import warnings
from dataclasses import replace

import numpy as np
import pytest
from epanet import toolkit as en

from mpcd.model.simulate import simulate
from mpcd.model.writers.starter_site import propose_site
from mpcd.planning import reconcile
from mpcd.records.conditions import Conditions
from tests.support.sites import model_of, plan_of

KINDS = ("PSV", "FCV", "PBV", "GPV", "TCV", "PRV", "CV")
STEPS, MINIMUM_M, TOLERANCE_M = 4, 15, 0.02
UPSTREAM = [("R", "A"), ("A", "B"), ("B", "IN")]
DOWNSTREAM = [("OUT", "C"), ("C", "D"), ("D", "E"), ("OUT", "E"), ("E", "F")]
CUSTOMERS = "ABCDEF"


def network(kind, seed):
    """A main, the PCV and a looped district, often with a second supply. One pipe has the valve."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    some, pick = random.uniform, random.choice
    height = {name: some(10, 45) for name in "AB"} | {name: some(0, 25) for name in "CDEF"}
    height |= {"IN": 20, "OUT": 20, "R": 30, "S": 10}
    ends = UPSTREAM + DOWNSTREAM + [[], [("S", "D")], [("S", "F")], [("A", "E")]][pick(4)]
    special = pick(len(ends))
    junctions = [f"{name} {height[name]:.1f} {some(0.5, 4):.1f} DAY" for name in CUSTOMERS]
    junctions += ["IN 20 0", "OUT 20 0"]
    pipes, valves = [], [f"V IN OUT 150 PRV {some(35, 70):.0f}"]
    for k, (start, end) in enumerate(ends):
        diameter = 50 if (start, end) == ("A", "E") else pick([125, 150, 200])
        shape = f"{some(200, 1200):.0f} {diameter} 110"
        if k != special or kind == "CV":
            pipes.append(f"P{k} {start} {end} {shape} 0 {'CV' if k == special else 'Open'}")
            continue
        setting = {
            "PSV": some(25, 80),
            "FCV": some(2, 25),
            "PBV": some(1, 12),
            "TCV": some(5, 800),
            "PRV": some(20, 70),
        }.get(kind, "LOSS")
        junctions += [f"{name} {height[start]:.1f} 0" for name in ("X1", "X2")]
        pipes += [f"P{k} {start} X1 {shape}", f"PX X2 {end} {shape}"]
        valves.append(f"X X1 X2 100 {kind} {setting}")
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": ["R 100", *[f"S {some(40, 75):.0f}"] * any("S" in pair for pair in ends)],
        "PIPES": pipes,
        "VALVES": valves,
        "CURVES": ["LOSS 0 0", f"LOSS 5 {some(0.5, 3):.1f}", f"LOSS 30 {some(8, 25):.1f}"],
        "PATTERNS": ["DAY " + " ".join(f"{x:.2f}" for x in some(0.3, 1.8, 2 * STEPS))],
        "TIMES": [f"Duration {STEPS}", f"Pattern Timestep 0:{pick([30, 60, 60])}"],
        "OPTIONS": ["Units LPS", "Accuracy 0.00001", "Trials 200", "Unbalanced Continue 10"],
    }
    return "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in sections.items())


def judge(project, model, setpoints):
    """Return each step's AZP and its least margin at any event, which is -inf if EPANET fails."""
    nodes = [en.getnodeindex(project, name) for name in model.junctions]
    owed = [MINIMUM_M * (name in CUSTOMERS) for name in model.junctions]
    azp, margin, clock = np.zeros(STEPS), np.full(STEPS, np.inf), 0
    en.initH(project, 10)  # from fresh flows
    while (step := clock // 3600) < STEPS:
        if setpoints is not None:
            en.setlinkvalue(project, en.getlinkindex(project, "V"), en.SETTING, setpoints[step])
        for damping in (0, 0.01, 0.1, 0.001):  # valves in series can keep switching each other
            en.setoption(project, en.DAMPLIMIT, damping)
            en.runH(project)
            if settled := en.getstatistic(project, en.RELATIVEERROR) < 1e-3:
                break
        pressure = np.array([en.getnodevalue(project, node, en.PRESSURE) for node in nodes])
        margin[step] = min(margin[step], (pressure - owed).min() if settled else -np.inf)
        azp[step] += (pressure @ model.azp_weights) * (clock % 3600 == 0)
        elapsed = en.nextH(project)
        assert elapsed
        clock += elapsed
    return azp, margin


def compare(kind, seed, path):
    """Return the plan, and what EPANET finds for it, for no control and for the best of a grid."""
    path.write_text(inp := network(kind, seed))
    model = model_of(inp, horizon={"steps": STEPS}, pcv=[{"link": "V", "outlet": "OUT"}])
    plan, project = plan_of(model), en.createproject()
    assert plan.status != "failed", plan.message
    en.open(project, str(path), os.devnull, "")
    en.openH(project)
    with warnings.catch_warnings(action="ignore"):  # of negative pressures
        usual = judge(project, model, None)
        planned = judge(project, model, plan.schedule.pressure_m["V"])
        grid = [judge(project, model, [setpoint] * STEPS) for setpoint in np.arange(0, 85, 0.25)]
    en.deleteproject(project)
    azp, margin = np.array(grid).transpose(1, 0, 2)
    return plan, planned, usual, np.where(margin >= 0, azp, np.inf).min(axis=0)


def check(kind, seed, path):
    plan, (azp, margin), (usual_azp, usual_margin), least_azp = compare(kind, seed, path)
    if plan.status == "relaxed":
        assert not np.isfinite(least_azp).all(), "the search keeps the limits"
        return plan
    assert margin.min() >= -TOLERANCE_M
    assert plan.objective == pytest.approx(azp.sum(), rel=1e-3)
    assert azp.sum() <= 1.01 * least_azp.sum()
    if usual_margin.min() >= 0:
        assert azp.sum() <= usual_azp.sum() + STEPS * TOLERANCE_M
    return plan


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_passes_at_every_event_and_matches_a_plain_search(tmp_path, kind):
    plans = [check(kind, seed, tmp_path / "network.inp") for seed in range(6)]
    assert any(plan.status == "feasible" for plan in plans)


def test_a_pcv_behind_an_active_psv_is_left_well_open():
    model = model_of(
        "[JUNCTIONS]\nTOP 80 2\nSPILL 70 0\nIN 50 0\nOUT 50 0\nTOWN 40 10\n"
        "[RESERVOIRS]\nR 120\nS 85\n"
        "[PIPES]\nA R TOP 2000 200 115\nB SPILL IN 3000 200 115\nC OUT TOWN 400 175 105\n"
        "D S TOWN 900 150 120\n[VALVES]\nX TOP SPILL 150 PSV 35\nV IN OUT 150 PRV 38\n"
        "[OPTIONS]\nUnits LPS\n",
        horizon={"steps": 1},
        pcv=[{"link": "V", "outlet": "OUT"}],
    )
    plan = plan_of(model)
    run = simulate(model, Conditions(plan.schedule.start), plan.schedule)
    pressure = dict(zip(model.junctions, run.pressure_m[0], strict=True))
    assert (plan.status, plan.message) == ("feasible", "")
    assert pressure["IN"] == pytest.approx(pressure["OUT"], abs=0.01)
    assert plan.schedule.pressure_m["V"][0] == pytest.approx(pressure["OUT"] + 5, abs=0.01)


def test_a_leak_on_a_hill_is_no_supply():
    inp = (
        "[JUNCTIONS]\nA 20 0\nB 20 0\nC 22 12\nHILL 50 0\n[RESERVOIRS]\nR 90\n"
        "[VALVES]\nV A B 150 PRV 50\n"
        "[PIPES]\nM R A 500 250 120\nP B C 1200 125 110\nQ C HILL 300 100 100\n"
        "[OPTIONS]\nUnits LPS\n"
    )
    tables = {
        "horizon": {"steps": 1},
        "limits": {"min_pressure_m": 15, "override": [{"junctions": ["HILL"], "exempt": True}]},
        "pcv": [{"link": "V", "outlet": "B"}],
    }
    tight, leaky = (
        plan_of(model_of(inp + more, **tables)) for more in ("", "[EMITTERS]\nHILL 0.8")
    )
    assert (leaky.status, leaky.message) == ("feasible", "")
    assert leaky.objective == pytest.approx(tight.objective, abs=0.01)
    assert leaky.schedule.pressure_m["V"] == pytest.approx(tight.schedule.pressure_m["V"], abs=0.01)


@pytest.mark.parametrize(("margin_m", "gives_way"), [(0, True), (40, False)])
def test_a_poor_solve_gives_way_to_no_control_unless_that_lacks_the_margin(
    monkeypatch, margin_m, gives_way
):
    def solve_poorly(*arguments):
        found = solve(*arguments)
        found.candidate = replace(found.candidate, controls=np.full((24, 1), 60.0))
        return found

    solve = reconcile.solve
    monkeypatch.setattr(reconcile, "solve", solve_poorly)
    model = model_of(
        "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 1\n[RESERVOIRS]\nR 80\n[VALVES]\nV A B 150 PRV 30\n"
        "[PIPES]\nM R A 100 200 120\nP B C 100 200 120\n[OPTIONS]\nUnits LPS\n",
        horizon={"steps": 24},
        limits={"min_pressure_m": 15, "pressure_margin_m": margin_m},
        pcv=[{"link": "V", "outlet": "B"}],
    )
    plan = plan_of(model)
    assert set(plan.schedule.pressure_m["V"]) == {30 if gives_way else 60}
    assert ("better than the model's own" in plan.message) == gives_way


def test_a_prv_that_the_model_holds_open_to_reverse_flow_is_not_proposed_and_is_named():
    inp = (
        "[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 4 SWING\nX 0 0\nY 0 1\n[RESERVOIRS]\nR 60\n"
        "[PIPES]\nM R B 100 200 120\nP A C 100 200 120\nQ R X 100 200 120\n"
        "[VALVES]\nV A B 150 PRV 30\nW X Y 150 PRV 30\n[STATUS]\nV Open\n"
        "[PATTERNS]\nSWING 1 -1\n[OPTIONS]\nUnits LPS\n"
    )
    text, valves = propose_site(model_of(inp), "test.inp")
    assert valves == 1 and 'link = "W"' in text
    plan = plan_of(model_of(inp, horizon={"steps": 1}, pcv=[{"link": "V", "outlet": "B"}]))
    assert plan.status == "failed"
    assert "backwards through V" in plan.message
