"""The tables that both the daemon and an operator write."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from alembic import command
from alembic.config import Config

from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.readings import Interval, SensorSummary
from mpcd.runlog import migrations, operator
from mpcd.runlog.address import address_of
from mpcd.runlog.database import Database
from mpcd.runlog.operations import actions_of, episodes_of, intervals_of, overrides_of
from mpcd.runlog.reader import Filter
from mpcd.runlog.spool import Spool
from mpcd.runlog.writer import SqlRunLog
from tests.support.samples import HOUR, START, sample_override, site_at

BURST = Episode("a1", "village", "unexplained_flow", START, None, "all", 4.0, "A burst.")
READINGS = Interval("village", START, 900, sensors={"logger.C.pressure": SensorSummary(17.5)})
NOTE = "'); DROP TABLE mpcd_alarms; --"


def test_the_daemon_leaves_alone_what_an_operator_has_written(log, reader):
    override = sample_override()
    log.enter(BURST)
    operator.add_override(reader.address, override)
    assert operator.acknowledge(reader.address, BURST.id, START, "Day shift", NOTE)
    assert not operator.acknowledge(reader.address, BURST.id, START, "Late shift", "")
    assert operator.cancel_override(reader.address, override.id, START, "Day shift")
    log.enter(replace(BURST, cleared=START + HOUR))
    log.enter(replace(override, planned=START))
    (alarm,), (override,) = episodes_of(reader, Filter()), overrides_of(reader, Filter())
    assert (alarm.cleared, alarm.acknowledged_by, alarm.note) == (START + HOUR, "Day shift", NOTE)
    assert (override.planned, override.cancelled_by) == (START, "Day shift")


def test_records_pass_through_the_spool_and_are_pruned_once_over(log, reader, tmp_path):
    cleared = replace(BURST, id="a2", cleared=START + HOUR)
    with closing(Spool(log, tmp_path / "spool")) as spool:
        for record in (BURST, cleared, READINGS, sample_override()):
            spool.enter(record)

    def everything():
        return [read(reader, Filter()) for read in (episodes_of, intervals_of, overrides_of)]

    assert everything() == [[cleared, BURST], [READINGS], [sample_override()]]
    assert episodes_of(reader, Filter(since=START + 2 * HOUR)) == [BURST]
    log.prune(START + 9 * HOUR)
    assert everything() == [[BURST], [], []]


def test_what_was_done_about_an_alarm_is_kept_as_long_as_the_alarm(log, reader):
    for alarm in (BURST, replace(BURST, id="a2", cleared=START + HOUR)):
        log.enter(alarm)
        operator.acknowledge(reader.address, alarm.id, START, "Day shift", "")
    log.prune(START + 9 * HOUR)
    assert [action.subject for action in actions_of(reader, Filter())] == [BURST.id]


def test_on_postgres_an_operators_grants_still_serve_after_the_migration(postgres, state_directory):
    url = postgres.new_database()
    site = site_at(url)
    with closing(Database(address_of(site), writable=True)) as old, old.transaction() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(migrations.__file__).parent))
        command.upgrade(config, "0002")
        for statement in (
            'CREATE ROLE "Night desk"',
            "CREATE ROLE wall_display",
            'GRANT SELECT ON ALL TABLES IN SCHEMA public TO "Night desk", wall_display',
            'GRANT UPDATE ON mpcd_alarms TO "Night desk"',
        ):
            connection.exec_driver_sql(statement)
    with closing(SqlRunLog(site)) as log:
        log.enter(BURST)
    held = ", ".join(
        f"has_table_privilege('{role}', 'mpcd_actions', '{privilege}')"
        for role in ("Night desk", "wall_display")
        for privilege in ("SELECT", "INSERT", "UPDATE")
    )
    assert postgres.execute(f"SELECT {held}", url) == [(True, True, False, True, False, False)]
