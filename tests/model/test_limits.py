"""The check, the map and a backtest give one verdict on the same pressures."""

from dataclasses import replace
from datetime import timedelta
from functools import cache
from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mpcd.console.hydraulics import build_picture
from mpcd.console.network_map import frame
from mpcd.model.timeline import time_zero
from mpcd.planning.baseline import build_baseline
from mpcd.planning.check import judge
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule
from mpcd.reports.units import Units
from mpcd.simulation.simulation import TrueState
from mpcd.studies.backtest.scores import Tally
from tests.support.sites import village

ON_THE_MAP = {"min_pressure_m": "pressure", "max_range_m": "range", "max_velocity_m_s": "velocity"}
# On both sides of each tolerance, and of those that the map and the backtest could have instead.
misses = st.sampled_from([-1, 0.005, 0.015, 0.025, 0.09, 2])


@cache
def baseline_of(steps):
    model = village(
        f"horizon.steps={steps}",
        "limits.max_range_m=10",
        "limits.max_velocity_m_s=2",
        'limits.override=[{junctions=["C", "D"], no_worse=true}]',
    )
    return build_baseline(model, Conditions(time_zero(model)), steps)


def tally_of(baseline, run, twin=None):
    tally, start = Tally(baseline.model, twin), baseline.conditions.start
    for step, (pressure, speed) in enumerate(zip(run.pressure_m, run.speed_m_s, strict=True)):
        time = start + timedelta(hours=step)
        tally.add(TrueState(time, pressure, speed, 0, 0, {}, {}, (), {}, seconds=3600))
    return tally.finish()


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data(), st.sampled_from([24, 40]), st.sampled_from([12.0, 18.0]), misses, misses, misses)
def test_the_check_the_map_and_a_backtest_agree(data, steps, usual_m, too_low, too_wide, too_fast):
    baseline = baseline_of(steps)
    model, plain = baseline.model, baseline.no_control
    low_step, high_step = data.draw(st.permutations(range(steps)))[:2]
    junction = data.draw(st.sampled_from(np.flatnonzero(model.min_pressure_m > 0).tolist()))
    link = data.draw(st.integers(0, len(model.links) - 1))
    usual = np.full_like(plain.pressure_m, 18.0)
    usual[:, model.no_worse] = usual_m
    owed_m = min(model.min_pressure_m[junction], usual[0, junction])
    pressure, speed = usual.copy(), np.ones_like(plain.speed_m_s)
    pressure[:, junction] = owed_m + 3
    pressure[low_step, junction] = owed_m - too_low
    pressure[high_step, junction] = owed_m - too_low + 10 + too_wide
    speed[high_step, link] = 2 + too_fast
    expected = {
        "min_pressure_m": too_low > 0.02,
        "max_range_m": too_wide > 0.02 and abs(high_step - low_step) < 24,
        "max_velocity_m_s": too_fast > 0.01 and model.network.is_pipe[link],
    }
    baseline = replace(baseline, no_control=replace(plain, pressure_m=usual))
    run = replace(plain, pressure_m=pressure, speed_m_s=speed)
    schedule = Schedule(baseline.conditions.start, 3600, steps, {}, {})

    by_check = {one.limit: one.amount for one in judge(baseline, schedule, run).violations}
    picture = build_picture(SimpleNamespace(plan=None), schedule, baseline, run)
    frames = [frame(picture, Units(), step)["breaches"] for step in range(steps)]
    by_map = {key for key, name in ON_THE_MAP.items() if any(len(one[name]) for one in frames)}
    by_backtest = tally_of(baseline, run, tally_of(baseline, baseline.no_control)).score().breaches

    assert set(by_check) == by_map == {key for key, broken in expected.items() if broken}
    assert by_backtest == by_check
