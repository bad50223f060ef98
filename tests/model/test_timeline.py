from datetime import UTC, datetime

import numpy as np
import pytest

from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.timeline import cleaning_steps, step_start
from tests.support.sites import VILLAGE_INP, village

LONDON = "horizon.timezone=Europe/London"


def at(*parts):
    return datetime(*parts, tzinfo=UTC)


@pytest.mark.parametrize(
    ("start", "steps"),
    [(at(2026, 1, 10), [7, 8]), (at(2026, 3, 29), [6, 7]), (at(2026, 10, 24, 23), [8, 9])],
)
def test_windows_and_patterns_follow_the_local_clock_across_its_changes(start, steps):
    model = village(LONDON)
    assert np.flatnonzero(cleaning_steps(model.site, start, 24)).tolist() == steps
    assert np.argmax(modelled_conditions(model, start).zone_demand_l_s["all"]) == steps[0]


def test_windows_may_cross_midnight_and_fall_on_chosen_days():
    site = village(
        'cleaning.window=["23:00", "1:00"]',
        'cleaning.days=["Sun"]',
        'cleaning.also=[{window=["5:00", "6:00"], days=["tuesday"]}]',
    ).site
    monday = at(2026, 12, 21)
    assert np.flatnonzero(cleaning_steps(site, monday, 168)).tolist() == [0, 29, 167]


@pytest.mark.parametrize(("starts_on", "factor"), [("monday", 3), ("sunday", 4)])
def test_a_weekly_pattern_lines_up_with_the_calendar(starts_on, factor):
    days = "\n".join(f"WEEK{f' {day}' * 24}" for day in range(1, 8))
    inp = VILLAGE_INP.replace("  HOMES", "  WEEK").replace("[PATTERNS]", f"[PATTERNS]\n{days}")
    model = village(f"network.starts_on={starts_on}", inp=inp)
    wednesday = at(2026, 12, 23, 12)
    assert modelled_conditions(model, wednesday).zone_demand_l_s["all"][0] == pytest.approx(
        12 * factor
    )


def test_a_pattern_with_one_value_too_many_does_not_drift_through_the_day():
    model = village(inp=VILLAGE_INP.replace("0.75 0.60", "0.75 0.60 0.45"))
    for day in range(1, 9):
        assert np.argmax(modelled_conditions(model, at(2026, 12, day)).zone_demand_l_s["all"]) == 7


def test_a_model_that_starts_at_six_has_its_peak_six_hours_later():
    model = village(inp=VILLAGE_INP.replace("Duration", "Start ClockTime 6 AM\nDuration"))
    assert np.argmax(modelled_conditions(model, at(2026, 12, 1)).zone_demand_l_s["all"]) == 13


def test_steps_begin_on_the_local_hour():
    site = village("horizon.timezone=Asia/Kolkata").site
    assert step_start(site, at(2026, 5, 1, 10, 15)) == at(2026, 5, 1, 9, 30)
