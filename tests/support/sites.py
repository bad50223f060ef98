"""Small sites and networks for tests."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.model.step_data import build_layout, build_steps
from mpcd.model.timeline import time_zero
from mpcd.optimize.context import SolveContext
from mpcd.optimize.step_model import StepModel
from mpcd.planning.baseline import build_baseline
from mpcd.planning.formulate import formulate
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.site.load import load_site, site_from_table

VILLAGE = Path(__file__).parents[1] / "data" / "village.toml"
VILLAGE_INP = VILLAGE.with_suffix(".inp").read_text()


class InProcess:
    """Workers without processes, where the pool is not what is tested."""

    count = 1
    pids = ()

    def map(self, function, tasks, timeout_s):
        return [function(task) for task in tasks]

    def close(self):
        pass


def village(*overrides, inp=None):
    return load_model(load_site(VILLAGE, overrides), inp)


def village_with(sections, *overrides):
    return village(*overrides, inp=VILLAGE_INP.replace("[END]", f"{sections}\n[END]"))


def model_of(inp, **tables):
    table = {"network": {"inp": "test.inp"}, "limits": {"min_pressure_m": 15}} | tables
    return load_model(site_from_table(table), inp)


def plan_of(model, conditions=None, warm_start=None, **options):
    return Planner(model, InProcess()).plan(conditions, warm_start, **options)


def problem_of(model):
    baseline = build_baseline(model, Conditions(time_zero(model)), model.site.horizon.steps)
    return formulate(baseline, baseline.no_control)


def context(time_left_s=lambda: 1e9, report=lambda progress: None):
    return SolveContext(InProcess(), time_left_s, report)


def head_errors(model):
    """Return our pressures less EPANET's, with no control, and EPANET's run."""
    conditions = Conditions(time_zero(model))
    run = simulate(model, conditions, None)
    solver, state, heads = StepModel(build_layout(model)), None, []
    for step in build_steps(model, conditions, model.site.horizon.steps, run):
        state = solver.solve(step, np.zeros(0), state)
        heads.append(state.heads)
    return np.abs(np.array(heads) - model.elevation_m - run.pressure_m), run


def mpcd(*arguments, cwd=None):
    command = [sys.executable, "-m", "mpcd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, check=False)
