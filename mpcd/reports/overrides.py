"""Overrides as an operator reads them."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from mpcd.records.operation.overrides import TimedOverride, title_of
from mpcd.reports.units import Units
from mpcd.runlog.operations import overrides_of
from mpcd.runlog.reader import Filter, LogReader

OverrideState = Literal["waiting", "scheduled", "in_force", "unmet", "ended", "cancelled"]
STATE_WORDS: dict[OverrideState, str] = {
    "waiting": "not yet in a plan",
    "scheduled": "scheduled",
    "in_force": "in force",
    "unmet": "cannot be met",
    "ended": "ended",
    "cancelled": "ended early",
}
COLUMNS = (
    *("id", "site", "kind", "element", "pressure_m", "start", "end", "name", "reason", "state"),
    *("created", "cancelled", "cancelled_by", "planned", "problem", "flow_l_s"),
)


@dataclass(frozen=True)
class ListedOverride(TimedOverride):
    title: str = ""
    state: OverrideState = "waiting"

    @property
    def over(self) -> bool:
        return self.state in ("ended", "cancelled")

    @property
    def state_text(self) -> str:
        return STATE_WORDS[self.state]

    def problem_text(self, units: Units) -> str:
        opening = "Not met" if self.state == "unmet" else "Not always met"
        return f"{opening}: {units.sentence(self.problem)}." if self.problem else ""


def listed_overrides(reader: LogReader, wanted: Filter, now: datetime) -> list[ListedOverride]:
    return [as_listed(override, now) for override in overrides_of(reader, wanted)]


def as_listed(override: TimedOverride, now: datetime) -> ListedOverride:
    return ListedOverride(**vars(override), title=title_of(override), state=_state(override, now))


def _state(override: TimedOverride, now: datetime) -> OverrideState:
    if override.is_over(now):
        return "cancelled" if override.cancelled else "ended"
    if override.unmet:
        return "unmet"
    if now < override.start:
        return "scheduled"
    return "in_force" if override.planned else "waiting"
