"""Find in the run log what earlier daemons knew: the estimator's state and the guard's."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from mpcd.control.ports import LogError, PartlyRead, RunLog
from mpcd.records.run import Run

_FIRST_PAGE = 24
_MOST_RUNS = 3000  # ten days of retries


@dataclass(frozen=True)
class SavedRuns:
    runs: list[Run]
    """Newest first, back to one that has the whole state, if there is one."""
    problem: str | None
    """Why there may be others."""


def read_saved(run_log: RunLog, known: Collection[str]) -> SavedRuns:
    """Blocks. Leave out the runs with the `known` ids."""
    count = _FIRST_PAGE
    while True:
        try:
            runs, problem = run_log.recent(count), None
        except LogError as error:
            runs, problem = error.runs if isinstance(error, PartlyRead) else [], str(error)
        earlier = [run for run in runs if run.id not in known]
        if len(runs) < count or count >= _MOST_RUNS or any(map(has_whole_state, earlier)):
            return SavedRuns(earlier, problem)
        count *= 5


def has_whole_state(run: Run) -> bool:
    """Tell whether a run got as far as the estimator's state, in a daemon that had loaded it."""
    if run.learned is None or run.conditions is None:
        return False
    return bool(run.conditions.past) if run.resumed is None else run.resumed


def to_resume_from(runs: Sequence[Run]) -> tuple[Run | None, list[Run]]:
    """Return the run with the estimator's state, and the runs with the guard's.

    They go by time, since a spool that was left on another host delivers its runs late. A daemon
    that had not loaded the state adds to the guard's, and replaces nothing.
    """
    by_time = sorted(runs, key=lambda run: run.started, reverse=True)
    partial = (run for run in by_time if run.learned and run.conditions)
    learned = next(filter(has_whole_state, by_time), next(partial, None))
    guarded = [run for run in by_time if run.guard_memory or run.learned]
    whole = next((run for run in guarded if run.resumed or has_whole_state(run)), None)
    return learned, [run for run in guarded if run is whole or run is guarded[0]]


@dataclass
class Resumption:
    """How much of the saved state one daemon has loaded. It outlasts reloads."""

    is_complete: bool = False
    """Whether the whole log has been read."""
    loaded_from: datetime | None = None
    """When the run began whose whole state it goes on from."""
    own_runs: set[str] = field(default_factory=set)
    """Those that it logged before it was complete."""

    @property
    def is_loaded(self) -> bool:
        return self.is_complete or self.loaded_from is not None

    def take(self, saved: SavedRuns) -> tuple[Run | None, list[Run]]:
        """Return what `to_resume_from` does, unless the daemon has that state or a later one."""
        learned, guarded = to_resume_from(saved.runs)
        is_first, self.is_complete = not self.own_runs, saved.problem is None
        if self.is_complete:
            self.own_runs.clear()
        saved_at = learned.started if learned and has_whole_state(learned) else None
        if saved_at and (self.loaded_from is None or saved_at > self.loaded_from):
            self.loaded_from = saved_at
            return learned, guarded
        return (learned, guarded) if is_first else (None, [])
