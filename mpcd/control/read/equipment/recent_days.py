"""A log of one pump's or valve's states, and what it says of a time of day."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo

from mpcd.model.equipment.switching import SWITCH_TOLERANCE_S
from mpcd.records.equipment import EquipmentLog, EquipmentState

EARLY_OR_LATE = timedelta(seconds=SWITCH_TOLERANCE_S)

_KEPT_DAYS = 7  # so that a weekend's habits are still known at the next one
_DAYS_PLANNED_FROM = 3  # the fewest in which one odd day is outvoted
_MOST_CHANGES = 1000  # a week of quarter-hours; a tag that flickers shortens the log
_DRIFT_NOTED_EVERY = timedelta(minutes=15)
_SAME_SETTING = 0.03  # of the setting: about a metre at a PRV
# A valve's flow moves with demand and with mpcd's own setpoints, though nobody touches it.
_SAME_FLOW = 0.5


@dataclass(frozen=True)
class RecentDays:
    zone: tzinfo
    negligible_l_s: float
    """A change in a valve's flow that is too small to matter to this network."""

    def resembles(self, one: EquipmentState, other: EquipmentState) -> bool:
        if one.flow_l_s is not None and other.flow_l_s is not None:
            size = max(abs(one.flow_l_s), abs(other.flow_l_s))
            return abs(one.flow_l_s - other.flow_l_s) <= max(_SAME_FLOW * size, self.negligible_l_s)
        if one.is_open and other.is_open and one.setting is not None and other.setting is not None:
            return abs(one.setting - other.setting) <= _SAME_SETTING * max(
                one.setting, other.setting
            )
        return one.is_open == other.is_open

    def with_state(self, log: EquipmentLog, state: EquipmentState, since: datetime) -> EquipmentLog:
        """Add the present state, and forget what is over a week old."""
        began, latest = log.changes[-1]
        if state == latest:
            return log
        if since - began < _DRIFT_NOTED_EVERY and self.resembles(state, latest):
            return replace(log, changes=(*log.changes[:-1], (began, state)))
        first = _place(log, since - timedelta(days=_KEPT_DAYS) - EARLY_OR_LATE)
        return replace(
            log, changes=(*log.changes[first:], (max(since, began), state))[-_MOST_CHANGES:]
        )

    def is_usual(
        self, log: EquipmentLog, state: EquipmentState, time: datetime, modelled: EquipmentState
    ) -> bool:
        """Tell whether recent days had this state at about this time. `log` does not have it yet.

        The days of a surprise do not count, until they are all that the log has. Until it has two
        days, the state at the first look may have been the odd one, so the model's is usual too.
        """
        since = log.surprise_since or time
        days = [then for then in self._earlier_days(log, time) if then < since]
        alike = sum(
            any(self.resembles(state, other) for _, other in _changes_near(log, then))
            for then in days
        )
        if len(days) > 1:
            return alike >= min(len(days) - 1, 2)
        has_forgotten = time - since > timedelta(days=_KEPT_DAYS - 1)
        before = log.expected or log.latest
        # The model gives no flow, so a meter can only show that a valve has opened or shut.
        is_comparable = state.flow_l_s is None or state.is_open != before.is_open
        is_modelled = is_comparable and self.resembles(state, modelled)
        return bool(alike) or has_forgotten or is_modelled or self.resembles(state, before)

    def usual_state(self, log: EquipmentLog, time: datetime) -> EquipmentState | None:
        """Return the median of the last days' states at this time of day; None on the first day."""
        days = [then for then in self._earlier_days(log, time) if then <= log.read_at]
        states = [state_at(log, then) for then in days[:_DAYS_PLANNED_FROM]]
        states.sort(key=lambda one: (one.flow_l_s or 0.0, one.is_open, one.setting or 0.0))
        return states[len(states) // 2] if states else None

    def _earlier_days(self, log: EquipmentLog, time: datetime) -> list[datetime]:
        """Return the same local time on each day that the log covers, the latest first."""
        local = time.astimezone(self.zone)
        days = (local - timedelta(days=back) for back in range(1, _KEPT_DAYS + 1))
        return [then for then in days if then >= log.changes[0][0]]


def state_at(log: EquipmentLog, time: datetime) -> EquipmentState:
    return log.changes[_place(log, time)][1]


def _changes_near(log: EquipmentLog, time: datetime) -> tuple[tuple[datetime, EquipmentState], ...]:
    return log.changes[_place(log, time - EARLY_OR_LATE) : _place(log, time + EARLY_OR_LATE) + 1]


def _place(log: EquipmentLog, time: datetime) -> int:
    return max(bisect_right(log.changes, time, key=lambda change: change[0]) - 1, 0)
