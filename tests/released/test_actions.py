"""Who acted before the log kept a list of it is still known, before and after the migration."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mpcd.cli.app import build
from mpcd.control.ports import LogError
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site

RELEASE_0002 = Path(__file__).parent / "e16d3e3"


def test_older_acknowledgements_and_overrides_are_among_the_actions(release, output_of):
    def listed(command, key):
        return json.loads(output_of(f"{command} --log runs.sqlite --limit 0 --json"))[key]

    alarms, overrides = listed("alarms", "alarms"), listed("override list", "overrides")
    expected = [(one["id"], one["acknowledged_by"]) for one in alarms if one["acknowledged"]]
    expected += [(one["id"], one["name"]) for one in overrides]
    expected += [(one["id"], one["cancelled_by"]) for one in overrides if one["cancelled"]]
    before = listed("actions", "actions")
    assert sorted((one["subject"], one["name"]) for one in before) == sorted(expected)
    with closing(SqlRunLog(load_site("town.toml"))) as log:
        while log.index_older_runs():
            pass
    assert listed("actions", "actions") == before
    assert (listed("alarms", "alarms"), listed("override list", "overrides")) == (alarms, overrides)


def test_an_operator_still_acts_under_the_older_daemon(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE_0002, tmp_path / "release"))

    def run(command):
        words = f"{command} --log runs.sqlite --json".split()
        return json.loads(CliRunner().invoke(build(), words, catch_exceptions=False).stdout)

    made = run("override raise quay 20 --for 2h --reason Fire --name Ann")
    run(f"override end {made['id']} --name Bob")
    run(f"alarms --ack {run('alarms --unacknowledged')['alarms'][0]['id']} --name Cy")
    assert [one["name"] for one in run("actions")["actions"][:3]] == ["Cy", "Bob", "Ann"]
    with pytest.raises(LogError, match="`mpcd run` upgrades it"):
        run("override repaired quay --for 2h --reason Mended")
