"""Read equipment's states, notice surprises, and tell plans what to expect."""

import math
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.control.read.equipment.recent_days import EARLY_OR_LATE, RecentDays, state_at
from mpcd.control.read.plausible_ranges import MEASUREMENT_AGE
from mpcd.model.equipment.controls import Span
from mpcd.model.equipment.links import TRICKLE_L_S, EquipmentLink
from mpcd.model.shut_links import only_supplies
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import model_seconds, step_index, step_times
from mpcd.records import alarms, tags
from mpcd.records.conditions import Conditions
from mpcd.records.equipment import PUMP, EquipmentLog, EquipmentState
from mpcd.records.plan import Plan
from mpcd.records.run import Alarm

Values = Mapping[str, tuple[datetime, float]]
"""By tag, each good value with its timestamp."""

# Plans expect a surprise to go on for as long again as it has lasted, and for at least this.
_SURPRISE_GOES_ON = timedelta(hours=3)
_LEVEL_ERROR = 0.05  # of a tank's depth: how far the real switching levels may be from the model's
_NEGLIGIBLE_SHARE = 0.03  # of the mean demand: about the error of a good forecast
_TAG_LAG = timedelta(minutes=5)  # how long before its tag a switch may show at a logger
_KEPT_LEVELS = 150  # at one a minute, longer than any reading is accepted for


class EquipmentWatch:
    """Give it each look at the plant, in order. Its `logs` are all that a restart must keep."""

    def __init__(self, model: SiteModel) -> None:
        self.logs: dict[str, EquipmentLog] = {}
        self._model = model
        mean_factors = np.array([factors.mean() for factors in model.patterns.factors])
        demand_l_s = float(model.demands.base.clip(0) @ mean_factors[model.demands.pattern])
        self._recent = RecentDays(
            model.site.horizon.tz, _NEGLIGIBLE_SHARE * demand_l_s + TRICKLE_L_S
        )
        self._levels: deque[tuple[datetime, dict[str, float]]] = deque(maxlen=_KEPT_LEVELS)
        self._only_supplies = {
            one.link
            for one in model.equipment
            if only_supplies(model, {one.link: EquipmentState(is_open=False)})
        }

    def restore(self, logs: Mapping[str, EquipmentLog]) -> None:
        """Go on from before a restart or a reload. The logs may come long after the first look."""
        for link in logs.keys() & {one.link for one in self._model.equipment}:
            saved = logs[link]
            own = self.logs.get(link, saved)
            since = [change for change in own.changes if change[0] > saved.read_at]
            is_still_so = saved.surprise_since and self._recent.resembles(own.latest, saved.latest)
            is_watched = own.changes[0][0] < own.read_at
            if is_watched and own.read_at > saved.read_at:
                verdict = saved if is_still_so else own
                saved = replace(verdict, changes=(*saved.changes, *since), read_at=own.read_at)
            self.logs[link] = saved

    def note(self, values: Values, now: datetime, announced: Collection[str] = ()) -> None:
        """Take one look. It is no surprise if the `announced` links are shut."""
        names = {tank.node: tags.tank_level(tank.node) for tank in self._model.site.tank}
        while self._levels and self._levels[-1][0] > now:  # the clock has stepped back
            self._levels.pop()
        self._levels.append((now, {k: values[tag][1] for k, tag in names.items() if tag in values}))
        for one in self._model.equipment:
            if read := self._read(one, values, now):
                self.logs[one.link] = self._followed(one, *read, one.link in announced)

    def states_at(self, time: datetime) -> dict[str, EquipmentState]:
        return {link: state_at(log, time) for link, log in self._current(time).items()}

    def levels_at(self, time: datetime) -> dict[str, float]:
        return min(self._levels, key=lambda look: abs(look[0] - time), default=(time, {}))[1]

    def may_have_switched(self, time: datetime) -> bool:
        """Tell whether a tag changed so soon after this time that the switch may be before it."""
        return any(
            not self._recent.resembles(state_at(log, time), state_at(log, time + _TAG_LAG))
            for link, log in self.logs.items()
            if all(meter.link != link for meter in self._model.site.meter)
        )

    def expected_at(
        self, planned: Conditions, values: Values, time: datetime
    ) -> dict[str, EquipmentState]:
        """Return the states that tags give, and otherwise those that the conditions lead to."""
        step, found = step_index(self._model.site, planned.start, time), {}
        seconds = model_seconds(self._model, time)
        names = {tank: tags.tank_level(tank) for tank in self._model.tanks}
        levels = {k: (values[tag][1],) * 2 for k, tag in names.items() if tag in values}
        for one in self._model.equipment:
            if read := self._read(one, values, time):
                found[one.link] = read[0]
            elif held := planned.equipment_held.get(one.link, ())[step:]:
                found[one.link] = held[0]
            elif (state := planned.equipment.get(one.link)) and one.controls:
                possible = one.controls.possible(state.is_open, (seconds, seconds), levels)
                stays = state.is_open in possible
                found[one.link] = state if stays else EquipmentState(not state.is_open)
        return found

    def inform(self, conditions: Conditions, now: datetime) -> Conditions:
        """Start the horizon from the present states, and hold what the model would not do."""
        logs, held = self._current(now), {}
        for one in self._model.equipment:
            if one.link in logs and (course := self._course(one, conditions.start, now)):
                held[one.link] = course
        states = {link: log.latest for link, log in logs.items()}
        starts = {k: one.is_open or k in self._only_supplies for k, one in states.items()}
        return replace(
            conditions,
            link_open=conditions.link_open | starts,
            equipment=states,
            equipment_held=held,
            equipment_logs=dict(self.logs),
        )

    def has_news(self, planned: Conditions, plan: Plan | None, now: datetime) -> bool:
        """Tell whether any equipment is not as the plan for these conditions allows for."""
        step = max(step_index(self._model.site, planned.start, now), 0)
        for link, log in self._current(now).items():
            then = planned.equipment_logs.get(link)
            if then is None or bool(log.surprise_since) != bool(then.surprise_since):
                return True
            if held := planned.equipment_held.get(link, ())[step:]:
                if not self._recent.resembles(log.latest, held[0]):
                    return True
            elif plan and (course := plan.link_open.get(link, ())[step : step + 2]):
                has_switched = log.latest.is_open != then.latest.is_open
                if log.latest.is_open not in course and (has_switched or step):
                    return True
        return False

    def alarms(self, now: datetime) -> tuple[Alarm, ...]:
        lasts, logs = timedelta(minutes=self._model.site.feedback.event_minutes), self._current(now)
        return tuple(
            Alarm(alarms.EQUIPMENT_UNEXPECTED, sentence, one.link)
            for one in self._model.equipment
            if (log := logs.get(one.link)) and log.surprise_since and log.expected
            if log.read_at - log.surprise_since >= lasts
            if (sentence := _sentence(one, log.latest, log.expected))
        )

    def _current(self, now: datetime) -> dict[str, EquipmentLog]:
        return {k: log for k, log in self.logs.items() if now - log.read_at <= MEASUREMENT_AGE}

    def _read(
        self, one: EquipmentLink, values: Values, now: datetime
    ) -> tuple[EquipmentState, datetime, datetime] | None:
        """Return the state, since when it has held, and when that was last known."""
        names = one.equipment.flag_tag, one.equipment.setting_tag, tags.meter_flow(one.link)
        flag, setting, meter = (values.get(name) for name in names)
        value = round(setting[1], 3) if setting and one.has_setting else None
        is_pump, is_only_supply = one.equipment.kind is PUMP, one.link in self._only_supplies
        if flag or (setting and not (is_pump and meter)):
            is_open = (not flag or bool(flag[1])) and not (is_pump and value == 0)
            since = max(found[0] for found in (flag, setting) if found)
            return EquipmentState(is_open, value if is_open else None), min(since, now), now
        # The flow of an only supply is its customers' demand, which may be very little.
        if meter is None or (is_only_supply and not is_pump):
            return None
        time, flow = min(meter[0], now), round(meter[1], 2)
        if is_pump:
            runs = flow > (TRICKLE_L_S if is_only_supply else one.idle_l_s)
            state = EquipmentState(runs, (value or None) if runs else None)
        else:
            state = EquipmentState(abs(flow) > one.idle_l_s, flow_l_s=flow)
        # A steady meter, such as that of a stopped pump, may keep the stamp of its last change.
        return state, time, now

    def _followed(
        self,
        one: EquipmentLink,
        state: EquipmentState,
        since: datetime,
        now: datetime,
        is_announced: bool,
    ) -> EquipmentLog:
        log = self.logs.get(one.link)
        # Nobody knows what it did before its first reading, or while it was not read.
        is_unbroken = log is not None and timedelta() <= now - log.read_at <= MEASUREMENT_AGE
        if log is None or log.read_at > now:
            log = EquipmentLog(((now, state),), now)
        expected = log.expected or (log.latest if is_unbroken else state)
        if one.controls:
            seconds = model_seconds(self._model, now)
            about_now = (seconds - EARLY_OR_LATE.seconds, seconds + EARLY_OR_LATE.seconds)
            levels = self._level_spans(now)
            possible = one.controls.possible(expected.is_open, about_now, levels)
            if log.may_be_called_for or not is_unbroken:
                possible |= one.controls.possible(True, about_now, levels)
            # An idle pump does not show that its controls stopped it: it may have tripped.
            log = replace(log, may_be_called_for=True in possible and not state.is_open)
            is_explained, expected = state.is_open in possible, EquipmentState(not state.is_open)
        else:
            so_far = replace(log, expected=expected)
            is_explained = self._recent.is_usual(so_far, state, now, one.modelled)
            usual = self._recent.usual_state(log, now)
            expected = usual if usual and not self._recent.resembles(usual, state) else expected
        log = replace(
            self._recent.with_state(log, state, max(since, now - MEASUREMENT_AGE)), read_at=now
        )
        if is_explained or (is_announced and not state.is_open):
            # Once works are over, what was expected before them is expected again.
            return replace(log, surprise_since=None, expected=None if is_explained else expected)
        return replace(log, surprise_since=log.surprise_since or now, expected=expected)

    def _level_spans(self, now: datetime) -> dict[str, Span]:
        """Return the levels that each measured tank may have within half an hour of now."""
        model, before, spans = self._model, self.levels_at(now - EARLY_OR_LATE), {}
        for tank, level in self.levels_at(now).items():
            doubt = _LEVEL_ERROR * float(model.tank_levels.depth_m[model.tanks.index(tank)])
            doubt += abs(level - before.get(tank, level))
            spans[tank] = (level - doubt, level + doubt)
        return spans

    def _course(
        self, one: EquipmentLink, start: datetime, now: datetime
    ) -> tuple[EquipmentState, ...]:
        site, log = self._model.site, self.logs[one.link]
        step, course = timedelta(seconds=site.horizon.step_s), []
        if log.surprise_since:
            end = now + max(now - log.surprise_since, _SURPRISE_GOES_ON)
            course = [log.latest] * min(math.ceil((end - start) / step), site.horizon.steps)
        if one.controls is None:
            course = course or [log.latest]
            course += [
                self._recent.usual_state(log, time + step / 2) or log.latest
                for time in step_times(site, start, site.horizon.steps)[len(course) :]
            ]
        return tuple(course)


def _sentence(one: EquipmentLink, state: EquipmentState, expected: EquipmentState) -> str | None:
    """Say what is unexpected. A pump needs no operator for its speed, or for being back at work."""
    kind, always_runs = one.equipment.kind, one.starts_open and not one.controls
    if kind is PUMP and state.is_open and (expected.is_open or always_runs):
        return None

    def words(state: EquipmentState) -> str:
        if not state.is_open:
            return kind.closed_word
        if state.flow_l_s is not None:
            return f"passing {abs(state.flow_l_s):.1f} L/s{' backwards' * (state.flow_l_s < 0)}"
        return kind.flag if kind is PUMP or state.setting is None else f"set to {state.setting:g}"

    reason = "by the model's controls it would be" if one.controls else "it is usually"
    return f"{one.equipment.label} is {words(state)}, but {reason} {words(expected)}."
