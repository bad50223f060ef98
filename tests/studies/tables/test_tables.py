"""Tables for ordinary controllers, judged by the planner's EPANET from their rows alone."""

import csv
import json
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from mpcd.errors import InputError
from mpcd.model.simulate import simulate
from mpcd.model.site_model import load_model
from mpcd.model.timeline import time_zero
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from mpcd.studies.tables import sources
from mpcd.studies.tables.check import Judge
from mpcd.studies.tables.controllers import FlowModulation, TimeModulation
from mpcd.studies.tables.day_runner import DayRunner
from mpcd.studies.tables.design import make_tables
from mpcd.studies.tables.export import file_name
from tests.support.samples import START, sample_run
from tests.support.sites import VILLAGE, VILLAGE_INP, mpcd, plan_of, village, village_with

ONE_VALVE = ('pcv=[{link="V1", outlet="A"}]', 'network.closed=["M2"]', "limits.max_range_m=20")
OPTIONS = [f"--set={setting}" for setting in ONE_VALVE]
FLAT = TimeModulation(np.array([0]))


@pytest.fixture(autouse=True)
def _plans_need_no_pool(monkeypatch):
    class InProcess:
        def __init__(self, model):
            self.plan = lambda conditions: plan_of(model, conditions)

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    monkeypatch.setattr(sources, "Planner", InProcess)


def by_clock(rows):
    minutes = [60 * int(clock[:2]) + int(clock[3:]) for clock, _ in rows]
    return lambda times: np.interp(times, minutes, [float(value) for _, value in rows])


def in_epanet(setpoints, demand, *overrides):
    """Run a day in steps of 5 minutes. Return the least margin, the range and V1's flows."""
    inp = VILLAGE_INP.replace("Units LPS", f"Units LPS\nDemand Multiplier {demand}")
    model = village(*overrides, "horizon.steps=288", "horizon.step_minutes=5", inp=inp)
    start = time_zero(model)
    series = {link: tuple(values) for link, values in setpoints.items()}
    run = simulate(model, Conditions(start), Schedule(start, 300, 288, series, {"G": (0,) * 288}))
    margin = (run.pressure_m - model.min_pressure_m)[:, model.min_pressure_m > 0].min()
    return margin, np.ptp(run.pressure_m, axis=0).max(), run.flow_l_s[:, model.links.index("V1")]


def judge(model):
    return Judge(DayRunner(model, 1.0, lambda: None))


def test_the_command_writes_tables_that_just_supply_a_fifth_more_demand(tmp_path):
    done = mpcd("tables", VILLAGE, *OPTIONS, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    study = json.loads(done.stdout)
    timed, flowing = ([*csv.reader((tmp_path / f).read_text().split())] for f in study["files"])
    assert (timed[0], flowing[0]) == (["time", "setpoint_m"], ["flow_l_s", "setpoint_m"])
    assert max(len(timed), len(flowing)) - 1 <= 32

    for offset in (0, 4.9):  # the first and the last instant of each step
        setpoints = {"V1": by_clock(timed[1:])(np.arange(288) * 5 + offset)}
        margin, _, flows = in_epanet(setpoints, 1.2, *ONE_VALVE)
        assert -0.02 < margin < 0.3
    curve = np.array(flowing[1:], dtype=float).T
    for demand in (0.8, 1.1, 1.2):
        margin, _, _ = in_epanet(
            {"V1": np.interp(flows * demand / 1.2, *curve)}, demand, *ONE_VALVE
        )
        assert -0.02 < margin < 0.3

    by_time, by_flow = (one["gain_kept_percent"] for one in study["tables"])
    assert 80 < by_time < by_flow <= 100


def test_time_tables_for_valves_that_share_a_zone_keep_the_range_bounds_and_moves():
    valves = (
        'pcv=[{link="V1", outlet="A", min_setpoint_m=21, max_move_m=1, resolution_m=0.25},'
        '{link="S2", outlet="D"}]'
    )
    (tables,) = make_tables(village(valves, "limits.max_range_m=5"), ["time"], 12).tables
    setpoints = {link: by_clock(rows)(np.arange(288) * 5) for link, rows in tables.rows.items()}
    assert len(tables.rows["V1"]) == 12 and not any(value % 0.25 for _, value in tables.rows["V1"])
    assert setpoints["V1"].min() >= 21 and np.abs(np.diff(setpoints["V1"][::12])).max() <= 1
    assert in_epanet(setpoints, 1)[1] <= 5 and in_epanet(setpoints, 1.2)[0] > -0.02
    assert tables.gain_kept_percent > 90


def test_a_table_that_leaves_a_customer_short_is_refused_and_an_older_one_removed(tmp_path):
    (tmp_path / "V1-time.csv").write_text("time,setpoint_m\n")
    low = '--set=pcv=[{link="V1", outlet="A", max_setpoint_m=26}]'
    done = mpcd("tables", VILLAGE, *OPTIONS, low, "--kind=time", "-o", tmp_path)
    assert done.returncode == 1, done.stderr
    said = " ".join(done.stdout.split())
    assert "refused" in said and "At 120% demand, junction C is" in said and "at 07:" in said
    assert not any(tmp_path.iterdir())


def test_the_check_sees_an_event_between_the_steps():
    outage = "[CONTROLS]\nLINK BC CLOSED AT TIME 7:21\nLINK BC OPEN AT TIME 7:22"
    table = np.array([[30.0]])
    assert not judge(village(*ONE_VALVE)).check(FLAT, table)[-1].shortfall
    found = judge(village_with(outage, *ONE_VALVE)).check(FLAT, table)[-1].shortfall
    assert found and found.clock == "07:20"


def test_a_day_that_is_short_for_another_reason_than_the_peak_is_tuned_for_too():
    quiet, feast = " ".join(["1"] * 24), " ".join(["1"] * 3 + ["7"] + ["1"] * 20)
    pattern = f"[PATTERNS]\nHALL {quiet}\nHALL {feast}\n[DEMANDS]\nC 1 HALL"
    study = make_tables(village_with(pattern, *ONE_VALVE), ["time"])
    (tables,) = study.tables
    assert study.days_checked == 2 and not tables.refused
    setpoint = by_clock(tables.rows["V1"])
    assert setpoint(3.5 * 60) > setpoint(1.5 * 60) + 3


def test_controllers_that_cannot_settle_are_found_out(monkeypatch):
    steep = FlowModulation(np.array([[0.0, 20.0]] * 2)), np.array([[25.0, 45.0]] * 2)
    assert not any(check.hunts for check in judge(village()).check(*steep))
    monkeypatch.setattr("mpcd.studies.tables.day_runner._MOST_ADJUSTMENTS", 1)
    assert all(check.hunts for check in judge(village()).check(*steep))


def test_the_check_names_a_tank_that_a_table_draws_down():
    model = village_with("[TANKS]\nT 62 4 0 8 15 0\n[PIPES]\nTE T E 200 100 110", *ONE_VALVE)
    (breach,) = judge(model).check(FLAT, np.array([[44.0]]))[1].breaches
    assert (breach.limit, breach.element) == ("tank_level_m", "T")


def logged_run(hour, setpoint_m, **changes):
    run = sample_run(hour, **changes)
    return replace(
        run,
        in_force=replace(run.in_force, pressure_m={"V1": (setpoint_m, 0, 0)}),
        conditions=Conditions(run.started),
    )


def test_tables_from_the_log_never_go_under_what_mpcd_learned_to_ask(tmp_path, state_directory):
    where = f"log.url={tmp_path / 'runs.sqlite'}"
    with closing(SqlRunLog(load_site(VILLAGE, [where]))) as log:
        for hour in range(72):
            log.save(logged_run(hour, 48 if hour < 20 else 40 if hour % 24 == 14 else 34))
        log.save(logged_run(38, 49, id="0" * 12, outcome="failed"))
    options = (*OPTIONS, f"--set={where}", "--from-log=2", "--kind=time", "--json")
    done = mpcd("tables", VILLAGE, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    setpoint = by_clock(json.loads(done.stdout)["tables"][0]["rows"]["V1"])
    assert setpoint([2 * 60, 14 * 60, 15 * 60, 22 * 60]) == pytest.approx([34, 40, 40, 34])


def test_the_logs_demand_replaces_the_models():
    model = load_model(load_site(VILLAGE, ONE_VALVE))
    pattern = model.patterns.factors[1]
    runs = []
    for hour in range(24):
        start, forecast = START + timedelta(hours=hour), 12 * pattern[hour]
        extra = {"all": (forecast / 2,)}
        conditions = Conditions(start, {"all": (forecast,)}, demand_correction_l_s=extra)
        runs.append(replace(logged_run(hour, 20), conditions=conditions))
    (tables,) = make_tables(model, ["time"], logged=sources.logged_days(model, runs)).tables
    setpoints = {"V1": by_clock(tables.rows["V1"])(np.arange(288) * 5)}
    assert in_epanet(setpoints, 1.5 * 1.2, *ONE_VALVE)[0] > -0.02


@pytest.mark.parametrize(
    ("hours", "message"), [(0, "has no plan"), (5, "19 hours of the day without .* from 05:00")]
)
def test_a_log_that_does_not_cover_the_day_is_refused(hours, message):
    with pytest.raises(InputError, match=message):
        sources.logged_days(village(*ONE_VALVE), [logged_run(hour, 30) for hour in range(hours)])


def test_an_id_cannot_lead_out_of_the_folder():
    assert file_name("../a/b", "time") == "..%2Fa%2Fb-time.csv"
