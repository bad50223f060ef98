import json
import re

import pytest

from mpcd.site.load import load_site
from mpcd.studies.backtest.study import prepare
from tests.support.hillside import HILLSIDE
from tests.support.sites import VILLAGE, mpcd


def test_a_backtest_compares_the_strategies_and_writes_a_report_that_stands_alone(tmp_path):
    settings = [
        "name=<script>x</script>",
        "horizon.steps=12",
        "horizon.step_minutes=120",
        "control.interval_minutes=120",
        'cleaning.window=["6:00", "7:00"]',
        "limits.max_range_m=12",
        "simulation.roughness_bias=0.15",
        "simulation.solve_minutes=15",
        "simulation.report_minutes=15",
    ]
    options = [word for setting in settings for word in ("--set", setting)]
    done = mpcd("backtest", VILLAGE, "--days", 1, "--loggers", 2, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.index("Water lost") < done.stdout.index("Time under the minimum")

    study = json.loads((tmp_path / "village-backtest.json").read_text())
    none, fixed, open_loop, ours, perfect = study["scores"].values()
    assert (len(study["loggers"]), study["meters"]) == (2, ["M1", "M2"])
    assert study["simulation"]["smooth_demand"] and study["triggers"]["schedule"] == 12
    assert perfect["mean_azp_m"] < fixed["mean_azp_m"]
    assert ours["mean_azp_m"] < none["mean_azp_m"] - 15
    assert ours["leakage_m3_day"] < 0.7 * none["leakage_m3_day"]
    assert ours["lost_m3_day"] == pytest.approx(ours["leakage_m3_day"] + ours["flushed_m3_day"])
    assert ours["flushed_m3_day"] > fixed["flushed_m3_day"] == fixed["valve_travel_m_day"] == 0
    assert open_loop["steps_under_percent"] > 20
    assert ours["steps_under_percent"] < open_loop["steps_under_percent"] / 4
    assert fixed["steps_under_percent"] == 0
    saved = none["lost_m3_day"] - ours["lost_m3_day"]
    headline = f"{abs(saved):.0f} m³ {'less' if saved > 0 else 'more'} than with no control"
    assert headline in " ".join(done.stdout.split())

    page = (tmp_path / "village-backtest.html").read_text()
    assert page.index(headline) < page.index("average pressure")
    assert page.count("<svg") == 3
    assert "<script" not in page
    assert not re.search(r'(src|href)="(?!#|data:,")', page)


def test_a_site_with_no_sensors_is_backtested_with_its_pumps_and_tanks_read():
    bare = ("logger=[]", "meter=[]", "pump=[]", "tank=[]", "horizon.steps=2")
    site = prepare(load_site(HILLSIDE, bare), loggers=1).site
    assert [pump.link for pump in site.pump] == ["WELL", "BOOSTER"]
    assert [tank.node for tank in site.tank] == ["TOWER"]
