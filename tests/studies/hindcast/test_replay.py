from datetime import timedelta

import numpy as np
import pytest

from mpcd.studies.hindcast.outcome import judge
from mpcd.studies.hindcast.savings import estimate_savings
from tests.studies.hindcast.recordings import INP, START, clean_replay, model, recorded, replayed
from tests.support.sites import InProcess

HOUR = timedelta(hours=1)
LOGGERS = [f"logger.{junction}.pressure" for junction in "CGE"]


def predictions(found):
    """Return the prediction and the margin of each logger, by hour."""
    arrays = [series[tag] for series in (found.predicted, found.margin) for tag in LOGGERS]
    return np.array(arrays).T[:: found.history.slots_per_step]


def test_a_fair_model_is_learned_and_judged_good():
    result = judge(clean_replay(), "")
    assert (result.grade, result.defects, result.alarms) == ("good", [], [])
    assert result.judged_from == START + 48 * HOUR
    assert result.loggers.mean_error_m < 0.5
    assert result.watched.mean_error_m < 0.5
    assert result.watched.above_lowest_percent == 100


def test_changing_later_rows_changes_no_prediction_up_to_then():
    columns, cut = recorded(14), 10
    for tag, values in columns.items():
        # The readings of that very time come after its prediction too; its setpoints do not.
        values[cut + (not tag.startswith(("logger", "meter"))) :] *= 0.9
    changed, clean = predictions(replayed(columns)), predictions(clean_replay())
    assert changed[: cut + 1].tolist() == clean[: cut + 1].tolist()
    assert (changed[cut + 1, :3] != clean[cut + 1, :3]).all()


def test_a_watched_junctions_readings_are_never_seen():
    columns = recorded(8)
    columns["logger.E.pressure"] -= 5
    assert predictions(replayed(columns)).tolist() == predictions(clean_replay())[:8].tolist()


def test_a_burst_raises_its_zones_alarm_within_an_hour():
    columns, burst = recorded(56), recorded(56, INP.replace("[END]", "[EMITTERS]\nG 0.5\n[END]"))
    for tag, values in columns.items():
        values[50:] = burst[tag][50:]
    result = judge(replayed(columns), "")
    (alarm,) = (alarm for alarm in result.alarms if alarm.code == "unexplained_flow")
    assert alarm.place == "end"
    assert START + 50 * HOUR <= alarm.raised <= START + 51 * HOUR
    assert result.burst_alarm_percent == pytest.approx(100 * 5.5 / 56, abs=1)


def test_a_logger_under_its_minimum_raises_the_guards_alarm():
    found = replayed(recorded(4), model("limits.min_pressure_m=36"))
    assert [(one.code, one.place) for one in found.episodes.values()] == [("low_pressure", "C")]


def test_a_gap_is_predicted_through_and_a_long_silence_is_not():
    columns = recorded(34)
    for values in columns.values():
        values[3:32] = np.nan
    known = np.isfinite(predictions(replayed(columns))[:, 0])
    assert np.flatnonzero(~known).tolist() == [27, 28, 29, 30, 31]


def test_recorded_forecasts_are_used_if_every_zone_has_one():
    columns = recorded(3) | {"zone.main.forecast": np.full(3, 25.0)}
    assert replayed(columns).model.site.control.forecast == "own"
    found = replayed(columns | {"zone.end.forecast": np.full(3, 1.0)})
    assert predictions(found)[0, 1] < predictions(clean_replay())[0, 1] - 1


def test_a_short_history_gives_no_verdict_and_no_savings():
    found = replayed(recorded(5))
    result = judge(found, estimate_savings(found, InProcess()))
    assert (result.grade, result.savings) == ("unknown", None)
    assert "shorter than one horizon" in result.why_no_savings


def test_the_savings_set_a_plan_against_the_recorded_setpoints():
    found = clean_replay()
    savings = estimate_savings(found, InProcess())
    assert savings.start == START + 52 * HOUR
    assert savings.recorded_azp_m == pytest.approx(np.nanmean(found.azp_m[52 * 4 :]), abs=0.3)
    assert 15 < savings.planned_azp_m < savings.recorded_azp_m - 5
    share = 1 - savings.planned_azp_m / savings.recorded_azp_m
    assert savings.leakage_saved_percent == pytest.approx(100 * share, abs=1)


def test_the_savings_of_a_site_with_short_steps_are_planned_by_the_hour():
    found = replayed(recorded(4), model("horizon.step_minutes=30", "horizon.steps=4"))
    savings = estimate_savings(found, InProcess())
    assert (savings.start, savings.hours) == (START + HOUR, 2)
    assert savings.planned_azp_m < savings.recorded_azp_m


def test_a_plan_that_ran_out_of_time_gives_no_estimate():
    found = replayed(recorded(3), model("horizon.steps=2", "solver.deadline_s=0.001"))
    assert isinstance(estimate_savings(found, InProcess()), str)


def test_a_misfit_that_every_peak_shows_raises_no_alarm():
    """A customer whom the model lacks pulls one logger down each morning and evening."""
    columns = recorded(58)
    columns["logger.C.pressure"] -= 2.5 * np.isin(np.arange(58) % 24, (7, 8, 18, 19))
    assert replayed(columns).episodes == {}
