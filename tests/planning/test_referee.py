"""Plans of public networks, judged by a script that shares no code with mpcd."""

import json
import subprocess
import sys

import pytest

from benchmarks.common import REFEREE
from tests.support.sites import mpcd


def judged(shared, tmp_path, case, max_range=None, folder="cases", every_event=False):
    pytest.importorskip("epanet.toolkit", reason="the referee needs owa-epanet")
    site = shared / folder / f"{case}.toml"
    ours, theirs = (
        ([], [])
        if max_range is None
        else (["--set", f"limits.max_range_m={max_range}"], ["--max-range", max_range])
    )
    done = mpcd("plan", site, "--json", *ours)
    assert done.returncode == 0, done.stderr
    (tmp_path / "plan.json").write_text(done.stdout)
    command = [sys.executable, REFEREE, site, tmp_path / "plan.json", *theirs]
    command += ["--every-event"] * every_event
    plan, verdict = (
        json.loads(done.stdout),
        json.loads(subprocess.run(command, capture_output=True).stdout),
    )
    assert plan["objective"] == pytest.approx(verdict["objective"], rel=1e-3)
    assert sorted({violation["limit"] for violation in plan["violations"]}) == verdict["broken"]
    return plan, verdict


@pytest.mark.parametrize(
    ("case", "max_range", "at_most"),
    [
        ("modena", "inf", 298.27 * 1.002),
        ("modena", "20", 304.89 * 1.002),
        ("modena", "15", 312.66 * 1.002),
        ("modena", "10", 396.62 * 1.002),
        ("bwfl", "inf", 3233.39 * 1.0005),
        ("bwfl", "10", 3236.61 * 1.0005),
        ("balerma", None, 721.06),
        ("bws", None, 1035),
    ],
)
def test_plans_keep_the_limits_and_match_the_best_known(shared, tmp_path, case, max_range, at_most):
    plan, verdict = judged(shared, tmp_path, case, max_range)
    assert plan["status"] == "feasible"
    assert verdict["objective"] < at_most


@pytest.mark.parametrize(
    ("folder", "case", "at_most"),
    [
        ("cases", "ltown", 3350.98 * 1.02),
        ("faults", "pump_between_steps", 660),
        ("faults", "tank_drawdown", 1195),
        ("faults", "psv_before_prv", 812.6),
    ],
)
def test_plans_keep_the_limits_at_every_event(shared, tmp_path, folder, case, at_most):
    plan, verdict = judged(shared, tmp_path, case, folder=folder, every_event=True)
    assert plan["status"] == "feasible"
    assert verdict["objective"] < at_most


def test_an_impossible_range_gives_way_and_the_minimum_pressure_does_not(shared, tmp_path):
    plan, verdict = judged(shared, tmp_path, "bwfl", "8")
    assert (plan["status"], verdict["broken"]) == ("relaxed", ["max_range_m"])
    assert verdict["widest_range_m"] < 8.7
    assert plan["violations"][0]["amount"] == pytest.approx(verdict["widest_range_m"] - 8, abs=0.01)


def test_junctions_that_are_already_under_the_minimum_are_named_and_not_made_worse(
    shared, tmp_path
):
    plan, verdict = judged(shared, tmp_path, "pacific")
    assert (plan["status"], len(plan["violations"])) == ("relaxed", 5)
    assert plan["violations"][0]["amount"] == pytest.approx(-verdict["pressure_margin_m"], abs=0.01)
    assert verdict["pressure_margin_m"] >= plan["no_control"]["pressure_margin_m"]
