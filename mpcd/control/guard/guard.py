"""Apply the guard's rules to each set of readings, and write what they decide."""

import asyncio
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Literal

import structlog

from mpcd.control.guard.floors import floor_m, protected
from mpcd.control.guard.loggers import WatchedLogger, estimated, low_pressure_alarms, recorded
from mpcd.control.guard.rules import GuardView, decided
from mpcd.control.guard.setup import GuardSetup
from mpcd.control.ports import Clock
from mpcd.control.read.conditions import with_valves
from mpcd.control.write import interlocks
from mpcd.control.write.plant_writer import ActivePlan, PlantWriter
from mpcd.model.timeline import step_start, step_times
from mpcd.records import alarms, tags
from mpcd.records.actuators import Actuator
from mpcd.records.conditions import Conditions
from mpcd.records.field import GuardAct, GuardHold, PressureEstimate
from mpcd.records.run import Alarm, Input
from mpcd.records.schedule import Schedule, Series
from mpcd.site.schema import Site

log = structlog.get_logger()

_FLUSH_WAITS = timedelta(hours=1)  # after the last low reading
_FLUSH_PUT_OFF = timedelta(days=1)  # by a logger that is known to be wrong, or has gone silent
_ALARM_LINGERS = timedelta(minutes=10)
_VALVES_TRAVEL = timedelta(minutes=10)  # to the plant's own profile, at the most
_ACTS_SHOWN = timedelta(days=1)
_MOST_ACTS = 200
_SAME_M = 0.05


class _NotWritten(Exception):
    """The raised schedule cannot be handed over, for the reason given."""


class PressureGuard:
    def __init__(self, site: Site, setup: GuardSetup, writer: PlantWriter, clock: Clock) -> None:
        self.hold: GuardHold | None = None
        self.loggers: dict[str, WatchedLogger] = {}
        self.wants_a_plan = False
        """Whether it has acted since a cycle last took its floors."""
        self._site, self._setup, self._writer, self._clock = site, setup, writer, clock
        self._acts: deque[GuardAct] = deque(maxlen=_MOST_ACTS)
        self._unlogged: deque[GuardAct] = deque(maxlen=_MOST_ACTS)
        self._estimated: dict[str, WatchedLogger] = {}
        self._known_wrong = False
        self._turn = asyncio.Lock()

    def restore(self, hold: GuardHold | None) -> None:
        """Go on with a hold from before a restart or a reload, if it still fits the site."""
        setup = self._setup
        watched = setup.feeders if self._site.learns else setup.minimum_m
        if hold and hold.logger in watched and hold.lift_m.keys() <= setup.own_m.keys():
            self.hold = self.hold or (hold if self._site.control.mode == "control" else None)

    def take_over_from(self, old: "PressureGuard") -> None:
        self.restore(old.hold)
        self.loggers = {k: one for k, one in old.loggers.items() if k in self._setup.minimum_m}
        self._acts, self._unlogged = old._acts, old._unlogged

    @property
    def acts(self) -> tuple[GuardAct, ...]:
        return tuple(act for act in self._acts if self._clock.now() - act.time < _ACTS_SHOWN)

    def take_unlogged_acts(self) -> tuple[GuardAct, ...]:
        acts = tuple(self._unlogged)
        self._unlogged.clear()
        return acts

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        found, hold = low_pressure_alarms(self._site, self.loggers), self.hold
        if hold and (hold.raises or self._clock.now() - hold.low_at < _ALARM_LINGERS):
            found.append(Alarm(alarms.GUARD_ACTIVE, self._sentence(hold), hold.logger))
        return tuple(found)

    def holds(self, valve: Actuator, in_force: float | None) -> bool:
        """Tell whether a valve is where the guard's floor puts it."""
        is_held = self.hold and valve.kind.safe_value is None
        floor = floor_m(self.hold, valve.id, self._clock.now()) if self.hold and is_held else 0
        return floor > 0 and (in_force or 0) <= floor + valve.travel.resolution + _SAME_M

    async def watch(
        self, inputs: Mapping[str, Input], estimate: PressureEstimate | None = None
    ) -> None:
        """Take the loggers and valves as just read, and act on them.

        An estimate can add a low junction that has no logger. It excuses no logger.
        """
        async with self._turn:
            if estimate:
                held = self.hold.logger if self.hold else None
                found = estimated(self._estimated, estimate, held, self._clock.now())
                self._estimated = {k: one for k, one in found.items() if k not in self.loggers}
            await self._watch(inputs)

    async def _watch(self, inputs: Mapping[str, Input]) -> None:
        now, old = self._clock.now(), self.hold
        for name, minimum in self._setup.minimum_m.items():
            found = inputs[tags.logger_pressure(name)]
            if record := recorded(self.loggers.get(name), found, minimum, now):
                self.loggers[name] = record
        watched = self._estimated | self.loggers
        if self._site.control.mode != "control" or not watched:
            return
        state = with_valves(Conditions(now), self._site, inputs, self._writer.followed, now)
        view = GuardView(now, watched, self._followed(state), state.setpoint_in_force_m)
        hold = self.hold = decided(self._setup, old, view)
        if hold and (old is None or hold.raised is not old.raised):
            await self._act(hold, inputs, state)
        elif old and hold is None:
            self._note(old, "release", f"The planner has taken over at {old.logger}.")

    def constrain(self, conditions: Conditions) -> Conditions:
        """Give the planner the floors, and any stop to flushing."""
        hold, floors = self.hold, dict(conditions.setpoint_floor_m)
        self.wants_a_plan = False
        self._known_wrong = bool(hold) and any(
            hold and s.key == ("logger", hold.logger) and s.confirmed for s in conditions.suspects
        )
        stuck = {s.element for s in conditions.suspects if s.kind == "valve_stuck"}
        times = step_times(self._site, conditions.start, self._site.horizon.steps)
        for link in hold.lift_m.keys() - stuck if hold else ():
            assert hold
            # The plant's real profile may lie above the model's, and is taken over as it is.
            at_own = hold.handed_back and self._writer.followed is None
            least = conditions.setpoint_in_force_m.get(link, 0.0) * at_own
            asked = floors.get(link, (0.0,) * len(times))
            floors[link] = tuple(
                round(max(floor_m(hold, link, time), other, least), 3)
                for time, other in zip(times, asked, strict=True)
            )
        no_flushing = conditions.no_flushing or self._stops_flushing()
        return replace(conditions, setpoint_floor_m=floors, no_flushing=no_flushing)

    def protect(self, schedule: Schedule, state: Conditions) -> Schedule:
        """Raise a schedule that is about to be handed over, which may be older than the hold."""
        step = schedule.step_at(self._clock.now())
        if self.hold is None or step is None:
            return schedule
        rest = schedule.rest(step)
        raised = protected(rest, self._setup.valves, state, self.hold, self._stops_flushing())
        return schedule if raised == rest else raised

    def objection(self, schedule: Schedule, state: Conditions) -> str | None:
        """Object to a takeover that would catch the valves on their way to the plant's profile."""
        hold, now = self.hold, self._clock.now()
        step = schedule.step_at(now)
        if hold and hold.handed_back and self._writer.followed is None and step is not None:
            for valve in self._setup.valves if now - hold.acted < _VALVES_TRAVEL else ():
                own = min(self._setup.own_m.get(valve.id, 0), valve.travel.highest)
                short = own - valve.series(schedule)[step] > valve.travel.resolution + _SAME_M
                if short and valve.kind.safe_value is None and not valve.is_disabled(state):
                    return f"valve {valve.id} is on its way to the plant's own profile"
        return None

    def _stops_flushing(self) -> bool:
        hold, now = self.hold, self._clock.now()
        low = {
            name
            for name, one in self.loggers.items()
            if one.is_low or (one.last_low and now - one.last_low < _FLUSH_PUT_OFF)
        }
        if hold and self._known_wrong and now - hold.since > _FLUSH_PUT_OFF:
            return bool(low - {hold.logger})
        return bool(low) or bool(hold and now - hold.low_at < _FLUSH_WAITS)

    def _followed(self, state: Conditions) -> Schedule:
        """Return what the valves will do from now on, as far as that is known."""
        now, followed = self._clock.now(), self._writer.followed
        if followed and (step := followed.step_at(now)) is not None:
            return followed.rest(step)
        own = self._setup.own_m | state.setpoint_in_force_m
        setpoints: dict[str, Series] = {link: (value,) for link, value in own.items()}
        return Schedule(step_start(self._site, now), self._site.horizon.step_s, 1, setpoints, {})

    async def _act(self, hold: GuardHold, inputs: Mapping[str, Input], state: Conditions) -> None:
        self.wants_a_plan, writer, message = True, self._writer, self._sentence(hold)
        own_is_higher = all(
            own >= state.setpoint_in_force_m.get(link, 0) - _SAME_M
            for link, own in self._setup.own_m.items()
            if link not in state.disabled_pcvs
        )
        if writer.followed and await writer.may_write():
            if hold.handed_back and own_is_higher:
                await writer.give_back(f"junction {hold.logger} stayed under its minimum pressure")
            elif problem := await self._write(inputs):
                hold = replace(hold, handed_back=True)
                message = f"The guard handed back to the plant, since {problem}."
                await writer.give_back(f"the guard could not raise the setpoints: {problem}")
        # Readings show what the act did only once it has been written.
        self.hold = replace(hold, acted=self._clock.now())
        self._note(hold, "hand_back" if hold.handed_back else "raise", message)

    async def _write(self, inputs: Mapping[str, Input]) -> str | None:
        """Hand over the plan in force, raised. Return the problem, if there is one."""

        async def raised() -> ActivePlan:
            active, now = self._writer.active, self._clock.now()
            if active is None or (step := active.schedule.step_at(now)) is None:
                raise _NotWritten("no plan is in force")
            state = with_valves(active.conditions, self._site, inputs, active.schedule, now)
            state = replace(state, no_flushing=False)
            rest = interlocks.as_followed(self._site, active.schedule.rest(step), state)
            schedule = self.protect(rest, state)
            if objection := interlocks.judge_valves(self._site, state, schedule, 0):
                raise _NotWritten(objection)
            return ActivePlan(schedule, active.conditions, 0)

        try:
            result = await self._writer.hand_over(raised)
        except _NotWritten as error:
            return str(error)
        return None if result is None or result.acknowledged else "the handover failed"

    def _note(
        self, hold: GuardHold, action: Literal["raise", "hand_back", "release"], message: str
    ) -> None:
        now = self._clock.now()
        floors = {link: round(floor_m(hold, link, now), 3) for link in hold.lift_m}
        act = GuardAct(now, action, hold.logger, message, {} if action == "release" else floors)
        self._acts.append(act)
        self._unlogged.append(act)
        (log.info if action == "release" else log.warning)(message, guard=action)

    def _sentence(self, hold: GuardHold) -> str:
        cause = f"The logger at {hold.logger} read {hold.reading_m:.1f} m"
        doubt = " It did not rise with the valves, so it may be faulty." * hold.unresponsive
        if hold.logger not in self._setup.minimum_m:
            cause, doubt = f"A fault left {hold.logger} about {-hold.reading_m:.1f} m short", ""
        if hold.handed_back:
            return f"{cause}, so the guard holds the plant's own profile, or more.{doubt}"
        return f"{cause}, so the guard raised {', '.join(hold.lift_m)}."
