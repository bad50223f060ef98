import csv
import io
import json
from contextlib import closing
from dataclasses import replace

import pytest

from mpcd.model.site_model import load_model
from mpcd.records.run import Alarm
from mpcd.reports.export import TABLES
from mpcd.runlog.snapshot import model_of, snapshot_of
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from tests.support.samples import VILLAGE, sample_run
from tests.support.scenes import FORMULA, IMAGE, SCRIPT, give_beat


def ids(text):
    return [run["id"] for run in json.loads(text)["runs"]]


def save(scene, run):
    with closing(SqlRunLog(scene.site)) as log:
        log.save(run)


def test_status_tells_scripts_by_its_exit_code(scene, mpcd):
    assert "In control." in mpcd("status").splitlines()[1]
    assert json.loads(mpcd("status", "--json"))["sites"][0]["state"] == "in_control"
    give_beat(scene.site, scene.beat, alarms=(Alarm("bad_input", "[red]A\x1b[2Jtag[/] is bad."),))
    assert "[red]A [2Jtag[/] is bad." in mpcd("status", code=3)
    give_beat(scene.site, scene.beat, age_s=3600)
    assert "last heard from 60 min ago" in mpcd("status", code=1)


def test_the_log_is_found_by_argument_option_environment_or_folder(
    scene, mpcd, monkeypatch, tmp_path
):
    site, log = scene.site.path, scene.site.resolve("runs.sqlite")
    everything = [run.id for run in reversed(scene.runs)]
    assert ids(mpcd("runs", "list", "--json")) == everything
    monkeypatch.chdir(tmp_path)
    assert "Give --site FILE or --log URL" in mpcd("runs", "list", code=2)
    for place in ([site], [log], ["--site", site], ["--log", f"sqlite:///{log}"]):
        assert ids(mpcd("runs", "list", "--json", *place)) == everything
    assert (
        json.loads(mpcd("runs", "show", everything[1][:6], site, "--json"))["id"] == everything[1]
    )
    for name, value in (("MPCD_SITE", site), ("MPCD_LOG", log)):
        with monkeypatch.context() as patch:
            patch.setenv(name, str(value))
            assert ids(mpcd("runs", "list", "--json")) == everything
            assert mpcd("runs", "list", VILLAGE) == "No runs yet.\n"


def test_list_filters_by_site_local_time_and_outcome(scene, mpcd):
    save(scene, sample_run(site="north"))
    first, second, third, fourth = (run.id for run in scene.runs)

    def listed(*filters):
        return ids(mpcd("runs", "list", "--json", *filters))

    assert listed("--site", "north") == [sample_run(site="north").id]
    assert len(listed("--log", "runs.sqlite")) == 5
    assert listed("--outcome", "ok") == [fourth, first]
    assert listed("--since", "2026-06-01 02:00", "--until", "2026-06-01T03:00Z") == [third, second]
    assert listed("--since", "30m") == [fourth]
    assert "The newest 1 of 4" in mpcd("runs", "list", "--limit", "1")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("list --outcome faild", "Did you mean 'failed'?"),
        ("list --since 01/06/2026", "is not a time"),
        ("list --since 99999999999999d", "is not a time"),
        ("list --site nowhere", "no site called 'nowhere'"),
        ("list --log missing.sqlite", "no such run log"),
        ("list sit.toml", "Did you mean 'site.toml'?"),
        ("show zzz", "no run has the id 'zzz'"),
        ("show a b", "too many arguments"),
        ("export -o runs.sqlite", "the run log itself"),
        ("export -o nowhere/runs.csv", "cannot write"),
    ],
)
def test_a_mistake_gets_one_line_with_its_remedy(mpcd, arguments, words):
    (line,) = mpcd("runs", *arguments.split(), code=2).splitlines()
    assert words in line


def test_show_opens_with_a_sentence_and_says_what_holds_each_setpoint(scene, mpcd):
    assert mpcd("runs", "show").startswith(scene.runs[-1].summary + "\n")
    text = mpcd("runs", "show", scene.runs[1].id)
    assert f"held by the minimum pressure at junction {SCRIPT}" in text
    assert "BadCommunicationError" in text
    assert f"The plant acknowledged sequence {scene.runs[1].handover.sequence}." in text
    assert f"change from the plan before (run {scene.runs[0].id})" in text
    assert mpcd("runs", "show", scene.runs[2].id).startswith(scene.runs[2].summary)


def test_exports_hold_the_plan_exactly_and_no_formula(scene, mpcd, tmp_path):
    run = scene.runs[0]
    rows = list(csv.DictReader(io.StringIO(mpcd("runs", "export", run.id))))
    setpoints = tuple(float(row["pressure_m"]) for row in rows if row["valve"] == IMAGE)
    assert setpoints == run.plan.schedule.pressure_m[IMAGE]
    assert f"'{FORMULA}" in {row["valve"] for row in rows}
    plan = sample_run().plan
    violation = replace(plan.violations[0], element=FORMULA)
    plan = replace(plan, verdict=replace(plan.verdict, violations=(violation,)))
    save(scene, sample_run(9, site=run.site, summary=FORMULA, plan=plan))
    for table in TABLES:
        header, *rows = csv.reader(io.StringIO(mpcd("runs", "export", "--table", table)))
        assert {len(row) for row in rows} == {len(header)}
        assert not any(cell.startswith("=") for row in rows for cell in row)
    mpcd("runs", "export", "--outcome", "degraded", "-o", tmp_path / "runs.json")
    assert ids((tmp_path / "runs.json").read_text()) == [scene.runs[1].id]


def test_replay_gives_the_same_plan_from_the_log_alone_and_writes_nothing(scene, mpcd):
    folder = scene.site.path.parent
    for name in ("site.toml", "village.inp"):
        (folder / name).unlink()
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    cold, warm = scene.runs[0], scene.runs[1]
    assert (cold.plan.started_warm, warm.plan.started_warm) == (False, True)
    assert "gave the same plan" in mpcd("runs", "replay", cold.id)
    replay = json.loads(mpcd("runs", "replay", warm.id, "--json"))
    assert replay["same"] is True
    assert replay["plan"]["schedule"]["pressure_m"][IMAGE] == list(warm.in_force.pressure_m[IMAGE])
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before


def test_replay_shows_a_difference(scene, mpcd):
    run = scene.runs[-1]
    first, *rest = run.plan.schedule.pressure_m["S2"]
    pressure_m = {**run.plan.schedule.pressure_m, "S2": (first + 2, *rest)}
    schedule = replace(run.plan.schedule, pressure_m=pressure_m)
    save(scene, replace(run, plan=replace(run.plan, schedule=schedule)))
    text = mpcd("runs", "replay")
    assert "gave a different result" in text
    assert "PCV S2  -2.000 m  Mon 04:00 BST" in text


def test_a_snapshot_rebuilds_its_model_and_holds_no_address_or_secret():
    settings = ["log.url=postgresql://u:hunter2@db/x", "solver.scheduler=tcp://hunter2:1"]
    settings += ["opcua.url=opc.tcp://hunter2:4840", "console.user=hunter2"]
    snapshot = snapshot_of(load_model(load_site(VILLAGE, settings)))
    assert "hunter2" not in repr(snapshot)
    rebuilt = model_of(snapshot)
    assert rebuilt.fingerprint == snapshot.fingerprint
    assert rebuilt.site.solver.scheduler is None
