"""Save runs beside the event loop, so that a slow disk delays no heartbeat."""

import threading

import structlog

from mpcd.control.ports import LogError, RunLog
from mpcd.control.threads import in_thread
from mpcd.records.run import Run

log = structlog.get_logger()


class RunSaver:
    """A save goes on if its caller is cancelled, and never overwrites a later record of its run."""

    def __init__(self, run_log: RunLog) -> None:
        self._log = run_log
        self._unsaved: dict[str, Run] = {}
        self._saving = threading.Lock()

    async def save(self, run: Run) -> None:
        self._unsaved[run.id] = run
        await self.flush()

    async def flush(self) -> None:
        await in_thread(self._save_waiting)

    def _save_waiting(self) -> None:
        with self._saving:
            for run_id in list(self._unsaved):
                try:
                    self._log.save(self._unsaved.pop(run_id))
                except LogError as error:
                    log.error("A run could not be logged", cause=str(error))
