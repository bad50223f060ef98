"""One cycle: read, plan, verify, recheck and hand over; or else carry on, or hand control back."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import structlog

from mpcd.control import rules, wording
from mpcd.control.conditions import assemble, valve_obstacle, with_valves
from mpcd.control.helm import Course, Helm
from mpcd.control.inputs import Reader, dated
from mpcd.control.memory import Memory
from mpcd.control.ports import Clock, PlantError
from mpcd.control.read.observer import Observer
from mpcd.control.solver import Solver
from mpcd.control.threads import in_thread
from mpcd.control.wording import clause
from mpcd.model.site_model import SiteModel
from mpcd.planning.check import check
from mpcd.records import alarms
from mpcd.records.plan import Conditions, Plan, Schedule
from mpcd.records.run import Alarm, Outcome, Run

log = structlog.get_logger()


@dataclass(frozen=True)
class Parts:
    """What lasts from one cycle to the next."""

    model: SiteModel
    clock: Clock
    reader: Reader
    solver: Solver
    helm: Helm
    observer: Observer
    save: Callable[[Run], None]

    @property
    def deadline_s(self) -> float:
        """The longest that a whole cycle may take, in real seconds."""
        site = self.model.site
        exchanges_s = 12 * site.opcua.timeout_s + 4 * site.control.acknowledge_s
        return self.solver.deadline_s + 2 * self.solver.grace_s + exchanges_s


class Setback(Exception):
    """A plan cannot be used. The message is a clause that follows "because"."""

    def __init__(self, code: str, cause: str) -> None:
        super().__init__(cause)
        self.alarm = Alarm(code, wording.sentence(cause))


class _Overtaken(Setback):
    """The valves or the time changed during the solve, so a second solve may succeed."""


class _Deposed(Exception):
    """Another daemon may control the site, so nothing at all may be written."""


class Cycle:
    """Fills in `run` as it goes."""

    def __init__(self, parts: Parts, memory: Memory, run: Run, last: Schedule | None) -> None:
        self.run = run
        self._parts = parts
        self._site = parts.model.site
        self._memory = memory
        self._last = last
        self._solve_until = time.monotonic() + parts.solver.deadline_s

    async def complete(self) -> None:
        """Reach an outcome whatever happens. Only a cancellation is raised, once it is noted."""
        try:
            try:
                async with asyncio.timeout(self._parts.deadline_s):
                    await self._decide()
            except TimeoutError:
                late = f"the cycle passed its deadline of {self._parts.deadline_s:.0f} s"
                await self._give_up(Setback(alarms.DEADLINE, late))
            except _Deposed:
                raise
            except Exception as error:
                log.exception("The cycle crashed")
                cause = f"mpcd met an error of its own ({type(error).__name__}: {error})"
                await self._give_up(Setback(alarms.INTERNAL_ERROR, cause))
        except _Deposed:
            self.run = interrupted(self.run, "lost the site's lock")
        except asyncio.CancelledError as cancelled:
            self.run = interrupted(self.run, str(cancelled) or "was stopped")
            raise

    async def _decide(self) -> None:
        try:
            try:
                await self._plan_anew()
            except _Overtaken as overtaken:
                log.info("Planning again", cause=str(overtaken))
                await self._plan_anew()
        except Setback as setback:
            try:
                await self._carry_on(setback)
            except Setback as second:
                await self._give_up(setback, second)

    async def _plan_anew(self) -> None:
        with self._stage("read"):
            conditions = await self._read()
        with self._stage("plan"):
            plan = await self._solve(conditions)
        schedule = self._verified(plan)
        with self._stage("write"):
            await self._write(schedule, conditions)
        self._conclude(plan, schedule, conditions)

    async def _read(self) -> Conditions:
        parts, before = self._parts, self._memory.last_read
        inputs, unreachable = await parts.reader.everything()
        now = parts.clock.now()
        inputs = dated(inputs, before, now)
        situation = await in_thread(
            lambda: assemble(parts.model, inputs, self._memory, parts.helm.followed, now)
        )
        conditions = situation.conditions
        if unreachable and (course := parts.helm.course):
            was = course.conditions
            conditions = replace(
                conditions,
                disabled_pcvs=was.disabled_pcvs,
                disabled_afvs=was.disabled_afvs,
                flow_in_force_l_s=was.flow_in_force_l_s,
            )
        self._note(inputs=situation.inputs, conditions=conditions)
        observer, remote = parts.observer, parts.helm.followed is not None
        if not unreachable:
            await observer.take(conditions, inputs, remote)
        conditions = await observer.inform(conditions, remote)
        inputs_used = observer.doubted(situation.inputs)
        self._note(inputs=inputs_used, conditions=conditions, learned=observer.known.learned)
        if unreachable:
            raise Setback(alarms.PLANT_UNREACHABLE, clause(unreachable))
        if situation.obstacle:
            raise Setback(alarms.BAD_INPUT, situation.obstacle)
        return conditions

    async def _solve(self, conditions: Conditions) -> Plan:
        solver, warm = self._parts.solver, self._memory.warm_start
        plan = await solver.plan(conditions, warm, self._solve_until)
        if warm and plan.status == "failed" and time.monotonic() < self._solve_until:
            log.warning("Solving again without the warm start", cause=plan.message)
            plan, warm = await solver.plan(conditions, None, self._solve_until), None
        self._note(plan=plan, warm_start=warm)
        return plan

    def _verified(self, plan: Plan) -> Schedule:
        objection = plan.verdict and rules.judge_verdict(self._site, plan.verdict)
        if plan.status == "failed" and plan.timed_out:
            raise Setback(alarms.DEADLINE, clause(plan.message))
        if objection:
            raise Setback(alarms.PLAN_REFUSED, f"the new plan failed its check: {objection}")
        if plan.status == "failed" or plan.schedule is None or plan.verdict is None:
            raise Setback(alarms.SOLVE_FAILED, f"the solve failed: {clause(plan.message)}")
        return plan.schedule

    async def _write(self, schedule: Schedule, conditions: Conditions) -> None:
        helm = self._parts.helm
        await self._require_lock()
        async with helm.turn:
            step = await self._recheck(schedule, conditions)
            result = await helm.take(Course(schedule, conditions, step))
        if earlier := self.run.handover:
            result = result and replace(result, writes=earlier.writes + result.writes)
        self._note(handover=result)
        if result and not result.acknowledged:
            cause = f"the handover failed: {clause(result.problem or 'no reason was given')}"
            raise Setback(alarms.HANDOVER_FAILED, cause)

    async def _recheck(self, schedule: Schedule, planned: Conditions) -> int:
        """Check enables, bounds and moves against the valves as they are now. Return the step."""
        parts, site = self._parts, self._site
        try:
            inputs = await parts.reader.valves()
        except PlantError as error:
            raise Setback(alarms.PLANT_UNREACHABLE, clause(str(error))) from None
        now = parts.clock.now()
        step = schedule.step_at(now)
        if step is None:
            raise _Overtaken(alarms.PLAN_REFUSED, "the plan does not cover the present time")
        valves = with_valves(planned, site, inputs, parts.helm.followed, now)
        if objection := (
            rules.judge_enables(planned, valves)
            or valve_obstacle(site, inputs, valves)
            or rules.judge_valves(site, valves, schedule, step)
        ):
            raise _Overtaken(alarms.PLAN_REFUSED, f"just before the write, {objection}")
        return step

    def _conclude(self, plan: Plan, schedule: Schedule, conditions: Conditions) -> None:
        raised = self._input_alarms()
        outcome: Outcome = "degraded" if raised else "ok"
        if plan.violations:
            outcome = "relaxed"
            breaches = [wording.breach(self._site, violation) for violation in plan.violations]
            message = f"The limits cannot all hold: {wording.first_of(breaches)}."
            raised.insert(0, Alarm(alarms.PLAN_RELAXED, message))
        if plan.timed_out:
            message = "The solver met its deadline, so this is the best plan that it had."
            raised.append(Alarm(alarms.DEADLINE, message))
        remarks = [clause(alarm.message) for alarm in (*self._parts.observer.known.alarms, *raised)]
        if disabled := (*conditions.disabled_pcvs, *conditions.disabled_afvs):
            remarks.append(f"disabled: {', '.join(disabled)}")
        summary = wording.planned(self._site, schedule, remarks)
        self._note(outcome=outcome, summary=summary, in_force=schedule, alarms=tuple(raised))

    async def _carry_on(self, setback: Setback) -> None:
        """Keep the rest of the last plan, if it passes the same check under today's conditions."""
        helm, last = self._parts.helm, self._last
        if isinstance(setback, _Overtaken):
            await self._read()
        conditions = self.run.conditions
        step = last.step_at(conditions.start) if last and conditions else None
        if last is None or conditions is None or step is None:
            return await self._give_up(setback)
        with self._timed("carry"):
            rest = await self._checked_rest(last, step, conditions)
            async with helm.turn:
                kept = rest == last.rest(step) and await helm.still_followed()
                if kept and helm.course:
                    helm.course = replace(helm.course, conditions=conditions)
            if not kept:
                await self._write(rest, conditions)
        in_force = last if kept else rest
        summary = wording.carried(self._site, in_force, str(setback))
        raised = (Alarm(alarms.PLAN_CARRIED, summary), *self._alarms_of(setback))
        self._note(outcome="carried", summary=summary, in_force=in_force, alarms=raised)

    async def _checked_rest(self, last: Schedule, step: int, conditions: Conditions) -> Schedule:
        objection = rules.judge_shape(self._site, last)
        for link in set(conditions.disabled_pcvs) - conditions.setpoint_in_force_m.keys():
            objection = objection or f"the setting of valve {link} is unknown"
        rest = rules.as_followed(last.rest(step), conditions)
        if not objection:
            verdict = await in_thread(lambda: check(self._parts.model, conditions, rest))
            objection = rules.judge_verdict(self._site, verdict)
        if objection:
            raise Setback(alarms.PLAN_REFUSED, objection)
        return rest

    async def _give_up(self, setback: Setback, with_last: Setback | None = None) -> None:
        await self._require_lock()
        async with self._parts.helm.turn:
            await self._parts.helm.release()
        cause = str(setback)
        if with_last and str(with_last) != cause:
            cause += f"; nor can the last plan go on: {with_last}"
        summary = wording.no_plan(self._site, cause)
        raised = (Alarm(alarms.NO_PLAN, summary), *self._alarms_of(setback))
        self._note(outcome="failed", summary=summary, in_force=None, alarms=raised)

    async def _require_lock(self) -> None:
        if not await self._parts.helm.may_write():
            raise _Deposed

    def _alarms_of(self, setback: Setback) -> list[Alarm]:
        if setback.alarm.code in (alarms.PLANT_UNREACHABLE, alarms.BAD_INPUT):
            return [setback.alarm]
        return [setback.alarm, *self._input_alarms()]

    def _input_alarms(self) -> list[Alarm]:
        bad = [wording.bad_input(found) for found in self.run.inputs if found.problem]
        return [Alarm(alarms.BAD_INPUT, wording.sentence(wording.first_of(bad)))] if bad else []

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        """Log the run before each stage, so that it tells where a killed daemon was."""
        self._note(stage=name)
        self._parts.save(self.run)
        with self._timed(name):
            yield

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            seconds = self.run.seconds.get(name, 0) + time.monotonic() - began
            self._note(seconds={**self.run.seconds, name: seconds})

    def _note(self, **fields: Any) -> None:
        self.run = replace(self.run, **fields)


def interrupted(run: Run, how: str) -> Run:
    """Close a run that did not reach its end."""
    summary = wording.interrupted(run, how)
    raised = (Alarm(alarms.INTERRUPTED, summary),)
    return replace(run, outcome="failed", summary=summary, in_force=None, alarms=raised)
