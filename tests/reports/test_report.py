from dataclasses import replace
from datetime import UTC, datetime

import pytest

from mpcd.errors import InputError
from mpcd.records.operation.readings import Interval, SensorSummary
from mpcd.reports.operation.periods import span_of
from mpcd.reports.operation.report import report_of
from mpcd.reports.status import Status, status_of
from tests.support.samples import HOUR, SNAPSHOT, START, sample_beat, sample_run, site_at

LOGGER = "logger.C.pressure"


@pytest.fixture
def site(tmp_path):
    return site_at(tmp_path / "runs.sqlite")


@pytest.fixture
def report(log, reader):
    """Report on four hours. A sample's AZP is 24 m, against 55 m on the plant's own profile."""

    def report(runs, intervals=()):
        log.save_snapshot(
            replace(SNAPSHOT, settings={"leakage": {"flow_l_s": 10, "exponent": 0.5}})
        )
        log.save_beat(sample_beat(4))
        for run in runs:
            log.save(run)
        for interval in intervals:
            log.enter(interval)
        return report_of(reader, status_of(reader, "village"), START, START + 4 * HOUR)

    return report


def test_leakage_is_saved_only_while_a_plan_is_in_force(report):
    outcomes = ("ok", "carried", "failed", "ok")
    figures = report([sample_run(hour, outcome=one) for hour, one in enumerate(outcomes)]).figures
    share = 1 - (24 / 55) ** 0.5
    assert figures["in_control"].value == 75
    assert (figures["mean_azp"].value, figures["mean_azp"].own_profile) == (24, 55)
    assert figures["leakage_saved_share"].value == pytest.approx(75 * share)
    assert figures["leakage_saved"].value == pytest.approx(3 * 36 * share)
    assert figures["flushed"].value is None


def test_readings_overrule_the_runs_and_accuracy_is_weighted_by_them(report):
    def hour(number, in_control_s, **summary):
        sensors = {LOGGER: SensorSummary(16.0, 16.0, minimum=15.0, watched_s=3600, **summary)}
        return Interval("village", START + number * HOUR, 3600, in_control_s, 0, 1.5, sensors)

    made = report(
        [sample_run(number) for number in range(4)],
        [
            hour(0, 3600, compared=3, bias=1.0, with_margin=3, covered=3, lowest=15.5),
            hour(1, 0, compared=1, bias=-1.0, with_margin=1, under_s=300, lowest=12.0),
        ],
    )
    assert (made.figures["in_control"].value, made.figures["flushed"].value) == (25, 3)
    assert (made.loggers[0].under_minimum_s, made.loggers[0].lowest_m) == (300, 12)
    assert (made.accuracy[0].bias, made.accuracy[0].coverage_percent) == (0.5, 75)


def test_a_pipe_counts_once_however_often_it_is_cleaned(report):
    plan = sample_run().plan
    ours = replace(plan.verdict.performance, cleaned_m={"AB": 350.0, "FG": 300.0})
    own = replace(plan.verdict.no_control, cleaned_m={"AB": 350.0})
    plan = replace(plan, verdict=replace(plan.verdict, performance=ours, no_control=own))
    made = report([sample_run(hour, plan=plan, mode="shadow") for hour in range(2)])
    assert (made.applied, made.cleaned_pipes) == (False, {"AB": 1, "FG": 1})
    assert (made.figures["cleaned"].value, made.figures["cleaned"].own_profile) == (0.65, 0.35)


def test_a_period_follows_the_sites_calendar():
    status = Status("village", "in_control", START, "Europe/London")
    start, end = span_of(status, "2026-10-25")
    assert (start, end - start) == (datetime(2026, 10, 24, 23, tzinfo=UTC), 25 * HOUR)
    assert span_of(status, "2026-02")[1] == datetime(2026, 3, 1, tzinfo=UTC)
    assert span_of(status, "week") == (START - 168 * HOUR, START)
    with pytest.raises(InputError, match="not a period"):
        span_of(status, "2026-13")
