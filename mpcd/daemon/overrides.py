"""Operators' overrides in a running daemon: when to plan for them, and whether they are met."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from datetime import datetime, timedelta
from pathlib import Path

import structlog
from pydantic import TypeAdapter

from mpcd.control import summaries
from mpcd.model.site_model import SiteModel
from mpcd.records import alarms
from mpcd.records.conditions import Conditions
from mpcd.records.limits import MIN_PRESSURE
from mpcd.records.operation.overrides import TimedOverride, title_of
from mpcd.records.run import ADOPTED, Run
from mpcd.records.schedule import Schedule, Series
from mpcd.runlog.spool import write_durably

log = structlog.get_logger()

_NO_CEILING_M = 1e4
_HELD_WITHIN_M = 0.05
_NO_USABLE_PLAN = (alarms.PLAN_REFUSED, alarms.SOLVE_FAILED)


class OverrideKeeper:
    """Those that are not over. A copy on disk keeps them through a restart without the database."""

    def __init__(self, copy: Path) -> None:
        self._copy = copy
        self._known = {one.id: one for one in _read_copy(copy)}
        self._copied = dict(self._known)
        self._phases: dict[str, bool] | None = None
        self._applied: list[TimedOverride] = []
        self._may_rise: set[str] = set()

    def take(self, logged: Iterable[TimedOverride], now: datetime) -> list[TimedOverride]:
        """Take what the log has. Return those that it has lost, as by a restore from a backup."""
        found = {one.id: one for one in logged}
        lost = [one for one in self._pending(now) if one.id not in found]
        # Of an override that is known, only a cancellation is news.
        merged = {
            key: one if one.cancelled else self._known.get(key, one) for key, one in found.items()
        }
        self._known = {one.id: one for one in (*merged.values(), *lost) if not one.is_over(now)}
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

    def note_a_cycle(self, now: datetime) -> None:
        self._phases, self._applied = self._phases_at(now), []

    def held_valves(self, now: datetime) -> set[str | None]:
        holds = (one for one in self._known.values() if one.kind == "hold")
        return {one.element for one in holds if one.in_force(now)}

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
            steps = _steps_of(one, conditions.start, horizon.step_s, horizon.steps)
            if any(steps):
                self._applied.append(one)
                if _fits(model, one):
                    conditions = _amended(conditions, one, steps, one.id in self._may_rise)
        return conditions

    def judge(self, model: SiteModel, run: Run) -> list[TimedOverride]:
        """See how the run met those that it was given. Return those of which there is news."""
        refusal = next((a.message for a in run.alarms if a.code in _NO_USABLE_PLAN), None)
        news = []
        for applied in self._applied:
            if run.outcome in ADOPTED:
                problem = _problem(model, applied, run)
            elif refusal:
                problem = summaries.clause(refusal)
                if applied.kind == "hold" and applied.id not in self._may_rise:
                    # It may be held too low for its customers, who come first. Plan again.
                    self._may_rise.add(applied.id)
                    self._phases = {}
            else:
                continue
            if old := self._known.get(applied.id):
                new = replace(old, planned=old.planned or run.started, unmet=problem is not None)
                self._known[old.id] = new = replace(new, problem=problem or old.problem)
                news += [new] if new != old else []
        return news

    def _pending(self, now: datetime) -> list[TimedOverride]:
        return [one for one in self._known.values() if not one.is_over(now)]

    def _phases_at(self, now: datetime) -> dict[str, bool]:
        return {one.id: one.in_force(now) for one in self._pending(now)}


def _read_copy(path: Path) -> list[TimedOverride]:
    try:
        return TypeAdapter(list[TimedOverride]).validate_python(json.loads(path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, ValueError):
        log.warning("The copy of the overrides cannot be read", file=str(path))
        return []


def _steps_of(override: TimedOverride, start: datetime, step_s: int, steps: int) -> list[bool]:
    """A setpoint lasts for a whole step, so an override takes each step that it touches."""
    step = timedelta(seconds=step_s)
    return [override.overlaps(start + k * step, start + (k + 1) * step) for k in range(steps)]


def _fits(model: SiteModel, override: TimedOverride) -> bool:
    """A reload may have taken its element away, or a later release may have set it."""
    elements: dict[str, Iterable[str | None]] = {
        "raise": model.zones,
        "hold": [valve.link for valve in model.site.pcv],
        "stop-flushing": [None],
        "shut": model.links,
    }
    return override.element in elements.get(override.kind, ())


def _amended(
    conditions: Conditions, override: TimedOverride, steps: Sequence[bool], may_rise: bool
) -> Conditions:
    element, pressure_m = override.element or "", override.pressure_m or 0.0

    def raised(bounds: dict[str, Series]) -> dict[str, Series]:
        old = (*bounds.get(element, ()), *[0.0] * len(steps))
        new = tuple(max(m, pressure_m) if on else m for m, on in zip(old, steps, strict=False))
        return bounds | {element: new}

    def lowered(bounds: dict[str, Series]) -> dict[str, Series]:
        old = (*bounds.get(element, ()), *[_NO_CEILING_M] * len(steps))
        new = tuple(min(m, pressure_m) if on else m for m, on in zip(old, steps, strict=False))
        return bounds | {element: new}

    def added(flags: Sequence[bool]) -> tuple[bool, ...]:
        return tuple(on or any(flags[step : step + 1]) for step, on in enumerate(steps))

    if override.kind == "raise":
        return replace(conditions, zone_min_pressure_m=raised(conditions.zone_min_pressure_m))
    if override.kind == "hold":
        ceilings = conditions.setpoint_ceiling_m
        return replace(
            conditions,
            setpoint_floor_m=raised(conditions.setpoint_floor_m),
            setpoint_ceiling_m=ceilings if may_rise else lowered(ceilings),
        )
    if override.kind == "shut":
        shut = added(conditions.links_shut.get(element, ()))
        return replace(conditions, links_shut=conditions.links_shut | {element: shut})
    return replace(conditions, no_flushing_steps=added(conditions.no_flushing_steps))


def _problem(model: SiteModel, override: TimedOverride, run: Run) -> str | None:
    if not _fits(model, override):
        return f"the site no longer has '{override.element}'"
    if run.plan is None or (schedule := run.in_force) is None:
        return None
    covered = _steps_of(override, schedule.start, schedule.step_s, schedule.steps)
    steps = [step for step, on in enumerate(covered) if on]
    if override.kind == "hold":
        return _setpoint_missed(model, override, schedule, steps)
    if override.kind == "raise":
        zone = {model.junctions[number] for number in model.zones[override.element or ""]}
        for violation in run.plan.violations:
            meant = violation.element in zone and schedule.step_at(violation.time) in steps
            if meant and violation.limit == MIN_PRESSURE.key:
                return summaries.breach(model.site, violation)
    return None


def _setpoint_missed(
    model: SiteModel, override: TimedOverride, schedule: Schedule, steps: Sequence[int]
) -> str | None:
    valve = next(valve for valve in model.site.pcv if valve.link == override.element)
    for step in steps:
        setpoint_m = schedule.pressure_m[valve.link][step]
        if abs(setpoint_m - (override.pressure_m or 0)) > max(valve.resolution_m, _HELD_WITHIN_M):
            when = summaries.when(model.site, schedule.time_of(step))
            return f"the limits keep its setpoint at {setpoint_m:.1f} m on {when}"
    return None
