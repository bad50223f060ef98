import json
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.errors import InputError, MpcdError
from mpcd.model.site_model import load_model
from mpcd.site.load import load_site
from tests.studies.placement.grids import grid_inp
from tests.support.sites import mpcd, plan_of

SITE = """
[network]
inp = "zone.inp"
[horizon]
steps = 3
step_minutes = 480
[limits]
min_pressure_m = 15
[solver]
workers = 1
cleaning_starts = 2
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "zone.inp").write_text(grid_inp(0).replace("WEST", "<b>W"))
    (tmp_path / "zone.toml").write_text(SITE)
    return tmp_path


def test_a_bare_model_gets_a_site_that_plans_as_reported(folder):
    options = "--pcvs 2 --afvs 1 --afv-flow 5 --loggers 2 --plans 1 -o new.toml --json"
    done = mpcd("place", "zone.toml", *options.split(), cwd=folder)
    assert done.returncode == 0, done.stderr
    assert "flushes from 08:00 to 16:00" in done.stderr
    assert "Placing PCV 2 of 2: best" in done.stderr
    found, site = json.loads(done.stdout), load_site(folder / "new.toml")
    assert {valve.link for valve in site.pcv} == {"<b>W-J00", "EAST-J13"}
    assert [valve.model_dump(exclude_unset=True) for valve in site.afv] == found["afv"]
    assert (found["afv"][0]["max_flow_l_s"], len(site.logger), found["stopped"]) == (5, 2, None)
    plan = plan_of(load_model(site))
    assert (plan.status, plan.objective) == ("feasible", pytest.approx(found["objective"]))
    page = (folder / "new.html").read_text()
    assert "&lt;b&gt;W-J00" in page
    assert "<b>" not in page
    assert page.count("<title>PCV") == page.count("<title>Logger") == 2
    assert all(f">{step['gain']:.2f}<" in page for step in found["gains"])


def test_ctrl_c_writes_the_best_scheme_so_far(folder):
    (folder / "zone.inp").write_text(grid_inp(0, rows=4, columns=6))
    options = ["place", "zone.toml", "--pcvs", "6", "--plans", "100000"]
    with subprocess.Popen(
        [sys.executable, "-m", "mpcd", *options],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts its background jobs with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        line = next(line for line in process.stderr if "PCV 2 of 6" in line)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    assert (process.returncode, "Traceback" in errors) == (0, False)
    assert "This is the best scheme so far." in output
    assert output.endswith("Next: mpcd plan zone-placed.toml\n")
    plan = plan_of(load_model(load_site(folder / "zone-placed.toml")))
    assert round(plan.objective, 2) <= float(line.split("best ")[1].split()[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "say what to place"),
        ("--loggers 2", "it has none. Add --pcvs"),
        ("--afvs 1 --afv-flow 0", "give a flow above 0"),
        ("--pcvs 1 -o zone.toml", "one of the inputs"),
        ("--pcvs 1 -o zone.inp", "one of the inputs"),
        ("--pcvs 1 -o nowhere/new.toml", "folder does not exist"),
        ("--pcvs 1 -o new.html", "End it with .toml"),
        ("--pcvs 1 --pcv-diameter 900-", "no place for a further PCV"),
        ("--pcvs 1 --loggers 1 --logger-at J99", "--logger-at: there is no junction 'J99'"),
        ("--afvs 1 --set cleaning.window=[1:00,2:00]", "would never open"),
    ],
)
def test_bad_input_is_refused_before_the_search(folder, monkeypatch, options, message):
    monkeypatch.chdir(folder)
    result = CliRunner().invoke(build(), ["place", "zone.toml", *options.split()])
    assert isinstance(result.exception, InputError)
    assert message in str(result.exception)
    assert sorted(path.name for path in folder.iterdir()) == ["zone.inp", "zone.toml"]


def test_init_can_leave_every_valve_to_place(folder, monkeypatch):
    monkeypatch.chdir(folder)
    result = CliRunner().invoke(build(), ["init", "zone.inp", "--no-valves", "-o", "bare.toml"])
    assert result.stdout.endswith("Next: mpcd place bare.toml --pcvs 2 --loggers 8\n")
    assert load_site(folder / "bare.toml").pcv == ()


def test_a_site_with_no_valve_is_not_written(folder, monkeypatch):
    monkeypatch.chdir(folder)
    options = "--pcvs 1 --pcv-at EAST-J13 --set limits.min_pressure_m=70"
    result = CliRunner().invoke(build(), ["place", "zone.toml", *options.split()])
    assert type(result.exception) is MpcdError
    assert "no valve was placed, because none gains anything" in str(result.exception)
    assert not (folder / "zone-placed.toml").exists()
