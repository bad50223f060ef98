"""The tally judges every event by how long it held, from the first minute."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.simulation.simulation import TrueState
from mpcd.studies.backtest.scores import Tally
from tests.support.kit import START
from tests.support.sites import village

MODEL = village()
MINUTES_A_DAY = 1440


def tally(*spells, twin=None, **rates):
    """Each spell is its minutes, and the pressure at every junction."""
    found, time = Tally(MODEL, twin), START
    speeds = np.zeros(len(MODEL.links))
    for minutes, pressure_m in spells:
        pressure = np.full(len(MODEL.junctions), float(pressure_m))
        for _ in range(minutes // 5):
            state = TrueState(time, pressure, speeds, 0, 0, {}, {}, (), {}, seconds=300)
            found.add(replace(state, **rates))
            time += timedelta(minutes=5)
    return found.finish()


def test_a_dip_within_a_step_of_the_first_day_counts_for_as_long_as_it_lasts():
    dipped = tally((80, 20), (10, 12), (2 * MINUTES_A_DAY - 90, 20))
    score = dipped.score()
    assert (score.worst_shortfall_m, score.first_day_shortfall_m) == (3, 3)
    assert score.first_day_under_percent == pytest.approx(100 * 10 / MINUTES_A_DAY)
    assert score.steps_under_percent == pytest.approx(score.first_day_under_percent / 2)
    assert dipped.traces().least_margin_m[:3] == (5, -3, 5)
    assert dipped.traces().azp_m[1] == pytest.approx(20 - 8 / 6, abs=1e-3)


def test_the_range_spans_any_24_hours_and_no_more():
    assert tally((600, 20), (1200, 25), (600, 30)).score().widest_range_m == 10
    assert tally((600, 20), (1500, 25), (600, 30)).score().widest_range_m == 5


def test_water_lost_is_leakage_and_flushing_together():
    score = tally((720, 20), leakage_l_s=2, flow_l_s={"G": 1}).score()
    lost = score.leakage_m3_day, score.flushed_m3_day, score.lost_m3_day
    assert lost == pytest.approx((172.8, 86.4, 259.2))


def test_a_customer_who_is_short_anyway_counts_as_worse_off_only_when_lower_still():
    score = tally((60, 12), (60, 11), (60, 14), twin=tally((120, 12), (60, 20))).score()
    assert (score.steps_under_percent, score.worse_percent) == pytest.approx((100, 200 / 3))
