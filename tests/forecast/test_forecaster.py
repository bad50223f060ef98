from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.forecast import FIRST_DAY, day_ahead
from mpcd.forecast.forecaster import from_pattern, predict, unseen_shares, untrained, updated, usual
from mpcd.forecast.series import forecast_series, usual_step
from mpcd.forecast.terms import Calendar
from mpcd_adapters.files.traces import read_traces

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
MONDAY = datetime(2026, 6, 1, tzinfo=UTC)
PLAIN = Calendar(UTC)
ROME = ZoneInfo("Europe/Rome")


def demand(time, zone=UTC):
    """A morning peak, which comes three hours later at weekends."""
    local = time.astimezone(zone)
    peak = 10 if local.weekday() >= 5 else 7
    return 10 + 8 * np.exp(-(((local.hour + local.minute / 60 - peak) / 1.5) ** 2))


def history(end, days, step=HOUR, noise=0.2, zone=UTC):
    times = [end - k * step for k in range(round(days * DAY / step), 0, -1)]
    errors = np.random.default_rng(1).normal(0, noise, len(times))
    return np.array([t.timestamp() for t in times]), [demand(t, zone) for t in times] + errors


def tomorrow(seconds, values, start=MONDAY, calendar=PLAIN, step=HOUR):
    times = [start + k * step for k in range(DAY // step)]
    mean, error = forecast_series(seconds, values, calendar, times, step)
    return mean, error, np.array([demand(time, calendar.zone) for time in times])


@pytest.mark.parametrize(("days_on", "peak"), [(0, 7), (5, 10)])
def test_weekdays_and_weekends_have_their_own_shapes(days_on, peak):
    start = MONDAY + days_on * DAY
    mean, _, truth = tomorrow(*history(start, 28), start)
    assert mean.argmax() == peak
    assert np.abs(mean - truth).mean() < 0.3


def test_a_holiday_is_a_sunday():
    calendar = Calendar(UTC, frozenset({date(2026, 6, 1)}))
    assert tomorrow(*history(MONDAY, 28), calendar=calendar)[0].argmax() == 10


def test_demand_follows_the_local_clock_across_a_change():
    start = datetime(2026, 3, 30, tzinfo=ROME).astimezone(UTC)
    mean, _, _ = tomorrow(*history(start, 28, zone=ROME), start, Calendar(ROME))
    assert mean.argmax() == 7


@pytest.mark.parametrize("minutes", [15, 60, 180])
def test_two_days_are_enough_to_start(minutes):
    start, step = MONDAY + 2 * DAY, timedelta(minutes=minutes)
    mean, _, truth = tomorrow(*history(start, 2, step), start, step=step)
    assert np.abs(mean - truth).mean() < 0.5


def test_gaps_outliers_and_dropouts_hardly_move_it():
    seconds, values = history(MONDAY, 28)
    clean = tomorrow(seconds, values)[0]
    values[[0, 100, 500, -30, -1]] = 900
    values[200:300], values[-8:-4] = np.nan, 0
    assert np.abs(tomorrow(seconds, values)[0] - clean).max() < 0.6


def test_a_shift_that_lasts_is_followed_within_hours():
    seconds, values = history(MONDAY, 28)
    values[-5:] += 5
    mean, _, truth = tomorrow(seconds, values)
    assert mean[0] - truth[0] > 3


@pytest.mark.parametrize("noise", [0.2, 1.0])
def test_its_own_error_is_about_the_real_one(noise):
    _, error, _ = tomorrow(*history(MONDAY, 56, noise=noise))
    assert noise < np.median(error) < 1.5 * noise + 0.1


def test_rows_from_the_start_on_change_nothing():
    seconds, values = history(MONDAY + DAY, 8)
    before = tomorrow(seconds, values)[0]
    values[seconds >= MONDAY.timestamp()] = -50
    assert tomorrow(seconds, values)[0].tolist() == before.tolist()


@pytest.mark.parametrize("factor", [0.1, 2.5])
def test_a_models_pattern_stands_until_each_hour_has_been_read(factor):
    times = [MONDAY + k * HOUR for k in range(24)]
    modelled = np.array([demand(time) for time in times])
    state = from_pattern(MONDAY, modelled.tolist())
    for time, value in zip(times[:12], modelled, strict=False):
        state = updated(state, PLAIN, time, 1, factor * value)
    tomorrow = np.array([usual(state, PLAIN, time + 24 * HOUR, 1) for time in times])
    assert tomorrow[:12] == pytest.approx(factor * modelled[:12], abs=0.1 * modelled.mean())
    assert tomorrow[12:] == pytest.approx(modelled[12:], rel=0.01)
    assert [unseen_shares(state, PLAIN, times[k] + HOUR / 2) for k in (3, 15)] == [(0, 0), (1, 1)]
    assert unseen_shares(state, PLAIN, times[3] + 5 * 24 * HOUR + HOUR / 2) == (0, 1)


def test_a_reading_with_a_wide_error_teaches_next_to_nothing():
    state = updated(untrained(MONDAY, 10), PLAIN, MONDAY, 1, 30, error=100)
    assert predict(state, PLAIN, [MONDAY + HOUR], 1)[0] == pytest.approx(10, abs=0.05)
    assert state.noise == pytest.approx(untrained(MONDAY, 10).noise, rel=0.01)


@settings(max_examples=40, deadline=None)
@given(st.lists(st.floats(-1e9, 1e9) | st.just(0.0), min_size=1, max_size=80))
def test_any_readings_give_a_finite_forecast(values):
    seconds = MONDAY.timestamp() - 3600 * np.arange(len(values), 0, -1.0)
    mean, error, _ = tomorrow(seconds, np.array(values))
    assert np.isfinite([mean, error]).all()
    assert min(values) < 0 or mean.min() >= 0


@pytest.mark.parametrize(("seconds", "minutes"), [(60, 15), (905, 15), (3600, 60), (86400, 1440)])
def test_the_step_follows_the_readings(seconds, minutes):
    assert usual_step([seconds * np.arange(9.0)]) == timedelta(minutes=minutes)


def test_real_inflows_are_forecast_better_than_by_the_last_four_weeks(shared):
    trace = read_traces(shared / "measured" / "zones.csv", "history", None, None).traces[2]
    found = day_ahead(trace, FIRST_DAY, days=200)
    assert np.abs(found["own"]).mean() < 0.8 * np.abs(found["weeks"]).mean()
