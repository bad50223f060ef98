"""A slow disk delays no heartbeat, and loses no run."""

import asyncio
import threading
from contextlib import suppress
from dataclasses import replace

from mpcd.control.run_saver import RunSaver
from mpcd.records import tags
from mpcd.records.run import Run
from tests.support.kit import asynchronous
from tests.support.rig import PATIENCE_S, START, bench, until


class SlowDisk:
    """A save waits until `free` is set."""

    def __init__(self, save):
        self._save, self.busy, self.free = save, threading.Event(), threading.Event()

    def save(self, run):
        assert threading.current_thread() is not threading.main_thread(), "it blocks the loop"
        self.busy.set()
        assert self.free.wait(PATIENCE_S)
        self._save(run)


@asynchronous
async def test_heartbeats_go_on_while_a_save_waits_for_the_disk(tmp_path):
    async with bench(tmp_path) as site:
        await site.cycle()
        disk = SlowDisk(site.log.save)
        site.log.save = disk.save
        cycle = asyncio.create_task(site.controller.cycle())
        await until(lambda: disk.busy.is_set() or cycle.done())
        beats = set()
        for _ in range(3):
            await site.controller.tick()
            beats.add(site.plc.registers[tags.HEARTBEAT])
        assert (len(beats - {0}), cycle.done()) == (3, False)
        disk.free.set()
        run = await cycle
        assert (run.outcome, site.log.recent(1)) == ("ok", [run])


@asynchronous
async def test_a_save_outlives_its_caller_and_the_last_record_of_a_run_wins():
    saved = []
    disk = SlowDisk(saved.append)
    saver, begun = RunSaver(disk), Run("0" * 12, "village", START, "control", "1", "f")
    first = asyncio.create_task(saver.save(begun))
    await until(lambda: disk.busy.is_set() or first.done())
    last = asyncio.create_task(saver.save(replace(begun, outcome="ok")))
    await asyncio.sleep(0)
    for task in (first, last):
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
    disk.free.set()
    await saver.flush()
    assert [run.outcome for run in saved] == ["running", "ok"]
