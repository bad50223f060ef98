from functools import partial

import pytest

from mpcd.errors import MpcdError
from mpcd.studies.placement.afv_sites import AfvSiting
from mpcd.studies.placement.choice import Choice
from mpcd.studies.placement.operation import Operation
from mpcd.studies.placement.outcome import Wishes, place
from mpcd.studies.placement.pcv_sites import PcvSiting
from mpcd.studies.placement.trials import Subject
from tests.studies.placement.grids import CLEANING, every_trial, grid, searched
from tests.support.sites import InProcess, model_of, plan_of

INLETS = {("WEST-J00", "J00"), ("EAST-J13", "J13")}


def places(scheme):
    return {(valve.id, valve.junction) for valve in scheme}


@pytest.mark.parametrize(
    ("model", "sitings", "most_plans"),
    [
        (partial(grid, 7), [PcvSiting(2, Choice("pcv", never=("WEST*",)))], 35),
        (partial(grid, 7, columns=3, cleaning=CLEANING), [PcvSiting(1), AfvSiting(1, 5)], 20),
    ],
)
def test_the_answer_is_within_one_percent_of_the_best_of_all_schemes(model, sitings, most_plans):
    model = model()
    trials = every_trial(model, sitings)
    best = min(trials, key=lambda trial: trial.rank)
    search = searched(model, sitings, most_plans)
    assert len(search.trials) < len(trials) / 3
    assert search.best.status == best.status == "feasible"
    assert search.best.objective <= best.objective + 0.01 * abs(best.objective)
    close = [t for t in trials if t.objective <= best.objective + 0.01 * abs(best.objective)]
    assert len(close) < len(trials) / 10  # so that luck cannot pass


def test_the_screen_finds_both_inlets_of_a_zone_at_once():
    model = grid(0)
    leads = PcvSiting(2).screen(Operation(model, None), 2)
    best = max(leads, key=lambda lead: lead.gain)
    assert places(best.valves) == INLETS
    subject = Subject(model.site, model.inp)
    gain = subject.plan(frozenset()).objective - subject.plan(best.valves).objective
    assert best.gain == pytest.approx(gain, rel=0.1)


def test_the_screen_puts_a_flush_where_it_cleans_most():
    model = grid(2, cleaning=CLEANING)
    siting = AfvSiting(1, 5)
    first = siting.screen(Operation(model, None), 1)[0]
    before, *trials = every_trial(model, [siting])
    best = min(trials, key=lambda trial: trial.rank)
    assert first.valves == best.scheme
    assert first.gain == pytest.approx(before.objective - best.objective, rel=0.1)


LINE = """
[JUNCTIONS]
A 10 1
B 10 1
[RESERVOIRS]
R 70
[PIPES]
RA R A 500 200 110
BA B A 500 200 110
[OPTIONS]
Units LPS
[END]
"""


def test_a_valve_that_gains_nothing_is_left_out():
    model = model_of(LINE, horizon={"steps": 2})
    assert places(searched(model, [PcvSiting(2)]).best.scheme) == {("RA", "A")}


def test_a_valve_points_with_the_flow_whichever_way_its_pipe_is_drawn():
    model = model_of(LINE, horizon={"steps": 2})
    siting = PcvSiting(1, Choice("pcv", only=("BA",)))
    assert places(searched(model, [siting]).best.scheme) == {("BA", "B")}


def test_a_fixed_prv_can_be_taken_over():
    links = "AI A I 500 200 110\nCB C B 500 200 110\n[VALVES]\nV I C 200 PRV 45"
    inp = LINE.replace("BA B A 500 200 110", links).replace("B 10 1", "B 0 1\nC 0 0\nI 0 0")
    model = model_of(inp, horizon={"steps": 2})
    best = searched(model, [PcvSiting(2)]).best
    assert places(best.scheme) == {("RA", "A"), ("V", "C")}
    assert best.schedule.pressure_m["V"][0] == pytest.approx(15, abs=0.05)


def test_the_sites_own_valves_are_kept_and_the_gains_add_up():
    model = grid(0, pcv=[{"link": "WEST-J00", "outlet": "J00"}], cleaning=CLEANING)
    found = place(model, Wishes([PcvSiting(1), AfvSiting(1, 5)], most_plans=8), InProcess())
    assert found.model.site.pcv[0].link == "WEST-J00"
    assert [valve.kind for valve in found.valves] == ["pcv", "afv"]
    assert found.before.objective == plan_of(model).objective
    assert found.after.objective == plan_of(found.model).objective
    gains = [increment.gain for increment in found.increments]
    assert min(gains) > 0
    assert sum(gains) == pytest.approx(found.before.objective - found.after.objective)


class Backwards(InProcess):
    count = 3

    def map(self, function, tasks, timeout_s):
        return super().map(function, tasks[::-1], timeout_s)[::-1]


def test_the_workers_make_no_difference():
    one, other = (searched(grid(3), [PcvSiting(2)], 12, w) for w in (InProcess(), Backwards()))
    assert list(one.trials.items()) == list(other.trials.items())


class Interrupted(InProcess):
    """Stands for Ctrl-C once a number of batches are done."""

    def __init__(self, batches):
        self.batches, self.trials = batches, []

    def map(self, function, tasks, timeout_s):
        self.batches -= 1
        if self.batches < 0:
            raise KeyboardInterrupt
        results = super().map(function, tasks, timeout_s)
        self.trials += [result for result in results if not isinstance(result, list)]
        return results


@pytest.mark.parametrize("batches", [1, 3, 5])
def test_an_interrupted_search_keeps_its_best_scheme(batches):
    workers = Interrupted(batches)
    found = place(grid(0), Wishes([PcvSiting(2)], loggers=1), workers)
    assert found.stopped == "it was interrupted"
    assert found.after.objective == min(trial.objective for trial in workers.trials)
    assert len(found.model.site.pcv) == len(found.valves) == batches // 2
    assert len(found.loggers) == 1


def test_a_broken_limit_outranks_the_objective():
    # The long branch has most pressure to spare, but only the inlet can steady the source's swing.
    inp = LINE.replace("B 10 1", "B 45 1\nC 0 1").replace("R 70", "R 70 SWING")
    inp = inp.replace("[OPTIONS]", "AC A C 5000 200 110\n[PATTERNS]\nSWING 1 1.1\n[OPTIONS]")
    for max_range_m, wanted in ((20, "AC"), (3, "RA")):
        limits = {"min_pressure_m": 15, "max_range_m": max_range_m}
        best = searched(model_of(inp, horizon={"steps": 2}, limits=limits), [PcvSiting(1)]).best
        assert ([valve.id for valve in best.scheme], best.status) == ([wanted], "feasible")


def test_a_site_that_cannot_plan_says_so():
    valve = {"link": "WEST-J00", "outlet": "J00", "max_setpoint_m": 1}
    other = {"link": "EAST-J13", "outlet": "J13", "max_setpoint_m": 1}
    with pytest.raises(MpcdError, match="with its own valves"):
        searched(grid(0, pcv=[valve, other]), [PcvSiting(1)])


def test_the_screen_finds_a_zone_within_one_that_has_too_many_inlets():
    siting = PcvSiting(2, Choice("pcv", never=("WEST*",)))
    pairs = [one for one in siting.screen(Operation(grid(2), None), 2) if len(one.valves) == 2]
    assert {"J01-J02", "J02-J12"} in [{valve.id for valve in pair.valves} for pair in pairs[:3]]


def test_a_horizon_that_only_cleans_is_screened():
    model = grid(0, horizon={"steps": 1}, cleaning={"window": ["0:00", "2:00"]})
    leads = PcvSiting(2).screen(Operation(model, None), 2)
    assert set().union(*(places(lead.valves) for lead in leads)) >= INLETS
