"""An exported plan gives the plan's pressures in EPANET 2.3, in EPANET 2.2 and through wntr."""

import os
import re
from datetime import timedelta

import numpy as np
import pytest
import wntr
from epanet import toolkit as en
from wntr.epanet.toolkit import ENepanet

from mpcd.model.simulate import simulate
from mpcd.model.timeline import time_zero
from mpcd.model.writers.export_inp import export_inp
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule
from tests.support.sites import model_of

STEPS, STEP_S, FOOT = 4, 1200, 0.3048
NETWORK = """
[JUNCTIONS]\nA 0 0\nB 0 0\nC 3 {q} DAY\nD 5 {q}\nE 40 {q} DAY\nF 2 {q} DAY
[RESERVOIRS]\nR {head}
[TANKS]\nT {tank} 2 0 9 30 0 SHAPE
[PIPES]\nM R A 300 {d} {c}\nP B C 900 {d} {c}\nQ C D 900 {d} {c}\nS D T 2000 {d} {c}
U A F 500 {d} {c}
[PUMPS]\nPU C E POWER 1.5
[VALVES]\nV A B {d} PRV 60
[EMITTERS]\nD {leak}
[PATTERNS]\nDAY 0.6 1.4 1.1 0.9 0.7
[CURVES]\nSHAPE 0 0\nSHAPE 4 2000\nSHAPE 9 6000
[CONTROLS]\nLINK S CLOSED IF NODE T ABOVE 8
[RULES]\nRULE 1\nIF SYSTEM TIME >= 0:10\nAND JUNCTION D PRESSURE < 2\nTHEN PIPE Q STATUS IS CLOSED
[TIMES]\nDuration 24\nPattern Timestep 0:20
[OPTIONS]\nUnits {units}\nHeadloss {loss}\nDemand Multiplier 1.2\nAccuracy 0.00001\nTrials 77
{more}
"""
US = {"head": 260, "tank": 100, "d": 6}
METRIC = {"head": 80, "tank": 30, "d": 150}
FORMS = {
    "GPM": US | {"q": 50, "leak": 2, "c": 110, "loss": "H-W", "more": ""},
    "MGD": US | {"q": 0.07, "leak": 0.003, "c": 0.5, "loss": "D-W", "more": "Pattern DAY"},
    "LPS": METRIC | {"q": 3, "leak": 0.1, "c": 110, "loss": "H-W", "more": ""},
    "CMH": METRIC
    | {"q": 11, "leak": 0.4, "c": 0.1, "loss": "D-W"}
    | {"more": "Demand Model PDA\nRequired Pressure 40"},
}


def heads_in_2_3(path, junctions):
    project, found = en.createproject(), {}
    en.open(project, str(path), os.devnull, "")
    en.openH(project)
    en.initH(project, en.NOSAVE)
    while not found or en.nextH(project):
        seconds = en.runH(project)
        found[seconds] = [
            en.getnodevalue(project, en.getnodeindex(project, name), en.HEAD) for name in junctions
        ]
    en.deleteproject(project)
    return found


def heads_in_2_2(path, junctions):
    engine, found = ENepanet(version=2.2), {}
    engine.ENopen(str(path), str(path.with_suffix(".rpt")), "")
    engine.ENopenH()
    engine.ENinitH(0)
    while not found or engine.ENnextH():
        seconds = engine.ENrunH()
        found[seconds] = [
            engine.ENgetnodevalue(engine.ENgetnodeindex(name), en.HEAD) for name in junctions
        ]
    engine.ENclose()
    return found


@pytest.mark.filterwarnings("ignore:Changing the headloss formula")
@pytest.mark.parametrize("units", FORMS)
def test_an_export_keeps_its_units_and_options_and_opens_anywhere(units, tmp_path):
    model = model_of(
        NETWORK.format(units=units, **FORMS[units]),
        horizon={"steps": STEPS, "step_minutes": STEP_S // 60},
        pcv=[{"link": "V", "outlet": "B"}, {"link": "U", "outlet": "F"}],
        afv=[{"node": "D", "max_flow_l_s": 5}],
    )
    conditions = Conditions(
        time_zero(model) + timedelta(minutes=40),
        source_head_m={"R": (80, 78, 79, 81)},
        tank_level_m={"T": 1.5},
    )
    setpoints = {"V": (38.0, 35.5, 41.0, 36.0), "U": (20.0, 25.0, 22.0, 30.0)}
    schedule = Schedule(conditions.start, STEP_S, STEPS, setpoints, {"D": (0, 2.5, 0, 1.0)})
    planned = simulate(model, conditions, schedule).pressure_m + model.elevation_m
    path = tmp_path / "plan.inp"
    path.write_text(text := export_inp(model, conditions, schedule))

    assert re.search(rf"Units {units}\n(.*\n)+Trials 77\n", text)
    starts = np.arange(STEPS) * STEP_S
    for run in (heads_in_2_3, heads_in_2_2):
        heads = run(path, model.junctions)
        found = np.array([heads[start] for start in starts]) * (FOOT if units[0] in "GM" else 1)
        assert found == pytest.approx(planned, abs=0.01), run
        assert not any(seconds % 60 for seconds in heads), "a setpoint moves off its time"
    network = wntr.network.WaterNetworkModel(str(path))
    heads = wntr.sim.EpanetSimulator(network).run_sim(str(tmp_path / "wntr")).node["head"]
    assert heads.loc[starts, list(model.junctions)].to_numpy() == pytest.approx(planned, abs=0.01)
