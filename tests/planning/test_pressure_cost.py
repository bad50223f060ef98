"""A plan says how far caution holds its pressure up."""

from datetime import timedelta

import pytest

from mpcd.cli.views.plan import plan_report
from mpcd.model.timeline import time_zero
from mpcd.records.conditions import Conditions, Observation
from tests.support.sites import plan_of, village

NIGHT = "horizon.steps=6"


def rise_m(plan, over):
    return plan.verdict.performance.mean_azp_m - over.verdict.performance.mean_azp_m


def words(model, plan):
    return " ".join(map(str, plan_report(model.site, plan)))


@pytest.fixture(scope="module")
def free():
    return plan_of(village(NIGHT))


def test_a_plan_with_no_margins_and_no_past_is_not_held_up(free):
    assert (free.held_by_margins_m, free.held_by_past_m) == (0, 0)
    assert "up by about" not in words(village(NIGHT), free)


def test_margins_are_measured(free):
    model = village(NIGHT, 'logger=[{junction="C"}]')
    plan = plan_of(model)
    assert rise_m(plan, free) > 0.1
    assert plan.held_by_margins_m == pytest.approx(rise_m(plan, free), rel=0.2)
    assert plan.held_by_past_m == 0
    assert "Margins for errors" in words(model, plan)


def test_the_hold_of_the_last_day_is_measured(free):
    model = village(NIGHT)
    high = Observation(
        time_zero(model) - timedelta(hours=1), True, {"V1": 40, "S2": 40}, {"all": 7}
    )
    plan = plan_of(model, Conditions(time_zero(model), past=(high,)))
    assert rise_m(plan, free) > 5
    assert plan.held_by_past_m == pytest.approx(rise_m(plan, free), rel=0.1)
    assert plan.held_by_margins_m == 0
    assert "The last 24 hours" in words(model, plan)
