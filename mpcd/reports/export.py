"""Runs as CSV tables and as JSON, a piece at a time, so that a year needs little memory."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from mpcd.files import spreadsheet_text
from mpcd.records.actuators import (
    KINDS,
    PCV,
    scheduled,
)
from mpcd.records.run import Run
from mpcd.reports.explain import schedule_of
from mpcd.runlog.codec import plain
from mpcd.runlog.reader import Entry, LogReader

Rows = Iterator[Sequence[Any]]

_BATCH = 50
_FIGURES = (
    *("objective", "mean_azp_m", "mean_scc_percent", "pressure_margin_m"),
    *("widest_range_m", "fastest_m_s", "flushed_m3"),
)


def _runs(run: Run) -> Rows:
    performance = run.plan.verdict.performance if run.plan and run.plan.verdict else None
    yield (
        *(run.mode, run.trigger, run.summary, run.handover and run.handover.acknowledged),
        *(getattr(performance, figure, None) for figure in _FIGURES),
        *(" ".join(alarm.code for alarm in run.alarms), run.version, run.fingerprint),
    )


def _schedules(run: Run) -> Rows:
    if run.plan is None or (schedule := schedule_of(run)) is None:
        return
    for step in range(schedule.steps):
        time = schedule.time_of(step)
        for kind, name, values in scheduled(schedule):
            holds = run.plan.holds.get(name, ()) if kind is PCV else ()
            hold = (holds[step].limit, holds[step].element) if step < len(holds) else (None, None)
            columns = (values[step] if other is kind else None for other in KINDS)
            yield (time, kind.name, name, *columns, *hold)


def _inputs(run: Run) -> Rows:
    for read in run.inputs:
        for step, value in enumerate(read.value or [None]):
            yield (read.tag, step, value, read.quality, read.time, read.used, read.problem)


def _writes(run: Run) -> Rows:
    for write in run.handover.writes if run.handover else ():
        for step, value in enumerate(write.value):
            yield (write.tag, step, value, write.status)


def _violations(run: Run) -> Rows:
    for violation in run.plan.violations if run.plan else ():
        yield (violation.limit, violation.element, violation.time, violation.amount)


TABLES: dict[str, tuple[Callable[[Run], Rows], str]] = {
    "runs": (
        _runs,
        f"mode trigger summary acknowledged {' '.join(_FIGURES)} alarms version fingerprint",
    ),
    "schedules": (
        _schedules,
        f"time kind valve {' '.join(kind.schedule_field for kind in KINDS)} held_by held_at",
    ),
    "inputs": (_inputs, "tag step value quality time used problem"),
    "writes": (_writes, "tag step value status"),
    "violations": (_violations, "limit element time amount"),
}


def records(reader: LogReader, entries: Sequence[Entry]) -> Iterator[Run]:
    for first in range(0, len(entries), _BATCH):
        yield from reader.runs(entries[first : first + _BATCH])


def table_columns(table: str) -> tuple[str, ...]:
    return ("run", "site", "started", "outcome", *TABLES[table][1].split())


def table_rows(run: Run, table: str) -> Rows:
    return ((run.id, run.site, run.started, run.outcome, *row) for row in TABLES[table][0](run))


def as_csv(runs: Iterable[Run], table: str) -> Iterator[str]:
    yield _lines([table_columns(table)])
    for run in runs:
        yield _lines(table_rows(run, table))


def listed_as_csv(items: Iterable[object], columns: Sequence[str]) -> str:
    return _lines([columns, *([getattr(item, name) for name in columns] for item in items)])


def as_json(runs: Iterable[Run]) -> Iterator[str]:
    yield '{"runs": ['
    for number, run in enumerate(runs):
        yield f"{',' if number else ''}\n{json.dumps(plain(run))}"
    yield "\n]}\n"


def _lines(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
    if isinstance(value, str):
        return spreadsheet_text(value.encode(errors="replace").decode())
    return value
