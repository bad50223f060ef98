"""Each of the estimator's methods alone, on data that is made from its own assumptions."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.feedback.channels import channels_of
from mpcd.feedback.corrections.calibration import calibrate
from mpcd.feedback.corrections.coverage import adapt_margin_factor, level_margin_m
from mpcd.feedback.corrections.findings import list_findings
from mpcd.feedback.corrections.robust_fit import LinearFit, fit_errors
from mpcd.feedback.events import filter as bayes
from mpcd.feedback.faults import with_faulty_valves, with_suspects
from mpcd.feedback.inform import has_news
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.corrections import Corrections
from mpcd.records.field import Suspect
from mpcd.records.learned import Learned
from tests.support.sites import village

KEPT, NOISE, ONSET, END = 0.9, 0.5, 0.004, 0.03
SIZES = np.array([0.0, 2.0, 3.0, 4.5])
METERED = (
    'meter=[{link="M1"}, {link="M2"}, {link="FG"}]',
    'zone=[{name="main", around=["B"]}, {name="end", around=["G"]}]',
)


def filtered(readings):
    """Return the probability of a step in a drifting series, after each reading."""
    belief, found = bayes.no_event(np.zeros(1), np.eye(1), len(SIZES)), []
    is_event, slope = (SIZES > 0).astype(float), (SIZES > 0)[:, None].astype(float)
    may = bayes.Transitions(
        is_event * ONSET / 3, is_event * END, 0 * SIZES, SIZES, (0.2 * SIZES) ** 2, 0 * SIZES
    )
    for now, value in enumerate(readings):
        belief = bayes.fade_states(belief, np.array([KEPT]), np.array([[1 - KEPT**2]]))
        belief = bayes.mix_hypotheses(belief, may, now)
        white = bayes.whiten_reading(belief, np.array([value]), np.eye(1), np.eye(1) * NOISE**2)
        weighing = bayes.weigh_hypotheses(belief, white, slope * belief.size[:, None], slope)
        belief = bayes.update_belief(belief, white, weighing, np.array([np.inf]))
        found.append(1 - belief.probability[0])
    return np.array(found)


def test_an_events_probability_is_the_share_of_times_that_it_is_there():
    random, drift, size, readings, truth = np.random.default_rng(5), 0.0, 0.0, [], []
    for _ in range(6000):
        drift = KEPT * drift + np.sqrt(1 - KEPT**2) * random.normal()
        if random.random() < (END if size else ONSET):
            size = 0.0 if size else random.choice(SIZES[1:])
        readings.append(drift + size + NOISE * random.normal())
        truth.append(size > 0)
    chance, truth = filtered(readings), np.array(truth)
    assert truth[chance > 0.9].mean() > 0.9
    assert truth[chance < 0.1].mean() < 0.05
    assert (chance[truth] > 0.5).mean() > 0.5


def test_one_wild_reading_is_forgotten_and_a_lasting_step_is_not():
    assert filtered([0] * 20 + [5] + [0] * 4)[-1] < 0.05
    lasting = filtered([0] * 20 + [5] * 10 + [0] * 4)
    assert lasting[29] > 0.99
    assert lasting[-1] < 0.05


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=12))
def test_any_readings_leave_a_probability(readings):
    chance = filtered(readings)
    assert ((chance >= 0) & (chance <= 1)).all()


def levels_and_head(residual):
    """Fit six loggers' levels and the head that they share, to ten readings of each."""
    sensor = np.tile(np.arange(6), 10)
    few = np.column_stack([np.eye(6)[sensor], np.ones(60)])
    is_level = np.arange(7) < 6
    scale, noise = np.where(is_level, 1.5, 0.5), np.full(60, 0.01)
    fit = LinearFit(residual, np.zeros((60, 0)), few, scale, is_level, ~is_level, 0, noise, sensor)
    return fit_errors(fit)[1]


@pytest.mark.parametrize(
    ("levels", "head"), [([0, 0, 9, 0, 0, 0], 0), ([0] * 6, 2.8), ([0, -4, 0, 0, 0, 0], -12)]
)
def test_the_fit_takes_a_large_error_whole_and_ignores_a_wild_reading(levels, head):
    residual = np.tile(levels, 10) + head + np.random.default_rng(0).normal(0, 0.1, 60)
    residual[7] += 50
    assert levels_and_head(residual) == pytest.approx([*levels, head], abs=0.2)


@pytest.mark.parametrize("loggers", [0, 2, 8])
def test_the_margin_for_levels_covers_one_more_junction_as_often_as_it_says(loggers):
    random = np.random.default_rng(loggers)
    sigmas = np.exp(random.uniform(np.log(0.03), np.log(1.5), 1000))
    levels = sigmas[:, None] * random.normal(size=(1000, loggers + 1))
    margins = np.array([level_margin_m(row[1:], 0.95) for row in levels])
    assert np.mean(levels[:, 0] >= -margins) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("spread", [0.7, 2.0])
def test_the_margin_factor_finds_the_coverage_that_was_asked_for(spread):
    random, factor, missed = np.random.default_rng(0), 1.0, []
    for _ in range(3000):
        missed.append(np.mean(spread * random.normal(size=8) > 1.645 * factor))
        factor = adapt_margin_factor(factor, missed[-1], 1, 0.95, np.inf)
    assert np.mean(missed) == pytest.approx(0.05, abs=0.003)
    assert factor == pytest.approx(spread, rel=0.3)


def test_the_first_hours_misses_fade_from_the_margin_factor_and_later_ones_stand():
    def factor_after_a_week(bad_hours):
        factor = 1.0
        for hour in range(1, 169):
            factor = adapt_margin_factor(factor, 0.25 * (hour in bad_hours), 1, 0.999, hour)
        return factor

    assert factor_after_a_week(range(6, 12)) < 1.1
    assert factor_after_a_week(range(102, 108)) > 1.4


def test_zones_that_a_silent_meter_parts_share_one_balance():
    model = village(*METERED)
    whole, merged = (channels_of(model, (True, True, read)) for read in (True, False))
    assert whole.matrix[:2].tolist() == [[1, 1, -1], [0, 0, 1]]
    assert (merged.matrix[0].tolist(), merged.zones.tolist()) == ([1, 1, 0], [[True, True]])
    assert len(whole.singles) == 1  # the second way into the main zone
    assert not channels_of(model, (False, True, True)).zones[:, 0].any()


@pytest.mark.parametrize("late_steps", [0, 4])
def test_a_meter_whose_clock_is_shifted_is_listed(late_steps):
    model, random = village(*METERED, "horizon.step_minutes=15"), np.random.default_rng(0)
    through = 3 + random.normal(0, 0.5, 110)
    read = []
    for k in range(96):
        flows = {"M1": 5 + through[k + 8], "M2": 5 + through[k + 8] + random.normal(0, 0.1)}
        flows["FG"] = through[k + 8 - late_steps]
        time = datetime(2026, 6, 1, tzinfo=UTC) + timedelta(minutes=15 * k)
        read.append(Observation(time, False, {}, {"main": 11, "end": 1}, flow_l_s=flows))
    found = list_findings(model, Corrections(read[-1].time), read)
    clocks = [(one.element, one.size) for one in found if one.kind == "clock"]
    assert clocks == [("meter.FG.flow", 60)] * bool(late_steps)


@pytest.mark.parametrize(
    ("planned_m", "found_m", "is_news"),
    [(-4, -4, False), (-4, 1, True), (3, 4, False), (3, 5, True)],
)
def test_a_droop_is_planned_for_again_only_once_it_has_grown(planned_m, found_m, is_news):
    now = datetime(2026, 6, 1, tzinfo=UTC)
    then, found = (
        (Suspect("valve_droop", "V1", size, now, established=True),)
        for size in (planned_m, found_m)
    )
    assert has_news(Learned(suspects=found), Conditions(now, suspects=then)) == is_news


@pytest.mark.parametrize(("highest_m", "held_m"), [(50, 33.9), (33, 33), (32, None), (30, None)])
def test_a_stuck_valve_is_probed_from_above_or_else_left_to_the_planner(highest_m, held_m):
    model, now = village(f"pcv.0.max_setpoint_m={highest_m}"), datetime(2026, 6, 1, tzinfo=UTC)
    stuck = Conditions(now, suspects=(Suspect("valve_stuck", "V1", 31.9, now, setpoint_m=32),))
    assert set(with_suspects(model, stuck).setpoint_floor_m.get("V1", [None])) == {held_m}
    planned = with_faulty_valves(calibrate(model, stuck), stuck).model
    assert (held_m or highest_m) - planned.droop_m[0] == pytest.approx(min(31.9, highest_m))
