import csv
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import wntr
from typer.testing import CliRunner

from mpcd.cli.app import build
from tests.support.sites import VILLAGE, VILLAGE_INP, model_of, mpcd

LIBRARY = Path(wntr.__file__).parent / "library" / "networks"


def test_help_loads_no_heavy_library():
    script = "import sys; from mpcd.cli.app import build; build(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.split()
    assert "typer" in loaded
    assert not {"numpy", "scipy", "pydantic", "sqlalchemy", "asyncua", "wntr"} & set(loaded)


@pytest.mark.parametrize("group", [[], ["override"]])
def test_a_list_of_commands_cuts_no_summary_short(group):
    listed = CliRunner().invoke(build(), [*group, "--help"]).output.partition("Commands:")[2]
    assert listed
    assert "..." not in listed


def test_json_is_one_object_and_the_files_hold_the_same_plan(tmp_path):
    forecast = tmp_path / "forecast.csv"
    forecast.write_text("time,all,notes\n2026-03-20 06:00,10,\n2026-03-20 09:00,16,\n")
    options = ("--set", "horizon.steps=4", "--method", "standard", "--forecast", forecast)
    done = mpcd(
        "plan", VILLAGE, "--json", *options, "--csv", "plan.csv", "--inp", "plan.inp", cwd=tmp_path
    )
    plan = json.loads(done.stdout)
    assert (plan["status"], plan["method"], plan["violations"]) == ("feasible", "standard", [])
    assert plan["start"] == "2026-03-20T06:00:00+00:00"
    assert "column 'notes' is ignored" in done.stderr
    rows = list(csv.DictReader((tmp_path / "plan.csv").read_text().splitlines()))
    assert [float(row["pcv.V1.pressure_m"]) for row in rows] == plan["pcv"]["V1"]["pressure_m"]
    assert [float(row["afv.G.flow_l_s"]) for row in rows] == plan["afv"]["G"]["flow_l_s"]
    assert model_of((tmp_path / "plan.inp").read_text()).patterns.clock_s == 6 * 3600


def test_a_terminal_sees_progress_then_the_summary_and_the_schedule():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "mpcd", "plan", VILLAGE, "--set", "limits.max_range_m=0.5"]
    shown = b""
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    for part in (
        "worst breach",
        "relaxed",
        "m over the range limit on Mon",
        "Average zone pressure",
        "Mon 23:00",
    ):
        assert part in shown.decode()


def test_a_failed_plan_exits_with_1_and_gives_no_setpoints(tmp_path):
    options = (
        "--set",
        "limits.max_range_m=3",
        "--set",
        "solver.deadline_s=1e-9",
        "--csv",
        "plan.csv",
    )
    done = mpcd("plan", VILLAGE, "--json", *options, cwd=tmp_path)
    assert (done.returncode, json.loads(done.stdout)["pcv"]) == (1, {})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((VILLAGE.with_name("vilage.toml"),), "Did you mean 'village.toml'?"),
        ((VILLAGE, "--set", "limit.max_range_m=3"), "Did you mean 'limits'?"),
        ((VILLAGE, "--set", "pcv.0.link=V11"), "Did you mean 'V1'?"),
        ((VILLAGE, "--start", "soon"), "2026-03-01T07:00"),
        ((VILLAGE, "--inp", VILLAGE.with_suffix(".inp")), "read or written already"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(arguments, message):
    done = mpcd("plan", *arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


@pytest.mark.parametrize(
    ("inp", "valves"),
    [
        (VILLAGE_INP.replace("C     24", "C     62"), ["V1"]),
        (VILLAGE_INP.replace("PRV 50", "TCV 1").replace("SOUTH 75", "SOUTH 78"), ["M1", "M2"]),
        ((LIBRARY / "ky10.inp").read_text(), ["~@RV-1", "~@RV-2", "~@RV-3", "~@RV-5"]),
    ],
    ids=["prv", "mains", "ky10"],
)
def test_init_writes_a_site_that_plans_as_it_is_and_never_overwrites(tmp_path, inp, valves):
    (tmp_path / "my zone.inp").write_text(inp)
    assert "Next: mpcd plan 'my zone.toml'" in mpcd("init", "my zone.inp", cwd=tmp_path).stdout
    plan = json.loads(mpcd("plan", "my zone.toml", "--json", cwd=tmp_path).stdout)
    assert (plan["status"], list(plan["pcv"])) == ("feasible", valves)
    assert mpcd("init", "my zone.inp", cwd=tmp_path).returncode == 2


def test_init_says_when_there_is_nothing_to_control(tmp_path):
    done = mpcd("init", LIBRARY / "Net1.inp", cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "nothing to control" in done.stderr
