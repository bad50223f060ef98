from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import wntr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mpcd.model.site_model import load_model
from mpcd.model.step_data import build_layout, build_steps
from mpcd.model.timeline import time_zero
from mpcd.network.hydraulics.graph import components
from mpcd.network.hydraulics.nodal import ACTIVE
from mpcd.optimize.objectives import SelfCleaning
from mpcd.optimize.step_model import StepModel
from mpcd.records.conditions import Conditions
from mpcd.site.load import load_site
from tests.network.generated import FORMULAS, network
from tests.support.sites import head_errors, model_of, problem_of

LIBRARY = Path(wntr.__file__).parent / "library" / "networks"
seeds, formulas = st.integers(0, 10**6), st.sampled_from(list(FORMULAS))


def trapped(model, run):
    """Junctions that shut valves and pumps seal off from every source, so they have no head."""
    network = model.network
    no_flow = np.abs(run.flow_l_s) < 1e-3
    sealed = []
    for still in no_flow:
        shut = network.initial.closed | (still & np.isin(network.link_kind, (0, 2, 3, 4)))
        part = components(len(network.node_ids), network.link_ends[~shut])
        sealed.append(~np.isin(part[model.supplied], part[network.junction_count :]))
    return np.array(sealed)


@pytest.mark.parametrize("case", ["modena", "bwfl", "ltown", "balerma", "bws", "pacific"])
def test_heads_agree_with_epanet_on_real_networks(shared, case):
    model = load_model(load_site(shared / "cases" / f"{case}.toml", ["pcv=[]", "afv=[]"]))
    assert head_errors(model)[0].max() < 0.01


@pytest.mark.parametrize("name", ["Net1", "Net2", "Net3", "Net6", "ky4", "ky10"])
def test_heads_agree_with_epanet_on_networks_with_pumps_and_tanks(name):
    model = model_of((LIBRARY / f"{name}.inp").read_text())
    errors, run = head_errors(model)
    assert errors[~trapped(model, run) | (name != "ky10")].max() < 0.01


@given(seeds, formulas, st.booleans())
def test_heads_agree_with_epanet_for_every_kind_of_element(seed, formula, pressure_driven):
    errors, run = head_errors(
        model_of(network(seed, formula, pressure_driven), horizon={"steps": 6})
    )
    assume(run.balanced.all())
    assert errors.max() < 0.01


@pytest.mark.parametrize(("units", "demand", "kilowatts"), [("LPS", 20, 10), ("GPM", 317, 7.457)])
def test_a_pump_gives_the_power_that_its_file_states(units, demand, kilowatts):
    model = model_of(
        f"[JUNCTIONS]\nA 0 {demand}\n[RESERVOIRS]\nR 0\n"
        f"[PUMPS]\nU R A POWER 10\n[OPTIONS]\nUnits {units}"
    )
    errors, run = head_errors(model)
    assert errors.max() < 0.01
    assert 9.81e-3 * run.pressure_m[0, 0] * run.flow_l_s[0, 0] == pytest.approx(kilowatts, rel=2e-3)


@settings(max_examples=25)
@given(seeds, formulas, st.booleans(), st.booleans())
def test_derivatives_agree_with_finite_differences(seed, formula, pressure_driven, cleaning):
    model = model_of(
        network(seed, formula, pressure_driven, tank=False),
        horizon={"steps": 3},
        limits={"min_pressure_m": 15, "max_velocity_m_s": 2},
        pcv=[{"link": "P6", "outlet": "C0"}, {"link": "S3", "outlet": "O3"}],
        afv=[{"node": "C3", "max_flow_l_s": 9}, {"node": "F5", "max_flow_l_s": 9}],
    )
    problem = problem_of(model)
    solver, step, both = StepModel(problem.layout), problem.steps[2], np.ones(2, dtype=bool)
    opened = solver.solve(step, np.array([500, 500, 3.0, 1.0]), None)
    controls = np.array([*(solver.outlet_pressures(opened) - [2, 2.3]), 3.0, 1.0])
    weights = np.random.default_rng(seed).standard_normal(problem.layout.valves.stop)

    pipes = problem.layout.graph.links[problem.layout.pipes]
    objective = SelfCleaning(model.scc_weights[pipes], 0.2) if cleaning else problem.objectives[2]

    def at(controls):
        state = solver.solve(step, controls, opened, both)
        return solver.linearise(step, objective, controls, state, both)

    point, first = at(controls)
    hessian = solver.hessian(step, objective, point, first, 0.7, weights)
    assert (point.state.status[problem.layout.pcvs] == ACTIVE).all()
    for k in range(len(point.gradient)):
        nudge = 1e-3 * np.eye(4)[k]
        (above, _), (below, _) = at(controls + nudge), at(controls - nudge)
        # Across a valve's change of state or a corner of a curve there is no derivative.
        assume(np.abs(above.jacobian - below.jacobian).max() < 0.01 * np.abs(point.jacobian).max())
        assert (above.outputs - below.outputs) / 2e-3 == pytest.approx(
            point.jacobian[k], abs=3e-3, rel=1e-3
        )
        assert (above.objective - below.objective) / 2e-3 == pytest.approx(
            point.gradient[k], abs=1e-3, rel=1e-2
        )
        slopes = [0.7 * one.gradient + one.jacobian @ weights for one in (above, below)]
        scale = max(np.abs(hessian).max(), 0.01)
        assert (slopes[0] - slopes[1]) / 2e-3 == pytest.approx(hessian[k], abs=0.02 * scale)


@pytest.mark.parametrize("narrow", range(4))
def test_more_demand_beside_a_nearly_shut_pipe_takes_few_iterations(narrow, monkeypatch):
    ring = "".join(
        f"P{k} J{k} J{(k + 1) % 4} 500 {5 if k == narrow else 200} 100\n" for k in range(4)
    )
    model = model_of(
        "[JUNCTIONS]\nJ0 0 0\nJ1 0 5\nJ2 0 5\nJ3 0 5\n[RESERVOIRS]\nR 60\n"
        f"[PIPES]\nIn R J0 100 300 100\n{ring}[OPTIONS]\nUnits LPS",
    )
    (step,) = build_steps(model, Conditions(time_zero(model)), 1, None)
    solver, no_controls = StepModel(build_layout(model)), np.zeros(0)
    before = solver.solve(step, no_controls, None)
    equations = solver.hydraulics.reduced
    monkeypatch.setattr(equations, "respond", Mock(wraps=equations.respond))
    after = solver.solve(replace(step, demand=1.2 * step.demand), no_controls, before)
    assert after.flows == pytest.approx(1.2 * before.flows, abs=1e-4)
    assert equations.respond.call_count <= 3
