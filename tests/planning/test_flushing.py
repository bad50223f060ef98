"""Flushed water has a budget, a price and an interval."""

from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from mpcd.errors import InputError
from mpcd.model.simulate import simulate
from mpcd.model.timeline import time_zero
from mpcd.planning.check import check
from mpcd.planning.flush_curve import flush_curve
from mpcd.planning.flushing import due_steps, last_flush
from mpcd.records.conditions import Conditions, Observation
from tests.support.sites import InProcess, plan_of, village

MORNING = ("horizon.steps=3", 'cleaning.window=["0:00", "2:00"]', "limits.max_range_m=inf")
HOUR, DAY = timedelta(hours=1), timedelta(days=1)


def flushed(time, flow_l_s, remote=True):
    return Observation(time, remote, {}, {}, flush_l_s={"G": flow_l_s})


def performance(*overrides):
    plan = plan_of(village(*MORNING, *overrides))
    assert plan.status == "feasible"
    return plan.verdict.performance


@pytest.mark.parametrize("method", ["two-level", "standard", "centralized"])
def test_a_budget_is_spent_and_not_exceeded(method):
    found = performance("cleaning.budget_m3=9", f"solver.method={method}")
    assert 8.95 < found.flushed_m3 <= 9


def test_a_larger_budget_cleans_no_less():
    found = [performance(f"cleaning.budget_m3={m3}").mean_scc_percent for m3 in (0, 4, 9, 18, 99)]
    assert found[-1] > found[0] + 5
    assert np.diff(found).min() > -0.01


def test_a_price_saves_the_water_that_gains_least():
    free, priced, dear = (performance(f"cleaning.water_price={price}") for price in (0, 2, 100))
    assert free.flushed_m3 > priced.flushed_m3 + 1 > 2
    assert dear.flushed_m3 == 0
    assert priced.objective == pytest.approx(
        priced.mean_azp_m - 2 * priced.mean_scc_percent + 2 * priced.flushed_m3
    )
    assert priced.objective < min(free.objective + 2 * free.flushed_m3, dear.objective)


def test_a_budget_holds_over_any_day_of_a_week_of_cycles():
    windows = 'cleaning.window=["0:00", "12:00"]'
    steps = ("horizon.steps=4", "horizon.step_minutes=360", "solver.cleaning_starts=0")
    model = village(*steps, windows, "limits.max_range_m=inf", "cleaning.budget_m3=40")
    plan, past, volumes = None, (), []
    for cycle in range(28):
        conditions = Conditions(time_zero(model) + 6 * HOUR * cycle, past=past[-4:])
        plan = plan_of(model, conditions, plan and plan.warm_start)
        drawn = [
            simulate(model, conditions, schedule, 1).flow_l_s[0, model.links.index("FG")]
            for schedule in (plan.schedule, None)
        ]
        past += (flushed(conditions.start, drawn[0] - drawn[1]),)
        volumes.append(21.6 * (drawn[0] - drawn[1]))
    days = np.convolve(volumes, np.ones(4), "valid")
    assert days.max() < 40.05
    assert days.mean() > 35


def test_the_check_faults_a_schedule_that_overspends_what_is_left():
    model = village(*MORNING, "cleaning.budget_m3=9")
    fresh = Conditions(time_zero(model))
    schedule = plan_of(model, fresh).schedule
    for hours_ago, faults in ((24, ()), (22, ("it flushes 3.6 m³ over the budget",))):
        conditions = replace(fresh, past=(flushed(fresh.start - hours_ago * HOUR, 1.0),))
        assert check(model, conditions, schedule).faults == faults


def test_a_flush_comes_every_so_many_days_and_a_missed_one_is_made_up():
    model = village("cleaning.every_days=3")

    def due_hours(**known):
        due = due_steps(model.site, Conditions(time_zero(model), **known), 7 * 24)
        return [divmod(step, 24) for step in np.flatnonzero(due).tolist()]

    def windows(*days):
        return [(day, hour) for day in days for hour in (7, 8)]

    yesterday = time_zero(model) - DAY + 8 * HOUR
    assert due_hours() == windows(0, 3, 6)
    assert due_hours(past=(flushed(yesterday, 2),)) == windows(2, 5)
    assert due_hours(last_flush=yesterday - DAY) == windows(1, 4)
    assert due_hours(last_flush=yesterday - 2 * DAY, past=(flushed(yesterday, 0),)) == windows(
        0, 3, 6
    )
    assert due_hours(no_flushing_steps=(True,) * 24) == windows(0, 1, 4)


def test_a_flush_that_has_begun_goes_on_and_is_remembered_by_its_start():
    model = village("cleaning.every_days=3")
    seven = time_zero(model) + 7 * HOUR
    begun = Conditions(seven + HOUR, past=(flushed(seven, 2), flushed(seven + HOUR, 2)))
    assert np.flatnonzero(due_steps(model.site, begun, 48)).tolist() == [0]
    assert last_flush(begun) == seven


def test_a_window_that_is_not_due_is_planned_for_low_pressure():
    model = village(*MORNING, "cleaning.every_days=2")
    plan = plan_of(model, Conditions(time_zero(model), last_flush=time_zero(model) - DAY))
    assert not any(plan.schedule.flow_l_s["G"])
    assert plan.verdict.performance.mean_scc_percent is None


@pytest.mark.slow
def test_the_curve_rises_from_no_water_to_free_water():
    model = village(*MORNING, "cleaning.water_price=100")
    points = list(flush_curve(model, Conditions(time_zero(model)), InProcess()))
    assert len(points) > 3
    assert points[0].flushed_m3 == 0
    assert points[-1].mean_scc_percent == pytest.approx(performance().mean_scc_percent, abs=0.05)
    for before, after in pairwise(points):
        gain = 2 * (after.mean_scc_percent - before.mean_scc_percent)
        assert after.water_price * (after.flushed_m3 - before.flushed_m3) == pytest.approx(gain)
        assert gain > 0


def test_there_is_no_curve_where_nothing_is_flushed():
    model = village("horizon.steps=3")
    with pytest.raises(InputError, match="nothing is flushed"):
        next(flush_curve(model, Conditions(time_zero(model)), InProcess()))
