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

from mpcd.control.ports import LogError, PartlyRead
from mpcd.control.saved_state import has_whole_state
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.operation.readings import Interval
from mpcd.records.run import DaemonStatus, Run, Snapshot
from mpcd.runlog.ports import Entered, OperationsLog

log = structlog.get_logger()

RETRY_S = 2
MAX_REFUSALS = 3
MAX_IN_MEMORY = 200
"""How many records of each kind are kept when the spool's own disk is full too."""
_LAST_DELIVERED = "resume.json"
"""The latest delivered run, for a daemon that starts while the database is down."""

Record = Run | Snapshot | Entered
_KINDS: dict[str, type] = {
    "snapshot": Snapshot,
    "run": Run,
    "alarm": Episode,
    "override": TimedOverride,
    "readings": Interval,
}
"""By the first word of a file's name."""


class Spool:
    """An `OperationsLog` in front of another, to which a thread delivers. Saving never raises."""

    def __init__(self, database: OperationsLog, folder: Path) -> None:
        self.problem: str | None = None
        """Why the database last refused a record, until it has taken them all."""
        self._database = database
        self.folder = folder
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

    def enter(self, record: Entered) -> None:
        word = next(word for word, kind in _KINDS.items() if isinstance(record, kind))
        key = f"{record.start.timestamp():.3f}" if isinstance(record, Interval) else record.id
        self._keep(f"{word}-{key}.json", record)

    def index_older_runs(self) -> bool:
        with self._database_turn:
            return self._database.index_older_runs()

    def unfinished_episodes(self, now: datetime) -> list[Episode]:
        """Merge waiting episodes with the database's."""
        with self._guard:
            names = [name for name in self._waiting if name.startswith("alarm-")]
            waiting = [found for found in map(self._load, names) if isinstance(found, Episode)]
        with self._database_turn:
            stored = self._database.unfinished_episodes(now)
        return list({episode.id: episode for episode in (*stored, *waiting)}.values())

    def recent(self, count: int) -> list[Run]:
        """Merge waiting runs with the database's."""
        with self._guard:
            names = self._run_names()[::-1][:count]
            waiting = [run for run in map(self._load, names) if isinstance(run, Run)]
        try:
            with self._database_turn:
                stored = self._database.recent(count)
        except LogError as error:
            with self._guard:
                is_kept = (self.folder / _LAST_DELIVERED).exists()
                last = self._load(_LAST_DELIVERED) if is_kept else None
            if isinstance(last, Run) and all(run.id != last.id for run in waiting):
                waiting.append(last)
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
        patterns = (f"{word}-{'[0-9]' * 9 + '-' if word == 'run' else ''}*.json" for word in _KINDS)
        return [path.name for pattern in patterns for path in sorted(self.folder.glob(pattern))]

    def _run_names(self) -> list[str]:
        return sorted(name for name in self._waiting if name.startswith("run-"))

    def _keep(self, name: str, record: Record) -> None:
        with self._guard:
            self._saves[name] = self._saves.get(name, 0) + 1
            try:
                write_durably(self.folder / name, asdict(record))
                self._waiting[name] = None
            except OSError as error:
                log.warning("Cannot spool a record", folder=str(self.folder), error=error.strerror)
                self._waiting[name] = record
                in_memory = [
                    key for key, held in self._waiting.items() if type(held) is type(record)
                ]
                for oldest in in_memory[:-MAX_IN_MEMORY]:
                    log.error("Lost a record: the database and the spool are full", record=oldest)
                    self._forget(oldest)
        self._news.set()

    def _load(self, name: str) -> Record | None:
        if held := self._waiting.get(name):
            return held
        path = self.folder / name
        try:
            kind = Run if name == _LAST_DELIVERED else _KINDS[name.partition("-")[0]]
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
            (self.folder / name).unlink()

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
            elif record is not None:
                self._database.enter(record)
        with self._guard:
            if self._saves.get(name) == saves:
                if isinstance(record, Run) and has_whole_state(record):
                    with suppress(OSError):
                        (self.folder / name).replace(self.folder / _LAST_DELIVERED)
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


def write_durably(path: Path, value: object) -> None:
    """Write whole or not at all, and so that it survives a power cut."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(value, default=str))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
