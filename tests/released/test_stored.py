"""What users stored with a release opens, whole, and its runs can be solved again."""

import gzip
import json
from contextlib import closing
from datetime import datetime

import pytest

from mpcd.cli.wiring import spool_folder
from mpcd.runlog.spool import Spool
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from tests.released.compare import differences, field_paths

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
    with closing(SqlRunLog(site)) as database:
        spool = Spool(database, spool_folder(site))
        recalled = spool.recent(100)
        spool.close(patience_s=120)
    runs = [*exported["runs"], spooled]
    assert [run.id for run in recalled[::-1]] == [run["id"] for run in runs]
    assert list(spool_folder(site).iterdir()) == []
    assert list(differences({"runs": runs}, json.loads(output_of(EXPORT)))) == []


def with_iso_times(fields):
    """The spool puts a space between date and time, where an export has a T."""
    times = {"started", "start", "time", "since"} & fields.keys()
    return fields | {k: datetime.fromisoformat(fields[k]).isoformat() for k in times if fields[k]}


@pytest.mark.parametrize("index", [0, 1, -1], ids=["cold", "flushing", "with a day's readings"])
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
    assert set(fields) - field_paths(replay) == set()
