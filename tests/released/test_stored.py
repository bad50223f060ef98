"""What users stored with a release opens, whole, and its runs can be solved again."""

import gzip
import json
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from mpcd.cli.wiring import spool_folder, wired
from mpcd.control.clock import HurriedClock
from mpcd.model.site_model import load_model
from mpcd.runlog.spool import Spool
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from mpcd_adapters.simulator.faults import FaultyServer
from tests.released.compare import NOT_STORED, differences, field_paths, without
from tests.support.kit import asynchronous

EXPORT = "runs export --log runs.sqlite --json"
# A later planner may keep wider margins, and so choose other setpoints for the same conditions.
OBJECTIVE_TOLERANCE = 0.15


@pytest.fixture
def exported(release):
    return json.loads(gzip.decompress((release / "runs_export.json.gz").read_bytes()))


def test_the_log_is_exported_with_every_field_unchanged(exported, output_of):
    assert list(differences(exported, json.loads(output_of(EXPORT)))) == []


def test_a_daemon_takes_up_the_log_and_the_spool_and_changes_no_field(exported, output_of):
    site = load_site("town.toml")
    (left_behind,) = spool_folder(site).glob("run-*")
    spooled = json.loads(left_behind.read_text(), object_hook=with_iso_times)
    files = spool_folder(site).glob("alarm-*")
    alarms = [json.loads(path.read_text(), object_hook=with_iso_times) for path in files]
    with closing(SqlRunLog(site)) as database:
        spool = Spool(database, spool_folder(site))
        recalled = spool.recent(100)
        spool.close(patience_s=120)
    runs = [*exported["runs"], spooled]
    assert [run.id for run in recalled[::-1]] == [run["id"] for run in runs]
    assert {path.name for path in spool_folder(site).iterdir()} <= {"overrides.json"}
    assert list(differences(by_id(runs), by_id(json.loads(output_of(EXPORT))["runs"]))) == []
    logged = json.loads(output_of("alarms town.toml --json"))["alarms"] if alarms else []
    assert list(differences(by_id(alarms), by_id(logged))) == []


def by_id(records):
    return {record["id"]: record for record in records}


def with_iso_times(fields):
    """The spool puts a space between date and time, where an export has a T."""
    times = {"started", "start", "time", "since", "raised"} & fields.keys()
    return fields | {k: datetime.fromisoformat(fields[k]).isoformat() for k in times if fields[k]}


@pytest.mark.having("report.json")
def test_alarms_overrides_and_readings_give_the_same_answers(release, output_of):
    report = json.loads((release / "report.json").read_text())
    for name, command in (
        ("alarms", "alarms town.toml"),
        ("overrides", "override list town.toml"),
        ("report", f"report --site town.toml --since {report['start']} --until {report['end']}"),
    ):
        released = without(json.loads((release / f"{name}.json").read_text()), *NOT_STORED)
        assert list(differences(released, json.loads(output_of(f"{command} --json")))) == [], name


@asynchronous
async def one_cycle(runs, time, *settings):
    """Run the daemon once against the simulated town, and add its run to `runs`."""
    clock, model = HurriedClock(time), load_model(load_site("town.toml"))
    async with FaultyServer(model, clock) as server:
        settings = (*settings, f"opcua.url={server.url}", "solver.workers=1")
        with wired(load_model(load_site("town.toml", settings)), clock, settings) as daemon:
            runs.append(await daemon.once())


def test_a_daemon_goes_on_from_what_the_release_had_learned(release, exported, quick_servers):
    last = exported["runs"][-1]
    stopped = datetime.fromisoformat(last["started"])
    one_cycle(runs := [], stopped + timedelta(hours=1))
    (run,) = runs
    assert run.outcome in ("ok", "degraded", "relaxed"), run.summary
    assert run.plan.started_warm
    read = [seen.time for seen in run.conditions.past if seen.pressure_m]
    assert min(read) < stopped - timedelta(hours=6)
    assert set(run.learned.forecasts) >= set(last["learned"].get("forecasts", ()))
    overridden = any(release.glob("spool-*/overrides.json"))  # It stops flushing.
    assert bool(run.conditions.no_flushing_steps) == overridden


@pytest.mark.having("learned.json")
def test_a_new_site_starts_from_what_a_hindcast_learned(release, quick_servers):
    kept = json.loads((release / "learned.json").read_text())
    times = [datetime.fromisoformat(seen["measured_at"]) for seen in kept["readings"]]
    settings = ("feedback.start_from=learned.json", "log.url=new/runs.sqlite", "name=new")
    one_cycle(runs := [], max(times) + timedelta(days=1), *settings)
    (run,) = runs
    assert run.outcome in ("ok", "degraded", "relaxed"), run.summary
    fitted = run.conditions.corrections
    first_fitted = fitted.time - timedelta(hours=fitted.hours)
    assert min(abs(time - first_fitted) for time in times) < timedelta(minutes=1)
    assert fitted.time > max(times)
    assert set(run.learned.forecasts) == set(kept["learned"]["forecasts"])


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1, 6, -1], ids=["cold", "second", "seventh", "last"])
def test_a_logged_run_is_solved_again(exported, offered, output_of, index):
    logged = exported["runs"][index]
    replay = json.loads(output_of(f"runs replay {logged['id']} --log runs.sqlite --json"))
    plan = replay["plan"]
    assert plan["status"] in ("feasible", "relaxed")
    assert plan["verdict"]["faults"] == []
    assert "min_pressure_m" not in [found["limit"] for found in plan["verdict"]["violations"]]
    assert plan["started_warm"] == logged["plan"]["started_warm"]
    assert plan["schedule"]["start"] == logged["plan"]["schedule"]["start"]
    objective = logged["plan"]["verdict"]["performance"]["objective"]
    assert replay["logged"]["objective"] == objective
    assert replay["replayed"]["objective"] == pytest.approx(objective, rel=OBJECTIVE_TOLERANCE)
    fields = offered["json"]["runs replay --log runs.sqlite --json"]
    if not plan["verdict"]["violations"]:
        fields = [field for field in fields if "violations[]" not in field]
    assert set(fields) - field_paths(replay) == set()
