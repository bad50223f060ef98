import numpy as np
import pytest

from mpcd.model.site_model import load_model
from mpcd.optimize.methods.admm import AdmmIteration, until_converged
from mpcd.optimize.range_limit import RangeLimit
from mpcd.optimize.solve import Settings, solve
from mpcd.optimize.workers.port import OutOfTime
from mpcd.site.load import load_site
from tests.support.sites import context, plan_of, problem_of, village

SHORT = (
    "horizon.steps=6",
    "horizon.step_minutes=120",
    'cleaning.window=["8:00","9:00"]',
    "limits.max_range_m=5",
)
PAPER = ("solver.start=false", "solver.finish=false")


@pytest.fixture(scope="module")
def best():
    return plan_of(village(*SHORT))


@pytest.mark.parametrize("method", ["two-level", "standard", "centralized"])
def test_each_method_converges_from_no_control_on_its_own(method, best):
    plan = plan_of(village(*SHORT, *PAPER, f"solver.method={method}", "solver.penalty=0.1"))
    assert [stage.name for stage in plan.stages] == ["prepare", method, "check"]
    assert plan.iterations > 1
    assert plan.objective == pytest.approx(best.objective, abs=3)
    assert plan.verdict.performance.pressure_margin_m > -0.02
    assert plan.verdict.performance.widest_range_m < 5.2
    if method != "centralized":
        assert plan.residuals_m[0] > 0.1
        assert plan.residuals_m[-1] <= 0.01


@pytest.mark.parametrize("method", ["two-level", "standard", "centralized"])
def test_each_method_keeps_moves_and_ends_inside_the_limits_with_the_finish(method):
    moves = ("pcv.0.max_move_m=1.5", "pcv.1.max_move_m=1.5")
    plan = plan_of(
        village(
            *SHORT,
            *moves,
            "solver.start=false",
            f"solver.method={method}",
            "solver.max_iterations=30",
        )
    )
    assert plan.status == "feasible"
    assert plan.objective == pytest.approx(plan_of(village(*SHORT, *moves)).objective, abs=3)
    assert np.abs(np.diff(plan.schedule.pressure_m["V1"])).max() <= 1.5 + 1e-9


def test_admm_accepts_the_start_stages_controls_and_duals_at_once(best):
    assert best.warm_start.duals
    assert best.iterations == 1


def test_admm_needs_fewer_iterations_from_the_last_solves_duals(best):
    model = village(*SHORT, *PAPER)
    assert plan_of(model, None, best.warm_start).iterations < plan_of(model).iterations / 3


def test_a_warm_start_carries_admms_own_duals_and_penalty():
    model = village(*SHORT, *PAPER)
    cold = plan_of(model)
    warm = plan_of(model, None, cold.warm_start)
    assert cold.warm_start.penalty >= 27 / len(model.junctions)
    assert warm.iterations <= cold.iterations / 3
    assert warm.objective == pytest.approx(cold.objective, abs=0.5)


def test_admm_raises_a_warm_start_that_is_under_the_minimum_pressure():
    unlimited = (*SHORT, *PAPER, "limits.max_range_m=inf")
    last = plan_of(village(*unlimited))
    model = village(*unlimited, f"limits.min_pressure_m={village().site.limits.min_pressure_m + 2}")
    plan = plan_of(model, None, last.warm_start)
    assert (plan.status, plan.message) == ("feasible", "")
    assert plan.verdict.performance.pressure_margin_m == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("excesses", "count"),
    [([0.0] * 9, 4), ([1, 1, 1, 1, 0.04, 1, 1], 5), ([1.0] * 9, 6)],
    ids=["none", "goes", "stays"],
)
def test_an_excess_that_the_residual_hides_gets_half_as_many_iterations_again(excesses, count):
    iterations = (
        AdmmIteration(np.array([[0], [5 + excess]]), None, 1, 0.0 if k >= 3 else 1.0, True)
        for k, excess in enumerate(excesses)
    )
    band = RangeLimit.of_width(5, (2, 1))
    assert len(list(until_converged(iterations, band, 0.01, 0.05))) == count


def test_two_level_alone_does_as_well_on_modena_as_in_the_paper(shared):
    overrides = [*PAPER, "solver.penalty=0.1", "limits.max_range_m=20"]
    plan = plan_of(load_model(load_site(shared / "cases" / "modena.toml", overrides)))
    assert 20 < plan.iterations < 100
    assert plan.residuals_m[-1] <= 0.01
    assert plan.objective <= 307.2
    assert plan.verdict.performance.widest_range_m <= 20.06


def test_at_the_deadline_the_best_plan_so_far_is_returned():
    problem, seen = problem_of(village()), []
    settings = Settings("two-level", True, True, None, 0.01, 100, 4)
    solution = solve(problem, settings, None, context(lambda: 12 - len(seen), seen.append))
    assert isinstance(solution.interruption, OutOfTime)
    assert solution.candidate.violation <= 1e-3
    assert solution.candidate.objective == min(p.objective for p in seen if p.violation <= 1e-3)


def test_with_no_plan_inside_the_limits_at_the_deadline_it_says_so():
    plan = plan_of(village("limits.max_range_m=3"), deadline_s=0)
    assert (plan.status, plan.timed_out) == ("failed", True)
    assert plan.message == "No plan kept the limits before the deadline passed."
