import numpy as np

from mpcd.optimize.iterate import Iterate
from mpcd.optimize.slp.loop import improve
from mpcd.optimize.slp.trust_region import first_radius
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
    assert (iterate.controls[problem.multimodal] == before[problem.multimodal]).all()
    assert (iterate.controls[~problem.multimodal, 0] < 40).all()
