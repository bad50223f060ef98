import numpy as np
import pytest

from mpcd.optimize.context import SolveContext
from mpcd.optimize.iterate import Iterate
from mpcd.optimize.slp.loop import improve
from mpcd.optimize.slp.subproblem import propose
from mpcd.optimize.slp.trust_region import Move, adapt_radius, first_radius
from mpcd.optimize.solve import Settings, solve
from tests.support.sites import VILLAGE_INP, context, problem_of, village


def test_a_move_that_starves_one_step_is_undone_there_and_kept_in_the_others():
    # G draws next to nothing through a thin pipe, whose loss therefore looks flat to an LP.
    inp = VILLAGE_INP.replace("G     14  1.0", "G     14  0.01").replace("300 80 ", "300 25 ")
    limits = ("limits.max_range_m=inf", "limits.max_velocity_m_s=100", "afv.0.max_flow_l_s=40")
    problem = problem_of(village(*limits, inp=inp))
    iterate, reports = Iterate(problem, np.tile([45.0, 45.0, 0.0], (24, 1))), []
    before = iterate.controls.copy()
    radius = first_radius(problem, 0.3, 0.3)
    improve(iterate, context(report=reports.append), "start", radius, max_iterations=1)
    assert reports[-1].violation < 500
    assert (iterate.controls[problem.has_local_optima] == before[problem.has_local_optima]).all()
    assert (iterate.controls[~problem.has_local_optima, 0] < 40).all()


def test_a_setpoint_that_swings_across_a_kink_gets_half_of_its_swing_as_its_bound():
    def move(*setpoints):
        return Move(np.array([setpoints]), np.zeros((1, 2)))

    radius = Move(np.full((1, 2), 32.0), np.ones((1, 2)))
    # The second setpoint turns back too, but only to correct a move that was nearly right.
    assert adapt_radius(radius, move(-0.4, -0.01), move(0.4, 0.4)).controls.tolist() == [[0.2, 32]]


@pytest.mark.parametrize(
    ("setpoint_m", "minimum_m"), [(56.5, 15), (55.2, 58)], ids=["open", "acting"]
)
def test_a_move_goes_no_further_than_where_a_valve_opens_wide_at_the_peak(setpoint_m, minimum_m):
    # Each step starts with a low demand, and ends with one that costs V1 metres of supply.
    inp = VILLAGE_INP.replace("Pattern Timestep 1:00", "Pattern Timestep 0:30")
    inp = inp.replace("HOMES\n", "PEAKS\n").replace("[PATTERNS]", "[PATTERNS]\nPEAKS 0.3 2.5")
    limits = ("limits.max_range_m=inf", f"limits.min_pressure_m={minimum_m}")
    problem = problem_of(village("horizon.steps=2", *limits, inp=inp))

    def misprediction_m(breached):
        iterate = Iterate(problem, np.tile([setpoint_m, setpoint_m, 0.0], (2, 1)))
        radius = first_radius(problem, 0.002, 0.002)
        change = propose(iterate, radius, breached=breached).change.controls
        predicted = iterate.predict(change, iterate.rise_m)
        iterate.move_to(iterate.controls + change)
        return np.abs(iterate.instant_outputs - predicted)[:, problem.layout.heads].max()

    assert misprediction_m(np.ones(2, dtype=bool)) < 0.05 < 0.5 < misprediction_m(None)


def test_valves_trade_no_water_for_less_than_it_costs():
    problem = problem_of(village("limits.max_range_m=inf"))
    iterate = Iterate(problem, np.tile([45.0, 45.0, 0.0], (24, 1)))
    radius, ordinary = first_radius(problem, 0.3, 0.3), ~problem.has_local_optima
    improve(iterate, context(), "start", radius, max_iterations=1)
    free, dear = (propose(iterate, radius, shift_cost=cost) for cost in (0, 1e3))
    assert np.abs(free.change.flows[ordinary]).max() > 0.1
    assert np.abs(dear.change.flows[ordinary]).max() < 1e-3


def test_after_the_start_stage_only_cleaning_steps_go_to_the_workers():
    class Counting:
        count, sent = 1, set()

        def map(self, function, batches, _timeout_s):
            self.sent |= {task.step for batch in batches for task in batch.tasks}
            return [function(batch) for batch in batches]

    problem, workers = problem_of(village()), Counting()
    settings = Settings("two-level", True, True, None, 0.01, 100, 0)
    solve(problem, settings, None, SolveContext(workers, lambda: 60, lambda _: None))
    assert workers.sent == {problem.steps[k] for k in np.flatnonzero(problem.has_local_optima)}
