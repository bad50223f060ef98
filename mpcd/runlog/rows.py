"""Records as rows of the tables."""

import math
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from mpcd.records.operation.actions import OperatorAction
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.figures import figures_of
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.run import ADOPTED, Alarm, Run
from mpcd.runlog.codec import encode, plain
from mpcd.runlog.tables import episodes

_DAEMONS_PART_OF_AN_EPISODE = ("cleared", "place", "value", "message")


def row_of(run: Run) -> dict[str, Any]:
    return {
        "id": run.id,
        "site": run.site,
        "started": run.started,
        "mode": run.mode,
        "trigger": run.trigger,
        "outcome": run.outcome,
        "summary": _storable(run.summary),
        "fingerprint": run.fingerprint,
        "objective": plain(run.plan.objective) if run.plan else None,
        "record": encode(run),
        "alarms": codes_of(run.alarms),
        "figures": figures_cell(run),
    }


def codes_of(alarms: tuple[Alarm, ...]) -> str:
    return " ".join(dict.fromkeys(alarm.code for alarm in alarms))


def figures_cell(run: Run) -> bytes | None:
    verdict = run.plan.verdict if run.plan and run.outcome in ADOPTED else None
    return encode(figures_of(verdict)) if verdict else None


def columns_of(record: Episode | TimedOverride | OperatorAction) -> dict[str, Any]:
    return {name: _storable(value) for name, value in asdict(record).items()}


def store_episode(connection: sa.Connection, episode: Episode) -> None:
    upsert(connection, episodes, columns_of(episode), changing=_DAEMONS_PART_OF_AN_EPISODE)


def upsert(
    connection: sa.Connection,
    table: sa.Table,
    row: dict[str, Any],
    *,
    key: str | None = None,
    changing: tuple[str, ...] = (),
) -> None:
    """Insert the row, or change the one with its key: in the columns named, or else in all."""
    insert = insert_into(connection, table).values(row)
    changes = {name: insert.excluded[name] for name in changing or row}
    keys = [table.c[key]] if key else list(table.primary_key)
    connection.execute(insert.on_conflict_do_update(index_elements=keys, set_=changes))


def insert_into(connection: sa.Connection, table: sa.Table) -> Any:
    """Begin an INSERT that can say what to do on a conflict."""
    return (postgresql if connection.dialect.name == "postgresql" else sqlite).insert(table)


def _storable(value: Any) -> Any:
    """Text may quote a server's error, with characters that no text column takes."""
    if isinstance(value, str):
        return value.replace("\x00", "").encode(errors="replace").decode()
    return None if isinstance(value, float) and not math.isfinite(value) else value
