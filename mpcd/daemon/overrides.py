"""Operators' overrides in a running daemon: when to plan for them, and whether they are met."""

import json
from collections.abc import Iterable
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path

import structlog
from pydantic import TypeAdapter

from mpcd.control import summaries
from mpcd.control.read.overrides import steps_of, unmet_because, with_override
from mpcd.model.site_model import SiteModel
from mpcd.records import alarms
from mpcd.records.conditions import Conditions
from mpcd.records.operation.overrides import TimedOverride, title_of
from mpcd.records.run import ADOPTED, Run
from mpcd.records.schedule import Schedule
from mpcd.runlog.spool import write_durably

log = structlog.get_logger()

_NO_USABLE_PLAN = (alarms.PLAN_REFUSED, alarms.SOLVE_FAILED)
_ONLY_INFORM = ("out-of-service", "not-a-burst", "repaired")  # so they are met with no plan


class OverrideKeeper:
    """Those that are not over. A copy on disk keeps them through a restart without the database."""

    def __init__(self, copy: Path) -> None:
        self._copy = copy
        self._known = {one.id: one for one in _read_copy(copy)}
        self._copied = dict(self._known)
        self._phases: dict[str, bool] | None = None
        self._applied: list[TimedOverride] = []
        self._may_rise: set[str] = set()
        self._planned: dict[str, Run] = {}
        """By id, those that the latest plan to be taken up was made for."""

    def take(self, logged: Iterable[TimedOverride], now: datetime) -> list[TimedOverride]:
        """Take what the log has. Return those that it has lost, as by a restore from a backup."""
        found = {one.id: one for one in logged}
        lost = [one for one in self._pending(now) if one.id not in found]
        # Of an override that is known, only a cancellation is news.
        merged = {
            key: one if one.cancelled else self._known.get(key, one) for key, one in found.items()
        }
        self._known = {one.id: one for one in (*merged.values(), *lost) if not one.is_over(now)}
        self._may_rise &= self._known.keys()
        return lost

    def save_copy(self) -> None:
        """Blocks."""
        if (known := dict(self._known)) == self._copied:
            return
        self._copied = known
        try:
            if known:
                write_durably(self._copy, [asdict(one) for one in known.values()])
            else:
                self._copy.unlink(missing_ok=True)
        except OSError as error:
            log.warning("Cannot keep a copy of the overrides", error=error.strerror)

    def need_a_cycle(self, now: datetime) -> bool:
        """Tell whether any was set, has begun or has ended since a cycle last took them."""
        return self._phases is not None and self._phases != self._phases_at(now)

    def has_any(self, now: datetime) -> bool:
        return bool(self._pending(now))

    def note_a_cycle(self, now: datetime) -> None:
        self._phases, self._applied = self._phases_at(now), []

    def held_valves(self, now: datetime) -> set[str | None]:
        holds = (one for one in self._known.values() if one.kind == "hold")
        return {one.element for one in holds if one.in_force(now)}

    def out_of_service(self, now: datetime) -> set[str]:
        answers = (one for one in self._known.values() if one.kind == "out-of-service")
        return {one.element or "" for one in answers if one.in_force(now)}

    def alarm(self, now: datetime) -> str | None:
        clauses = [
            f'the override "{title_of(one)}" cannot be met: {one.problem}'
            for one in self._pending(now)
            if one.unmet
        ]
        return summaries.sentence(summaries.first_of(clauses)) if clauses else None

    def amend(self, model: SiteModel, conditions: Conditions, now: datetime) -> Conditions:
        self.note_a_cycle(now)
        horizon = model.site.horizon
        for one in self._pending(now):
            if any(steps_of(one, conditions.start, horizon.step_s, horizon.steps)):
                self._applied.append(one)
                conditions = with_override(model, conditions, one, now, one.id in self._may_rise)
        return conditions

    def judge(self, model: SiteModel, run: Run) -> list[TimedOverride]:
        """See how what is in force after a run meets each. Return those of which there is news."""
        refusal = next((a.message for a in run.alarms if a.code in _NO_USABLE_PLAN), None)
        if run.outcome in ADOPTED:
            self._planned = {one.id: run for one in self._applied}
        # A cycle may fail before it has taken any.
        due = (one for one in self._pending(run.started) if one.in_force(run.started))
        news = []
        for applied in {one.id: one for one in (*due, *self._applied)}.values():
            if run.outcome in ADOPTED and applied.id not in self._planned:
                continue  # It was set during the cycle, and the next one is on its way.
            if run.in_force and (planned := self._planned.get(applied.id)):
                problem = _unmet_by(model, applied, planned, run.in_force)
            elif applied.kind in _ONLY_INFORM:
                continue
            elif refusal or applied.in_force(run.started):
                problem = summaries.clause(refusal or run.summary)
            else:
                continue
            if refusal and applied.kind == "hold" and applied.id not in self._may_rise:
                # It may be held too low for its customers, who come first. Plan again.
                self._may_rise.add(applied.id)
                self._phases = {}
            if old := self._known.get(applied.id):
                new = replace(old, planned=old.planned or run.started, unmet=problem is not None)
                self._known[old.id] = new = replace(new, problem=problem or old.problem)
                news += [new] if new != old else []
        return news

    def _pending(self, now: datetime) -> list[TimedOverride]:
        return [one for one in self._known.values() if not one.is_over(now)]

    def _phases_at(self, now: datetime) -> dict[str, bool]:
        return {one.id: one.in_force(now) for one in self._pending(now)}


def _unmet_by(
    model: SiteModel, override: TimedOverride, planned: Run, in_force: Schedule
) -> str | None:
    raised = planned.conditions.zone_min_pressure_m if planned.conditions else {}
    if override.kind == "raise" and override.element in model.zones and not raised:
        return "no plan for it passes the check, so the site's own minimum is kept"
    return unmet_because(model, override, planned.plan, in_force)


def _read_copy(path: Path) -> list[TimedOverride]:
    try:
        return TypeAdapter(list[TimedOverride]).validate_python(json.loads(path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, ValueError):
        log.warning("The copy of the overrides cannot be read", file=str(path))
        return []
