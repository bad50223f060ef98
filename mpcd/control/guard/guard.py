"""Run the guard's state machine on each look at the plant, and keep the valves at its floors."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Literal

import structlog

from mpcd.control.guard.fallback import FallbackWatch
from mpcd.control.guard.floors import floor_m, protected, staying_put, value_at
from mpcd.control.guard.loggers import estimated, low_pressure_alarms, recorded
from mpcd.control.guard.memory import merged_holds
from mpcd.control.guard.messages import act_sentence, hold_alarm
from mpcd.control.guard.setup import GuardSetup
from mpcd.control.guard.states import GuardView, next_holds
from mpcd.control.ports import Clock, PlantError, Reading
from mpcd.control.read.conditions import with_valves
from mpcd.control.read.plausible_ranges import MEASUREMENT_AGE
from mpcd.control.read.validate import InputReader
from mpcd.control.summaries import clause
from mpcd.control.write import interlocks
from mpcd.control.write.confirm import number
from mpcd.control.write.plant_writer import ActivePlan, PlantWriter
from mpcd.model.timeline import step_start, step_times
from mpcd.records import tags
from mpcd.records.actuators import PCV, Actuator
from mpcd.records.conditions import Conditions
from mpcd.records.field import GuardAct, GuardHold, PressureEstimate
from mpcd.records.guard import GuardMemory, WatchedLogger
from mpcd.records.run import Alarm, Input
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site

log = structlog.get_logger()

_FLUSH_WAITS = timedelta(hours=1)  # after the last low reading
_FLUSH_PUT_OFF = timedelta(days=1)  # by a logger that is known to be wrong, or has gone silent
_ACTS_SHOWN = timedelta(days=1)
_MOST_ACTS = 200
_KEPT_LOOKS = 150  # at up to two a minute, longer than a reading is accepted for
_SAME_M = 0.05


class _NotWritten(Exception):
    """The raised schedule cannot be handed over, for the reason given."""


class PressureGuard:
    def __init__(
        self,
        site: Site,
        setup: GuardSetup,
        reader: InputReader,
        writer: PlantWriter,
        clock: Clock,
        out_of_service: Callable[[], Collection[str]],
    ) -> None:
        self.holds: tuple[GuardHold, ...] = ()
        self.loggers: dict[str, WatchedLogger] = {}
        self.wants_a_plan = False
        """Whether its floors have moved since a cycle last took them."""
        self._site, self._setup, self._clock = site, setup, clock
        self._reader, self._writer, self._out_of_service = reader, writer, out_of_service
        self._pcvs = {valve.id: valve for valve in setup.valves if valve.kind is PCV}
        self._fallback = FallbackWatch(site)
        self._acts: deque[GuardAct] = deque(maxlen=_MOST_ACTS)
        self._unlogged: deque[GuardAct] = deque(maxlen=_MOST_ACTS)
        self._looks: deque[tuple[datetime, dict[str, float]]] = deque(maxlen=_KEPT_LOOKS)
        self._estimated: dict[str, WatchedLogger] = {}
        self._known_wrong: set[str] = set()
        self._problem: str | None = None
        self._turn = asyncio.Lock()

    @property
    def memory(self) -> GuardMemory:
        lately_low = {k: one for k, one in self.loggers.items() if one.under_since or one.last_low}
        return GuardMemory(self.holds, lately_low, self._fallback.seen)

    def restore(self, memory: GuardMemory) -> None:
        """Add what was known before a restart or a reload, as far as it still fits the site."""
        if self._site.control.mode == "control":
            self.holds = merged_holds(self._setup, (*memory.holds, *self.holds), self._clock.now())
        for name in memory.loggers.keys() & self._setup.minimum_m.keys():
            saved = memory.loggers[name]
            present = self.loggers.get(name, replace(saved, is_live=False))
            if saved.low_since and (present.under_since or not present.is_live):
                worst_m = max(saved.worst_m, present.worst_m)
                last_low = present.last_low or saved.last_low
                present = replace(
                    present, low_since=saved.low_since, last_low=last_low, worst_m=worst_m
                )
            self.loggers[name] = present
        self._fallback.restore(memory.fallback)

    def take_over_from(self, old: "PressureGuard") -> None:
        self.loggers = {k: one for k, one in old.loggers.items() if k in self._setup.minimum_m}
        self.restore(old.memory)
        self._acts, self._unlogged, self._looks = old._acts, old._unlogged, old._looks

    @property
    def standing(self) -> tuple[GuardHold, ...]:
        """The holds that have floors."""
        return tuple(hold for hold in self.holds if hold.state != "released")

    @property
    def acts(self) -> tuple[GuardAct, ...]:
        return tuple(act for act in self._acts if self._clock.now() - act.time < _ACTS_SHOWN)

    def take_unlogged_acts(self) -> tuple[GuardAct, ...]:
        acts = tuple(self._unlogged)
        self._unlogged.clear()
        return acts

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        now = self._clock.now()
        of_holds = (hold_alarm(self._setup, hold, self._problem, now) for hold in self.holds)
        return (*low_pressure_alarms(self._site, self.loggers), *filter(None, of_holds))

    def is_holding(self, valve: Actuator, in_force: float | None) -> bool:
        """Tell whether a valve is where the guard's floor puts it."""
        floor = floor_m(self.holds, valve.id, self._clock.now()) if valve.kind is PCV else 0
        return floor > 0 and (in_force or 0) <= floor + valve.travel.resolution + _SAME_M

    def shows_low(self, readings: Mapping[str, Reading]) -> bool:
        """Tell whether any of these unchecked readings is of a logger under its minimum."""
        return any(
            (found := readings.get(tags.logger_pressure(name))) is not None
            and (value := number(found)) is not None
            and value < minimum
            for name, minimum in self._setup.minimum_m.items()
        )

    async def watch(
        self, inputs: Mapping[str, Input], estimate: PressureEstimate | None = None
    ) -> None:
        """Act on loggers and valves that have just been read, and never on older readings.

        An estimate can add a low junction that has no logger. It excuses no logger.
        """
        async with self._turn:
            now = self._clock.now()
            self._record(inputs, estimate, now)
            self._fallback.note(inputs, self._writer.may_be_remote, now)
            if self._site.control.mode != "control" or not self._setup.own_m:
                return
            state, old = self._valves(inputs), self.holds
            named = (*self._setup.minimum_m, *(hold.logger for hold in old))
            excused = frozenset(filter(self._is_excused, named))
            watched, is_planned = self._estimated | self.loggers, self._writer.followed is not None
            self._looks.append((now, self._present_m(state)))
            view = GuardView(now, watched, self._followed(state), is_planned, excused, self._looks)
            self.holds = next_holds(self._setup, old, view)
            self._note_changes(old)
            await self._enforce(inputs, state)

    async def keep_control(self) -> bool:
        """Keep control with no plan, unless the PLC is known to give all that the guard holds."""
        async with self._turn:
            if not self.standing:
                return False
            try:
                inputs = await self._reader.valves()
            except PlantError:
                return self._writer.followed is not None  # The heartbeats will decide.
            if self._fallback_suffices(inputs):
                return False
            self._problem = await self._write(replan=True)
            return self._writer.followed is not None

    def constrain(self, conditions: Conditions) -> Conditions:
        """Give the planner the floors, and any stop to flushing."""
        self.wants_a_plan, floors = False, dict(conditions.setpoint_floor_m)
        suspects = conditions.suspects
        self._known_wrong = {s.element for s in suspects if s.kind == "logger" and s.confirmed}
        stuck = {s.element for s in suspects if s.kind == "valve_stuck"}
        stuck &= conditions.setpoint_ceiling_m.keys()
        times = step_times(self._site, conditions.start, self._site.horizon.steps)
        for link in {link for hold in self.standing for link in hold.lift_m} - stuck:
            asked = floors.get(link, (0.0,) * len(times))
            floors[link] = tuple(
                round(max(floor_m(self.holds, link, time), other), 3)
                for time, other in zip(times, asked, strict=True)
            )
        no_flushing = conditions.no_flushing or self._stops_flushing()
        return replace(conditions, setpoint_floor_m=floors, no_flushing=no_flushing)

    def protect(self, schedule: Schedule, state: Conditions) -> Schedule:
        """Raise a schedule that is about to be handed over, which may be older than the holds."""
        step = schedule.step_at(self._clock.now())
        if step is None or not self.standing:
            return schedule
        rest = schedule.rest(step)
        # The next step may begin before the next look, so it must not undo what this one gives.
        kept_m = {
            link: max(present, rest.pressure_m[link][0], floor_m(self.holds, link, rest.start))
            for link, present in self._never_under_m(state).items()
        }

        def floor(link: str, time: datetime) -> float:
            return max(floor_m(self.holds, link, time), kept_m.get(link, 0))

        raised = protected(rest, self._setup.valves, state, floor, self._stops_flushing())
        return schedule if raised == rest else raised

    def objection(self, schedule: Schedule, state: Conditions) -> str | None:
        """Object to a takeover that would lower a valve, as its bounds may, while one is short."""
        for link, kept_m in self._never_under_m(state).items():
            slack_m = self._pcvs[link].travel.resolution + _SAME_M
            if value_at(schedule, link, self._clock.now()) < kept_m - slack_m:
                return f"valve {link} would be lowered while a customer is short"
        return None

    def _record(
        self, inputs: Mapping[str, Input], estimate: PressureEstimate | None, now: datetime
    ) -> None:
        for name, minimum in self._setup.minimum_m.items():
            found, age = inputs[tags.logger_pressure(name)], self._setup.stale_after.get(name)
            record = recorded(self.loggers.get(name), found, minimum, now, age or MEASUREMENT_AGE)
            if record and not self._is_excused(name):
                self.loggers[name] = record
            else:
                self.loggers.pop(name, None)
        if estimate:
            held = [hold.logger for hold in self.standing]
            stand_ins = estimated(self._estimated, estimate, self._setup.feeders, held, now)
            unwatched = stand_ins.keys() - self._setup.minimum_m.keys()
            self._estimated = {name: stand_ins[name] for name in sorted(unwatched)}

    def _is_excused(self, junction: str) -> bool:
        """Tell whether an operator or a reload has taken away all that could speak for it."""
        if junction in self._setup.minimum_m:
            return tags.logger_pressure(junction) in self._out_of_service()
        return not self._site.learns

    def _note_changes(self, old: tuple[GuardHold, ...]) -> None:
        before = {tuple(hold.lift_m): hold for hold in old}
        for hold in self.holds:
            was = before.get(tuple(hold.lift_m))
            if hold.state == "released" and was and was.state != "released":
                self._note(hold, "release", f"The planner has taken over at {hold.logger}.")
            elif hold.is_short and (not was or (was.acted, was.state) != (hold.acted, hold.state)):
                self._note(hold, "raise", act_sentence(self._setup, hold))
            elif was and hold.released_m > was.released_m:
                # The next readings must show what this step did, before another is taken.
                self.wants_a_plan = True

    async def _enforce(self, inputs: Mapping[str, Input], state: Conditions) -> None:
        """Write whenever the valves would be under the floors, whatever came before."""
        if not self._is_under_floors(inputs, state):
            self._problem = None
            return
        self._problem = problem = await self._write(replan=False)
        if problem and self._writer.followed and self._fallback_suffices(inputs):
            await self._writer.give_back(f"the guard could not raise the setpoints: {problem}")
            message = f"The guard handed back to the plant, since {problem}."
            self._note(self.standing[0], "hand_back", message)
        elif not problem:
            # Readings show what a raise did only once it has been written.
            now = self._clock.now()
            self.holds = tuple(replace(h, acted=now) if h.is_short else h for h in self.holds)

    def _is_under_floors(self, inputs: Mapping[str, Input], state: Conditions) -> bool:
        if not self.standing:
            return False
        if rest := self._rest(state):
            # A plan must not run out, and so hand back, while the guard holds a valve.
            runs_out = rest.steps == 1 < self._site.horizon.steps
            return self.protect(rest, state) != rest or (
                runs_out and not self._fallback_suffices(inputs)
            )
        in_force = state.setpoint_in_force_m
        return not (self._covers(in_force, state) or self._fallback_suffices(inputs))

    def _fallback_suffices(self, inputs: Mapping[str, Input]) -> bool:
        state = self._valves(inputs)
        known_m, kept_m = (
            self._fallback.known_m(inputs, self._clock.now()),
            self._never_under_m(state),
        )
        lowers = any(known_m.get(link, 0) < least - _SAME_M for link, least in kept_m.items())
        return self._covers(known_m, state) and not lowers

    def _covers(self, setpoints_m: Mapping[str, float], state: Conditions) -> bool:
        """Tell whether these are as high as the floors, at every valve that could be moved."""
        now = self._clock.now()
        return all(
            setpoints_m.get(link, 0)
            >= min(floor_m(self.holds, link, now), v.travel.highest) - _SAME_M
            for link, v in self._pcvs.items()
            if not v.is_disabled(state)
        )

    async def _write(self, *, replan: bool) -> str | None:
        """Hand over the plan in force, raised. Return the problem, if there is one.

        With `replan`, or with no plan that lasts, each valve goes to the model's own setting,
        unless it is higher.
        """

        async def raised() -> ActivePlan:
            state, active = self._valves(await self._reader.valves()), self._writer.active
            schedule = self._rest(state)
            if replan or schedule is None or schedule.steps == 1:
                own_m, now = self._setup.own_m, self._clock.now()
                present_m = {
                    link: value
                    if (v := self._pcvs[link]).is_disabled(state)
                    else _bounded(v, value)
                    for link, value in self._present_m(state).items()
                }
                schedule = staying_put(self._site, present_m, now)
                schedule = protected(
                    schedule, self._setup.valves, state, lambda k, _: own_m[k], True
                )
            schedule = self.protect(schedule, state)
            if objection := (
                interlocks.judge_valves(self._site, state, schedule, 0)
                or self.objection(schedule, state)
            ):
                raise _NotWritten(objection)
            return ActivePlan(schedule, active.conditions if active else state, 0)

        if not await self._writer.may_write():
            return "this daemon has lost the site's lock"
        try:
            result = await self._writer.hand_over(raised)
        except (_NotWritten, PlantError) as error:
            return clause(str(error))
        return clause(result.problem) if result and result.problem else None

    def _valves(self, inputs: Mapping[str, Input]) -> Conditions:
        now, site = self._clock.now(), self._site
        return with_valves(
            Conditions(step_start(site, now)), site, inputs, self._writer.followed, now
        )

    def _rest(self, state: Conditions) -> Schedule | None:
        """Return what is left of the plan in force, as the valves will follow it."""
        followed = self._writer.followed
        if followed is None or (step := followed.step_at(self._clock.now())) is None:
            return None
        return interlocks.as_followed(self._site, followed.rest(step), state)

    def _present_m(self, state: Conditions) -> dict[str, float]:
        """Return each PCV's setpoint. What mpcd sent comes first, since a tag may lag or wander."""
        sent = {k: v[0] for k, v in rest.pressure_m.items()} if (rest := self._rest(state)) else {}
        return self._setup.own_m | state.setpoint_in_force_m | sent

    def _never_under_m(self, state: Conditions) -> dict[str, float]:
        """Return the present setpoints of the valves that feed a customer who is short."""
        feeding = {link for hold in self.holds if hold.is_short for link in hold.lift_m}
        movable = feeding - set(state.disabled_pcvs)
        return {link: value for link, value in self._present_m(state).items() if link in movable}

    def _followed(self, state: Conditions) -> Schedule:
        """Return what the PCVs will do over a whole horizon, as far as that is known."""
        whole = staying_put(self._site, self._present_m(state), self._clock.now())
        if (rest := self._rest(state)) is None:
            return whole
        padded = {k: (*v, *v[-1:] * (whole.steps - rest.steps)) for k, v in rest.pressure_m.items()}
        return replace(whole, pressure_m=padded)

    def _stops_flushing(self) -> bool:
        now = self._clock.now()
        low = {
            name
            for name, one in self.loggers.items()
            if one.is_low or (one.last_low and now - one.last_low < _FLUSH_PUT_OFF)
        }
        low |= {hold.logger for hold in self.holds if now - hold.low_at < _FLUSH_WAITS}
        long_low = {hold.logger for hold in self.holds if now - hold.since > _FLUSH_PUT_OFF}
        return bool(low - (long_low & self._known_wrong))

    def _note(
        self, hold: GuardHold, action: Literal["raise", "hand_back", "release"], message: str
    ) -> None:
        now, self.wants_a_plan = self._clock.now(), True
        floors = {link: round(floor_m([hold], link, now), 3) for link in hold.lift_m}
        act = GuardAct(now, action, hold.logger, message, {} if action == "release" else floors)
        self._acts.append(act)
        self._unlogged.append(act)
        (log.info if action == "release" else log.warning)(message, guard=action)


def _bounded(valve: Actuator, setpoint_m: float) -> float:
    return min(max(setpoint_m, valve.travel.lowest), valve.travel.highest)
