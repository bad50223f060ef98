"""A run log that never keeps control waiting: records rest on disk until the database has them."""

import json
import os
import threading
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import structlog
from pydantic import TypeAdapter

from mpcd.control.ports import LogError, PartlyRead, RunLog
from mpcd.records.run import DaemonStatus, Run, Snapshot

log = structlog.get_logger()

RETRY_S = 2
MAX_REFUSALS = 3
MAX_IN_MEMORY = 200
"""How many records are kept when the spool's own disk is full too."""

Record = Run | Snapshot


class Spool:
    """A `RunLog` in front of another, to which a thread delivers. Saving never raises."""

    def __init__(self, database: RunLog, folder: Path) -> None:
        self.problem: str | None = None
        """Why the database last refused a record, until it has taken them all."""
        self._database = database
        self._folder = folder
        # By file name; the record itself is here only if the disk refused it.
        self._waiting: dict[str, Record | None] = dict.fromkeys(self._left_behind())
        self._saves: dict[str, int] = {}
        self._beat: DaemonStatus | None = None
        self._guard = threading.Lock()
        self._beat_guard = threading.Lock()  # its own, since the other is held through an fsync
        self._database_turn = threading.Lock()
        self._news = threading.Event()
        self._closing = threading.Event()
        self._courier = threading.Thread(target=self._keep_delivering, daemon=True)
        self._news.set()
        self._courier.start()

    def save(self, run: Run) -> None:
        # Numbered, because the order of runs must survive a step of the clock.
        with self._guard:
            names = self._run_names()
        number = int(names[-1].split("-")[1]) + 1 if names else 0
        known = (name for name in names if name.endswith(f"-{run.id}.json"))
        self._keep(next(known, f"run-{number:09}-{run.id}.json"), run)

    def save_snapshot(self, snapshot: Snapshot) -> None:
        self._keep(f"snapshot-{snapshot.fingerprint}.json", snapshot)

    def save_beat(self, beat: DaemonStatus) -> None:
        with self._beat_guard:
            self._beat = beat
        self._news.set()

    def recent(self, count: int) -> list[Run]:
        """Merge waiting runs with the database's."""
        with self._guard:
            names = self._run_names()[::-1][:count]
            waiting = [run for run in map(self._load, names) if isinstance(run, Run)]
        try:
            with self._database_turn:
                stored = self._database.recent(count)
        except LogError as error:
            raise PartlyRead(str(error), waiting) from None
        newer = {run.id for run in waiting}
        return [*waiting, *(run for run in stored if run.id not in newer)][:count]

    def prune(self, before: datetime) -> int:
        with self._database_turn:
            return self._database.prune(before)

    def close(self, patience_s: float = 10) -> None:
        """Try a last delivery. What remains is delivered after the next start."""
        self._closing.set()
        self._news.set()
        self._courier.join(patience_s)

    def _left_behind(self) -> list[str]:
        patterns = ("snapshot-*.json", f"run-{'[0-9]' * 9}-*.json")
        return [path.name for pattern in patterns for path in sorted(self._folder.glob(pattern))]

    def _run_names(self) -> list[str]:
        return sorted(name for name in self._waiting if name.startswith("run-"))

    def _keep(self, name: str, record: Record) -> None:
        with self._guard:
            self._saves[name] = self._saves.get(name, 0) + 1
            try:
                _write(self._folder / name, record)
                self._waiting[name] = None
            except OSError as error:
                log.warning("Cannot spool a record", folder=str(self._folder), error=error.strerror)
                self._waiting[name] = record
                in_memory = [key for key, held in self._waiting.items() if isinstance(held, Run)]
                for oldest in in_memory[:-MAX_IN_MEMORY]:
                    log.error("Lost a record: the database and the spool are full", record=oldest)
                    self._forget(oldest)
        self._news.set()

    def _load(self, name: str) -> Record | None:
        if held := self._waiting.get(name):
            return held
        path = self._folder / name
        try:
            kind = Run if name.startswith("run-") else Snapshot
            record: Record = _decoder(kind).validate_python(json.loads(path.read_bytes()))
        except (OSError, ValueError):
            log.error("Set aside a spooled record that cannot be read", file=str(path))
            with suppress(OSError):
                path.replace(path.with_suffix(".damaged"))
            self._waiting.pop(name, None)
            return None
        return record

    def _forget(self, name: str) -> None:
        self._waiting.pop(name, None)
        self._saves.pop(name, None)
        with suppress(OSError):
            (self._folder / name).unlink()

    def _keep_delivering(self) -> None:
        while True:
            self._news.wait()
            last_try = self._closing.is_set()
            self._news.clear()
            self._note(self._deliver())
            if last_try:
                return
            if self.problem:
                self._closing.wait(RETRY_S)
            if self.problem or self._closing.is_set():
                self._news.set()

    def _deliver(self) -> str | None:
        """Deliver everything, or return why not."""
        try:
            self._deliver_beat()
            self._deliver_records()
        except Exception as error:  # This thread must outlive any fault of a driver.
            return str(error) if isinstance(error, LogError) else repr(error)
        return None

    def _deliver_records(self) -> None:
        with self._guard:
            names = list(self._waiting)
        refusals: list[Exception] = []
        for name in names:
            try:
                self._deliver_record(name)
            except Exception as error:
                # Try a few more, so that a record that is always refused blocks no other.
                refusals.append(error)
                if len(refusals) == MAX_REFUSALS:
                    break
        if refusals:
            raise refusals[0]

    def _deliver_record(self, name: str) -> None:
        with self._guard:
            record = self._load(name) if name in self._waiting else None
            saves = self._saves.get(name)
        with self._database_turn:
            if isinstance(record, Run):
                self._database.save(record)
            elif isinstance(record, Snapshot):
                self._database.save_snapshot(record)
        with self._guard:
            if self._saves.get(name) == saves:
                self._forget(name)

    def _deliver_beat(self) -> None:
        if (beat := self._beat) is None:
            return
        with self._database_turn:
            self._database.save_beat(beat)
        with self._beat_guard:
            if self._beat is beat:
                self._beat = None

    def _note(self, problem: str | None) -> None:
        if problem and not self.problem:
            log.warning("The run log is unavailable; records wait in the spool", cause=problem)
        elif self.problem and not problem:
            log.info("The run log has caught up")
        self.problem = problem


@cache
def _decoder(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _write(path: Path, record: Record) -> None:
    """Write whole or not at all, and so that it survives a power cut."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name("draft")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(asdict(record), default=str))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
