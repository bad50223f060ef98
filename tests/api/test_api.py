import asyncio
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wntr
from typer.testing import CliRunner

import mpcd
from mpcd.cli.app import build
from tests.studies.hindcast.recordings import INP, as_csv, recorded
from tests.support.sites import VILLAGE

ROOT = Path(__file__).parents[2]
SITE = {
    "limits": {"min_pressure_m": 15},
    "horizon": {"steps": 4, "step_minutes": 360},
    "control": {"interval_minutes": 360},
    "pcv": [{"link": "V1", "outlet": "A"}],
    "solver": {"workers": 1},
}
HOURS = pd.date_range("2026-06-01", periods=72, freq="h")
DEMAND = pd.DataFrame({"all": 9 + 3 * np.sin(np.arange(72) * np.pi / 12)}, index=HOURS)


@pytest.fixture(scope="module")
def network():
    return wntr.network.WaterNetworkModel(str(VILLAGE.with_suffix(".inp")))


def test_dir_lists_every_name_and_each_loads():
    assert [name for name in dir(mpcd) if not name.startswith("_")] == sorted(mpcd.__all__)
    assert [getattr(mpcd, name).__name__ for name in mpcd.__all__] == mpcd.__all__


@pytest.mark.slow
def test_the_manuals_script_plans_hindcasts_and_plots(tmp_path):
    (script,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    probe = "    print(*plan.to_frame()['pcv.S2.pressure_m'].iloc[[3, 7]], len(below.lines))\n"
    (tmp_path / "example.py").write_text(script + probe)
    (tmp_path / "zone.inp").write_text(INP)
    (tmp_path / "history.csv").write_text(as_csv(recorded(26)))
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("feasible This history cannot tell")
    night, peak, lines = map(float, done.stdout.splitlines()[1].split())
    assert 15 < night < peak < 50
    assert lines == 3
    assert (tmp_path / "zone.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda network: mpcd.plan(network), "the model goes in `network`"),
        (lambda network: mpcd.backtest("zone.inp"), "the model goes in `network`"),
        (lambda network: mpcd.plan(3), "not int"),
        (lambda network: mpcd.plan(SITE, network=3), "WaterNetworkModel"),
        (lambda network: mpcd.plan(VILLAGE, start="soon"), "a time such as"),
        (lambda network: mpcd.forecast_demand({"all": [1]}), "DataFrame"),
        (lambda network: mpcd.forecast_demand(DEMAND.reset_index(drop=True)), "no column of times"),
        (lambda network: mpcd.forecast_demand(DEMAND, hours=0), "hours=0"),
        (lambda network: mpcd.backtest(VILLAGE, days=1.5), "whole number"),
        (lambda network: mpcd.read_runs("absent.sqlite"), "no such run log"),
    ],
)
def test_a_wrong_argument_is_named(network, call, message):
    with pytest.raises(mpcd.InputError, match=message):
        call(network)


def test_a_table_in_any_layout_forecasts_as_its_file_does(tmp_path):
    DEMAND.to_csv(tmp_path / "history.csv", index_label="time")
    printed = CliRunner().invoke(build(), ["forecast", str(tmp_path / "history.csv"), "--json"])
    wide = DEMAND.rename_axis("time").reset_index()
    long = wide.melt("time", var_name="tag")
    for table in (DEMAND, DEMAND["all"], wide, long, long.set_index(["time", "tag"])):
        assert mpcd.forecast_demand(table).to_dict() == json.loads(printed.stdout)
    frame = mpcd.forecast_demand(DEMAND.tz_localize("Europe/Rome")).to_frame()
    assert frame.index[0] == pd.Timestamp("2026-06-04", tz="Europe/Rome")
    assert frame["all"].to_numpy() == pytest.approx(DEMAND["all"][:24], abs=0.5)


def test_a_plan_follows_a_forecast(network):
    site = {**SITE, "pcv": [*SITE["pcv"], {"link": "S2", "outlet": "D"}]}
    plan = mpcd.plan(site, network=network, forecast=mpcd.forecast_demand(DEMAND))
    setpoints = plan.to_frame()["pcv.S2.pressure_m"]
    assert tuple(setpoints) == plan.schedule.pressure_m["S2"]
    assert setpoints.idxmax() < setpoints.idxmin() == pd.Timestamp("2026-06-04 18:00Z")


@pytest.mark.slow
def test_a_placed_site_can_be_saved_and_backtested_in_a_notebook(network, tmp_path):
    placed = mpcd.place({**SITE, "pcv": []}, network=network, pcvs=1, pcv_at="V1", loggers=1)
    frame = placed.to_frame()
    assert list(frame.kind) == ["pcv", "logger"]
    assert frame.gain[0] > 0
    assert tomllib.loads(placed.site_text(tmp_path / "new.toml"))["pcv"][0]["link"] == "V1"

    async def cell():
        return mpcd.backtest(placed.site, network=network, days=1, seed=4)

    result = asyncio.run(cell())
    assert result.to_dict()["simulation"]["seed"] == 4
    azp = result.to_frame().mean_azp_m
    assert azp["mpcd"] < azp["no_control"]
    traces = result.to_frame("traces")["azp_m"]
    assert traces["mpcd"].mean() == pytest.approx(azp["mpcd"], abs=0.01)


def test_a_log_reads_as_its_export(tmp_path):
    log = shutil.copy(ROOT / "tests/released/a7d5c96/runs.sqlite", tmp_path)
    runs = mpcd.read_runs(log)
    for table in ("runs", "schedules"):
        export = ["runs", "export", "--log", log, "--table", table]
        header, *rows = CliRunner().invoke(build(), export).stdout.splitlines()
        frame = runs.to_frame(table)
        assert ",".join(frame.columns) == header
        assert list(frame.run) == [row.partition(",")[0] for row in rows] != []
    assert list(mpcd.read_runs(log, limit=1)) == [runs[-1]]
    assert list(mpcd.read_runs(log, until=runs[1].started)) == [runs[0]]
