"""Who acted before the log kept a list of it is still known, before and after the migration."""

import json
from contextlib import closing

from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site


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
