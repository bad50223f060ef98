"""The tables that both the daemon and an operator write."""

from contextlib import closing
from dataclasses import replace

from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.readings import Interval, SensorSummary
from mpcd.runlog import operator
from mpcd.runlog.operations import episodes_of, intervals_of, overrides_of
from mpcd.runlog.reader import Filter
from mpcd.runlog.spool import Spool
from tests.support.samples import HOUR, START, sample_override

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
