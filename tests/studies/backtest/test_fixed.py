"""The best fixed setpoints, against a search that tries them all."""

import numpy as np
import pytest

from mpcd.studies.backtest.fixed import best_fixed
from mpcd.studies.backtest.strategies import Period, held_at, no_control
from tests.support.kit import START
from tests.support.sites import village, village_with

DAY = Period(START, 24)
ERRORS = ("simulation.demand_error=0.1", "simulation.roughness_bias=0.35", "limits.max_range_m=50")


def best(model):
    tally, choice = best_fixed(model, DAY, no_control(model, DAY))
    return tally.score(), choice


@pytest.fixture(scope="module")
def scan():
    """For each difference between the two setpoints, the lowest pair that keeps the minimum."""
    model, scores = village(*ERRORS), []
    for difference in np.arange(-6, 12, 0.75):
        level = 20.0
        for _ in range(2):
            tally = held_at(model, DAY, {"V1": level, "S2": level + difference})
            level += (model.min_pressure_m - tally.lowest_m).max()
        scores.append(tally.score())
    assert max(score.worst_shortfall_m for score in scores) < 0.01
    return scores


def test_no_other_fixed_setpoints_give_less_pressure(scan):
    score, choice = best(village(*ERRORS))
    assert score.mean_azp_m < min(other.mean_azp_m for other in scan) + 0.02
    assert score.worst_shortfall_m < 0.02
    assert (choice.unmet, score.valve_travel_m_day) == ((), 0)


def test_they_keep_a_range_limit_that_costs_pressure_and_say_what_it_costs(scan):
    lowest = min(scan, key=lambda other: other.mean_azp_m)
    limit = (lowest.widest_range_m + min(other.widest_range_m for other in scan)) / 2
    assert limit < lowest.widest_range_m - 0.05
    score, choice = best(village(*ERRORS, f"limits.max_range_m={limit}"))
    assert score.widest_range_m < limit + 0.02 and choice.unmet == ()
    assert score.mean_azp_m < min(s.mean_azp_m for s in scan if s.widest_range_m <= limit) + 0.02
    assert choice.least_azp_m == pytest.approx(lowest.mean_azp_m, abs=0.03)


def test_a_range_that_none_can_keep_is_named_and_costs_them_nothing(scan):
    score, choice = best(village(*ERRORS, "limits.max_range_m=0.5"))
    assert choice.unmet == ("max_range_m",)
    assert score.mean_azp_m < min(other.mean_azp_m for other in scan) + 0.02


def test_they_supply_an_event_between_the_steps():
    outage = "[CONTROLS]\nLINK DE CLOSED AT TIME 7:20\nLINK DE OPEN AT TIME 7:40"
    score, _ = best(village_with(outage, "limits.max_range_m=50"))
    assert score.worst_shortfall_m < 0.02
    assert score.mean_azp_m > best(village())[0].mean_azp_m + 0.5


def test_they_do_not_gain_by_draining_a_tank():
    tank = "[TANKS]\nT 62 4 0 8 15 0\n[PIPES]\nTE T E 200 100 110"
    model = village_with(tank)
    score, choice = best(model)
    assert score.tank_fall_m < 0.08 and choice.unmet == ()
    assert score.mean_azp_m < no_control(model, DAY).score().mean_azp_m - 0.5
