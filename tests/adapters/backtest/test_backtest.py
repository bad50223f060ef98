import json
import re

from tests.support.sites import VILLAGE, mpcd


def test_a_backtest_compares_the_strategies_and_writes_a_report_that_stands_alone(tmp_path):
    settings = [
        "name=<script>x</script>",
        "horizon.steps=8",
        "horizon.step_minutes=180",
        "control.interval_minutes=180",
        'cleaning.window=["6:00", "7:00"]',
        "limits.max_range_m=12",
        "simulation.roughness_bias=0.15",
    ]
    options = [word for setting in settings for word in ("--set", setting)]
    done = mpcd("backtest", VILLAGE, "--days", 2, "--loggers", 2, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Time under the minimum" in done.stdout

    study = json.loads((tmp_path / "village-backtest.json").read_text())
    none, fixed, open_loop, ours, perfect = study["scores"].values()
    assert (len(study["loggers"]), study["meters"]) == (2, ["M1", "M2"])
    assert study["triggers"]["schedule"] == 16
    assert perfect["mean_azp_m"] < ours["mean_azp_m"] < none["mean_azp_m"] - 15
    assert ours["leakage_m3_day"] < 0.7 * none["leakage_m3_day"]
    assert ours["flushed_m3_day"] > fixed["flushed_m3_day"] == fixed["valve_travel_m_day"] == 0
    assert open_loop["steps_under_percent"] > 20
    assert (
        ours["steps_under_percent"]
        == fixed["steps_under_percent"]
        == perfect["steps_under_percent"]
        == 0
    )

    page = (tmp_path / "village-backtest.html").read_text()
    assert page.count("<svg") == 3
    assert "<script" not in page
    assert not re.search(r'(src|href)="(?!#)', page)
