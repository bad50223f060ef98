"""The example rules, run by Prometheus's own promtool."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mpcd.console.metrics import METRICS

RULES = Path(__file__).parents[2] / "deploy" / "alerts.yml"
ALERTS = re.findall(r"- alert: (\w+)", RULES.read_text())
HEALTHY = {
    'up{job="mpcd"}': 1,
    "mpcd_log_up{}": 1,
    "mpcd_daemon_up{}": 1,
    "mpcd_ready{}": 1,
    "mpcd_in_control{}": 1,
    'mpcd_mode{mode="control"}': 1,
    "mpcd_plan_remaining_seconds{}": 23 * 3600,
}
DOWN = {"mpcd_daemon_up{}": 0, "mpcd_ready{}": 0, "mpcd_in_control{}": 0}


def alarm(code, priority, state=""):
    return {f'mpcd_alarm{state}{{code="{code}", priority="{priority}", place="C"}}': 1}


# What differs from a healthy site, and the one alert that fires, how urgently, after what minutes.
CASES = [
    (alarm("low_pressure", "high"), "MpcdLowPressure", "critical", 0),
    ({'mpcd_alarm{code="low_pressure"}': 1}, "MpcdLowPressure", "critical", 0),
    (alarm("unexplained_flow", "high"), "MpcdUrgentAlarm", "critical", 0),
    (alarm("bad_input", "low"), "MpcdAlarmOpen", "warning", 15),
    ({'up{job="mpcd"}': 0}, "MpcdConsoleDown", "warning", 5),
    ({"mpcd_log_up{}": 0}, "MpcdLogUnreadable", "warning", 5),
    (DOWN, "MpcdDaemonDown", "critical", 5),
    ({"mpcd_in_control{}": 0}, "MpcdNotInControl", "critical", 10),
    ({"mpcd_ready{}": 0}, "MpcdNoFreshPlan", "warning", 30),
    ({"mpcd_plan_remaining_seconds{}": 3 * 3600}, "MpcdPlanRunningOut", "critical", 5),
    ({'mpcd_plan_violation{limit="min_pressure_m"}': 2}, "MpcdUnderMinimumPressure", "critical", 0),
    ({}, None, None, 0),
    (
        alarm("unexplained_flow", "high") | alarm("unexplained_flow", "high", "_shelved"),
        None,
        None,
        0,
    ),
    ({"mpcd_in_control{}": 0, 'mpcd_mode{mode="control"}': 0}, None, None, 0),
    ({'mpcd_plan_violation{limit="max_range_m"}': 2}, None, None, 0),
]


def firing(minute, alert=None, severity=None):
    labels = f'{{alertname="{alert}", severity="{severity}"}}'
    return {
        "expr": 'count by (alertname, severity) (ALERTS{alertstate="firing"})',
        "eval_time": f"{minute}m",
        "exp_samples": [{"labels": labels, "value": 1}] if alert else [],
    }


def unit_test(changes, alert, severity, minutes):
    series = [
        {"series": name.replace("{", '{instance="a", site="town", '), "values": f"{value}+0x60"}
        for name, value in (HEALTHY | changes).items()
    ]
    checks = [firing(minutes, alert, severity), firing(60, alert, severity)]
    too_soon = [firing(minutes - 1)] if minutes else []
    return {"interval": "1m", "input_series": series, "promql_expr_test": checks + too_soon}


def test_each_fault_fires_its_own_alert_in_its_own_time(tmp_path):
    promtool = shutil.which("promtool", path=f"{sys.prefix}/bin:{os.environ['PATH']}")
    if promtool is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("run `make .venv/bin/promtool`")
    tests = {"rule_files": [str(RULES)], "tests": [unit_test(*case) for case in CASES]}
    (tmp_path / "tests.yml").write_text(json.dumps(tests))
    for command in (["check", "rules", RULES], ["test", "rules", tmp_path / "tests.yml"]):
        done = subprocess.run([promtool, *command], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    assert {case[1] for case in CASES} == {*ALERTS, None}


def test_the_rules_use_only_metrics_and_labels_that_the_console_serves():
    served = {name: {"site", *labels} for name, (_, *labels) in METRICS.items()} | {"log_up": set()}
    used = re.findall(r"\bmpcd_(\w+)(\{.*?\})?", RULES.read_text())
    assert used
    for name, selector in used:
        assert set(re.findall(r"(\w+)!?=", selector)) <= served[name], name
