"""The optional tag that tells SCADA the highest priority which nobody has answered."""

import asyncio

import pytest

from mpcd.records.operation.actions import Person
from mpcd.reports.operation import alarm_actions
from mpcd.runlog.address import address_of
from mpcd.runlog.operations import episodes_of
from mpcd.runlog.reader import Filter, LogReader
from tests.support.kit import asynchronous
from tests.support.rig import rig, until

SETTINGS = ("horizon.steps=4", "control.heartbeat_s=1", 'tags.alarm_priority="Worst"')


@pytest.mark.slow
@asynchronous
async def test_it_falls_as_alarms_are_acknowledged_or_shelved_and_the_flag_stays(tmp_path):
    async with rig(tmp_path, *SETTINGS) as made:
        reader, registers = LogReader(address_of(made.model.site)), made.plc.registers
        made.controller.set_alarm("unexplained_flow", "A burst.")
        made.controller.set_alarm("reload_failed", "A bad file.")
        await until(lambda: registers["alarm_priority"] == 3)
        await until(lambda: len(episodes_of(reader, Filter())) == 2)
        ids = {episode.code: episode.id for episode in episodes_of(reader, Filter())}
        for action, code, texts, level in (
            (alarm_actions.acknowledge, "unexplained_flow", [""], 1),
            (alarm_actions.shelve, "reload_failed", ["Known", "1h"], 0),
        ):
            await asyncio.to_thread(action, reader, None, ids[code], Person("Ann"), *texts)
            await until(lambda level=level: registers["alarm_priority"] == level)
        assert registers["alarm"]
