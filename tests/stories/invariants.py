"""The promises of docs/guard.md, checked at every tick. Each rule's name begins with its number.

The checker reads the PLC, the network, and what an operator can see. Of the controller's own
state it reads only the floors and the past, whose keeping is itself a promise.
"""

import asyncio
import math
import traceback
from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.control.guard.floors import floor_m
from mpcd.control.write.interlocks import judge_verdict
from mpcd.records import alarms, tags
from mpcd.records.actuators import AFV
from mpcd.records.run import ADOPTED
from mpcd.simulation.troubles import cut_off
from tests.stories.equipment import EquipmentChecker
from tests.support.sites import plan_of

HOUR, MINUTE = timedelta(hours=1), timedelta(minutes=1)
MINIMUM_M = 15
OVER_OWN_M = 5
LONGEST_QUIET_HOLD = 6 * HOUR
RECOVERS_WITHIN = 26 * HOUR  # flushing is put off for a day, and the range looks back as far
_ROUNDING_M = 0.51  # the coarsest valve's
_MOST_TASKS = 40


@dataclass(frozen=True)
class Breach:
    rule: str
    time: datetime
    message: str

    def __str__(self):
        return f"invariant {self.rule}, on {self.time:%a %H:%M}: {self.message}"


class Checker:
    def __init__(self, world):
        self.breaches, self.reached, self.recovered = [], Counter(), False
        self._world, self._layout, self._field = world, world.layout, world.field
        self._field.on_move = self._never_lower
        self._since = {}
        self._equipment = EquipmentChecker(world, self._lasted, self.fail)
        self._session, self._unable_at = None, world.now
        self._wanted_m = {link: max(self._layout.fallback_m[link]) for link in self._layout.own_m}
        self._at_onset_m, self._room_at, self._states = {}, {}, {}
        self._holds, self._owed = (), None
        self._unheard_at = world.now

    def fail(self, rule, message):
        if all(breach.rule != rule for breach in self.breaches):
            self.breaches.append(Breach(rule, self._world.now, message))

    def check(self):
        world, process = self._world, self._world.in_charge
        self.saw_an_event()
        session = self._session
        controller = session.controller if session and session.latest else None
        shown = {name: self._shown_m(name) for name in self._layout.feeders}
        self._keep_the_ceiling()
        self._act_soon(shown)
        self._one_writer()
        self._nothing_grows()
        self._nothing_in_silence(controller, shown)
        if controller:
            self._release_on_evidence(controller)
            self._nothing_is_forgotten(controller, process)
            self._count(controller)
        self._equipment.check(controller and session)
        self._recover(controller)
        if world.trace:
            world.trace(self._line(controller, shown))

    def saw_an_event(self):
        """Note whether mpcd has been able to write. Nobody can ask anything of it if not."""
        process = self._world.in_charge
        session = process and process.daemon.session
        if session is None or session is not self._session or self._world.troubles["writes"]:
            self._unable_at = self._world.now
        self._session = session

    def saw_a_read(self, process):
        for name in self._layout.feeders:
            if self._shows_room(process, name):
                self._room_at[name] = self._world.now

    def saw_a_traceback(self, message):
        self.fail("0 bug", f"{message}\n{traceback.format_exc()}")

    def saw_plan(self, conditions, plan):
        """Note the setpoints that the planner chose of itself, and not for a floor or a move."""
        for link, series in plan.schedule.pressure_m.items() if plan.schedule else ():
            forced = (*conditions.setpoint_floor_m.get(link, ()), self._field.setpoint_m[link])
            # The floor of a valve that seems stuck is the planner's own, and not the guard's.
            is_stuck = any(one.key == ("valve_stuck", link) for one in conditions.suspects)
            if is_stuck or max(series) > max(forced) + _ROUNDING_M:
                self._wanted_m[link] = max(self._wanted_m[link], *series)

    def saw_run(self, run):
        self.reached[f"run {run.outcome}"] += 1
        if self._world.trace:
            self._world.trace(f"      {run.trigger}, {run.outcome}: {run.summary}")
        if run.outcome not in ADOPTED and run.plan and run.conditions.zone_min_pressure_m:
            self._asking_never_costs(run)

    def _never_lower(self, move):
        process = self._world.in_charge
        self.saw_an_event()
        # The PLC's timeout may run out a while after mpcd could write again.
        if move.after_m > move.before_m - 0.01 or not move.under_mpcd or not self._able_for(2):
            return
        if not self._is_enabled(move.link):  # The operator has given it to the PLC.
            return
        for name, feeders in self._layout.feeders.items():
            read_at, told = process.told.get(tags.logger_pressure(name), (None, None))
            low = told and told.good and told.value < self._minimum_m(name) - 0.55
            low = low and not self._is_set_aside(name)
            fresh = low and move.time - (told.confirmed or told.time) < HOUR
            if fresh and move.link in feeders and move.time - read_at <= self._world.tick:
                how = "in mpcd's plan" if self._field.plc.remote else "by a hand-back"
                self.fail(
                    f"1 lowered {how}",
                    f"{name} read {told.value:.1f} m, and {move.link} went from "
                    f"{move.before_m:.1f} to {move.after_m:.1f} m",
                )

    def _act_soon(self, shown):
        setpoints, tick = self._field.setpoint_m, self._world.tick
        for name, feeders in self._layout.feeders.items():
            low = shown[name] < self._minimum_m(name) - 0.15
            enabled = list(filter(self._is_enabled, feeders))
            lasted = self._lasted(("low", name, *enabled), low and self._able_for(1))
            if not low and not self._may_be_back(name):
                self._at_onset_m[name] = dict(setpoints)
            elif not lasted:  # A plan that has just come down may be the cause.
                before = self._at_onset_m.get(name, {})
                self._at_onset_m[name] = {k: min(m, setpoints[k]) for k, m in before.items()}
            if under := [link for link in enabled if setpoints[link] < self._top_m(link) - 0.6]:
                onset = self._at_onset_m.get(name, {})
                raised = any(setpoints[link] > onset.get(link, 0) + 0.05 for link in feeders)
                if lasted >= 2 * tick + 2 * MINUTE and not raised:
                    self.fail("2 not raised", f"{name} has read {shown[name]:.1f} m for {lasted}")
                if lasted >= HOUR + 12 * tick:
                    self.fail("2 not at the ceiling", f"{name} is low, and {under} could go higher")

    def _keep_the_ceiling(self):
        held = [one for one in self._world.database.overrides.values() if one.kind == "hold"]
        for link, setpoint_m in self._field.setpoint_m.items():
            asked = (one.pressure_m for one in held if one.element == link)
            most_m = max(self._layout.own_m[link], self._wanted_m[link], *asked) + OVER_OWN_M
            if setpoint_m > most_m + _ROUNDING_M:
                self.fail("3 ceiling", f"{link} is at {setpoint_m:.1f} m, over {most_m:.1f} m")
        refusal = self._field.plc.registers.get(tags.REFUSAL)
        if self._lasted("refused", refusal in (3, 4) and self._able_for(1)) > 4 * self._world.tick:
            self.fail("3 bounds and moves", f"the PLC keeps refusing, with reason {refusal}")

    def _release_on_evidence(self, controller):
        now = self._world.now
        same, before = self._holds or (None, ())
        self._holds = self._session, controller.guard.holds
        for link in self._layout.own_m if same is self._session else ():
            if floor_m(self._holds[1], link, now) < floor_m(before, link, now) - 0.01:
                fed = [name for name, feeders in self._layout.feeders.items() if link in feeders]
                if not any(self._room_at.get(name) == now for name in fed):
                    self.fail(
                        "4 release", f"the floor of {link} fell with no fresh reading of room"
                    )

    def _nothing_in_silence(self, controller, shown):
        world, tick = self._world, self._world.tick
        found = controller.alarms if controller else ()

        def require(rule, subject, stands, within, code, name=""):
            said = any(alarm.code == code and name in alarm.message for alarm in found)
            if self._lasted((rule, subject), bool(controller) and stands and not said) > within:
                self.fail(rule, f"{subject} has stood for over {within}, with no {code}")

        reads = not world.troubles["link"]
        for name, value_m in shown.items():
            low = reads and value_m < self._minimum_m(name) - 0.55
            require("5 low logger", name, low, 10 * MINUTE + 2 * tick, alarms.LOW_PRESSURE, name)
        holding = controller and any(
            floor_m(controller.guard.holds, link, world.now) for link in self._layout.own_m
        )
        if any(value_m < self._minimum_m(name) - 0.05 for name, value_m in shown.items()):
            self._since.pop(("5 hold", "a hold"), None)
        require("5 hold", "a hold", holding, LONGEST_QUIET_HOLD + 2 * tick, alarms.GUARD_ACTIVE)
        lost = not self._field.plc.remote
        require("5 loss of control", "local control", lost, 30 * MINUTE + 3 * tick, alarms.NO_PLAN)
        for one in world.database.overrides.values():
            unmet = one.in_force(world.now) and not world.troubles["database"] and self._unmet(one)
            require("5 override", one.id, unmet, 30 * MINUTE + 4 * tick, alarms.OVERRIDE_UNMET)

    def _nothing_is_forgotten(self, controller, process):
        """Compare a new session with what the last one had a tick before it ended."""
        world, now = self._world, self._world.now
        past = controller.observer.known.past
        state = _Kept(
            self._session, process.host, now, controller.guard.holds, past and past[0].time
        )
        owed = self._owed
        if owed and owed.session is not self._session:
            can_know = owed.host == process.host or not world.troubles["database"]
            if self._lasted(("new", id(self._session)), can_know) < 2 * world.tick:
                return
            eased_m = 2 * (1 + (now - owed.time) / (30 * MINUTE))
            for link in self._layout.own_m:
                # A hold may have ended since, if it had as little left as could be eased.
                had_m, has_m = (floor_m(one.holds, link, now) for one in (owed, state))
                if has_m < had_m - eased_m and (has_m or _lift_m(owed.holds, link) > eased_m):
                    self.fail(
                        "6 hold", f"the floor of {link} was {had_m:.1f} m, and is {has_m:.1f}"
                    )
            if owed.oldest and not (past and past[0].time <= max(owed.oldest, now - 22 * HOUR)):
                self.fail("6 learned", f"the past went back to {owed.oldest:%H:%M}, and is lost")
            self._owed = None
        # Each run saves the state. Until the database has it, another host cannot know it.
        can_be_known = not (self._layout.has_standby and world.troubles["database"])
        if can_be_known and not self._session.in_cycle:
            saved = self._session.latest.conditions
            oldest = saved.past[0].time if saved and saved.past else None
            self._owed = replace(state, oldest=oldest)

    def _one_writer(self):
        turns = list(self._world.writers)
        self._world.writers.clear()
        turns = [one for k, one in enumerate(turns) if k == 0 or one is not turns[k - 1]]
        if len(turns) != len(set(turns)):
            self.fail("7 two writers", "two daemons took turns at the PLC")

    def _recover(self, controller):
        world = self._world
        if world.mended_at is None:
            return
        left = [alarm.message for alarm in controller.alarms] if controller else ["no daemon"]
        left += ["the PLC has control"] * (not self._field.plc.remote)
        if controller and any(
            floor_m(controller.guard.holds, k, world.now) for k in self._layout.own_m
        ):
            left.append("the guard holds a valve")
        self.recovered = not left and world.now - world.mended_at >= HOUR
        if left and world.now - world.mended_at > RECOVERS_WITHIN:
            self.fail("8 recovery", " ".join(left))
            self.recovered = True

    def _asking_never_costs(self, run):
        if any(alarm.code == alarms.PLAN_REFUSED for alarm in run.alarms) and run.plan.verdict:
            site = self._world.model.site
            plain = plan_of(self._world.model, replace(run.conditions, zone_min_pressure_m={}))
            passes = plain.verdict and not judge_verdict(site, plain.verdict)
            if passes and "failed its check" in run.summary:
                self.fail("9 raise", run.summary)

    def _nothing_grows(self):
        if (count := len(asyncio.all_tasks(self._world.loop))) > _MOST_TASKS:
            self.fail("10 tasks", f"{count} are running")
        for process in filter(None, self._world.processes.values()):
            if len(process.connections) > 2:  # a reload has both for a moment
                self.fail("10 connections", f"{len(process.connections)} are open")
            if process.task.done() and (error := process.task.exception()):
                self.fail("0 bug", "".join(traceback.format_exception(error)))

    def _count(self, controller):
        self.reached.update({f"alarm {alarm.code}" for alarm in controller.alarms})
        states = {tuple(hold.lift_m): hold.state for hold in controller.guard.holds}
        for group in {*states, *self._states}:
            old, new = (one.get(group, "watching") for one in (self._states, states))
            self.reached[f"guard {old} -> {new}"] += old != new
        self._states = states

    def _is_enabled(self, link):
        return self._field.plc.registers[tags.pcv(link, "enabled")]

    def _able_for(self, ticks):
        return self._world.now - self._unable_at > ticks * self._world.tick

    def _lasted(self, key, holds):
        if not holds:
            self._since.pop(key, None)
            return timedelta(0)
        for other in [k for k in self._since if key[0] == "low" and k[:2] == key[:2] and k != key]:
            del self._since[other]
        return self._world.now - self._since.setdefault(key, self._world.now)

    def _shown_m(self, logger):
        """What the logger's tag shows now; NaN if it is bad or stale."""
        now = self._world.now
        found = self._field.reading(tags.logger_pressure(logger), now)
        if self._is_set_aside(logger):
            return math.nan
        return (
            found.value if found.good and now - (found.confirmed or found.time) < HOUR else math.nan
        )

    def _is_set_aside(self, logger):
        """The daemon hears of the end a little later, and not while the database is down."""
        world, tag = self._world, tags.logger_pressure(logger)
        if world.troubles["database"]:
            self._unheard_at = world.now
        overrides = world.database.overrides.values()
        ended = {one.id: world.now - max(one.until, self._unheard_at) for one in overrides}
        if any(one.element == tag and ended[one.id] <= 2 * world.tick for one in overrides):
            return True
        # A logger that announced works cut off is excused, for a little longer than they last.
        works = (one for one in overrides if one.kind == "shut" and one.start <= world.now)
        shut = [one.element for one in works if ended[one.id] <= HOUR + 2 * world.tick]
        return len(shut) > 1 and cut_off(world.model, shut)[world.model.junction_index[logger]]

    def _may_be_back(self, logger):
        """Its time out of service is over, and the daemon may have acted on it already."""
        tag, overrides = tags.logger_pressure(logger), self._world.database.overrides.values()
        is_out = any(one.element == tag and one.in_force(self._world.now) for one in overrides)
        return self._is_set_aside(logger) and not is_out

    def _shows_room(self, process, logger):
        read_at, told = process.told.get(tags.logger_pressure(logger), (None, None))
        return self._is_set_aside(logger) or bool(
            told
            and told.good
            and told.value > self._minimum_m(logger) - 0.15
            and read_at == self._world.now
            and read_at - (told.confirmed or told.time) <= HOUR
        )

    def _minimum_m(self, logger):
        """A weak customer is owed the lowest that the model gives with no control."""
        return self._world.weak_minimum_m if logger in self._layout.weak else MINIMUM_M

    def _top_m(self, link):
        highest_m = self._layout.valve(link).get("max_setpoint_m", math.inf)
        return min(self._layout.own_m[link] + OVER_OWN_M, highest_m)

    def _unmet(self, override):
        plc = self._field.plc
        if override.kind == "hold":
            return abs(self._field.setpoint_m[override.element] - override.pressure_m) > _ROUNDING_M
        if override.kind == "stop-flushing":
            return any(plc.outputs(AFV).values())
        return override.kind == "raise" and not plc.remote

    def _line(self, controller, shown):
        now, field = self._world.now, self._field
        holds = controller.guard.holds if controller else ()
        return " ".join(
            (
                f"{now:%H:%M} {'mpcd' if field.plc.remote else 'PLC '}",
                *(f"{k}={m:.1f}/{floor_m(holds, k, now):.1f}" for k, m in field.setpoint_m.items()),
                *(f"{name}={value_m:.1f}" for name, value_m in shown.items()),
                *(hold.state for hold in holds),
                *(alarm.code for alarm in (controller.alarms if controller else ())),
            )
        )


@dataclass(frozen=True)
class _Kept:
    session: object
    host: str
    time: datetime
    holds: tuple
    oldest: datetime | None


def _lift_m(holds, link):
    return max((hold.lift_m.get(link, 0) - hold.released_m for hold in holds), default=0.0)
