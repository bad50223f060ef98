"""One cycle: read, plan, verify, recheck and hand over; or else carry on, or hand control back."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import structlog

from mpcd.control import summaries
from mpcd.control.ahead import EarlyPlan, still_fits
from mpcd.control.history import RunHistory
from mpcd.control.ports import PlantError
from mpcd.control.read.conditions import assemble, with_enables_of, with_valves
from mpcd.control.read.overrides import not_from_works
from mpcd.control.read.validate import dated
from mpcd.control.services import CycleServices
from mpcd.control.summaries import clause
from mpcd.control.threads import in_thread
from mpcd.control.write import interlocks
from mpcd.control.write.plant_writer import ActivePlan
from mpcd.planning.check import check
from mpcd.records import alarms
from mpcd.records.actuators import (
    disabled_ids,
)
from mpcd.records.conditions import Conditions
from mpcd.records.limits import MAX_RANGE
from mpcd.records.plan import Plan, Verdict, Violation
from mpcd.records.run import Alarm, Outcome, Run
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site

log = structlog.get_logger()

# With feedback, a smaller excess over the range limit is within the corrected model's own error.
_RANGE_DUE_M = 1.0
_RANGE_AHEAD_M = 3.0


class PlanUnusable(Exception):
    """A plan cannot be used. The message is a clause that follows "because"."""

    def __init__(self, code: str, cause: str) -> None:
        super().__init__(cause)
        self.alarm = Alarm(code, summaries.sentence(cause))


class _StalePlan(PlanUnusable):
    """The valves or the time changed during the solve, so a second solve may succeed."""


class _LockLost(Exception):
    """Another daemon may control the site, so nothing at all may be written."""


class Cycle:
    """Fills in `run` as it goes."""

    def __init__(
        self,
        services: CycleServices,
        history: RunHistory,
        run: Run,
        last: Schedule | None,
        early: EarlyPlan | None = None,
    ) -> None:
        self.run = run
        self._services = services
        self._site = services.model.site
        self._history = history
        self._last = last
        self._early = early
        self._solve_until = time.monotonic() + services.solver.deadline_s

    async def complete(self) -> None:
        """Reach an outcome whatever happens. Only a cancellation is raised, once it is noted."""
        try:
            try:
                async with asyncio.timeout(self._services.deadline_s):
                    await self._decide()
            except TimeoutError:
                late = f"the cycle passed its deadline of {self._services.deadline_s:.0f} s"
                await self._give_up(PlanUnusable(alarms.DEADLINE, late))
            except _LockLost:
                raise
            except Exception as error:
                log.exception("The cycle crashed")
                cause = f"mpcd met an error of its own ({type(error).__name__}: {error})"
                await self._give_up(PlanUnusable(alarms.INTERNAL_ERROR, cause))
        except _LockLost:
            self.run = interrupted(self.run, "lost the site's lock")
        except asyncio.CancelledError as cancelled:
            self.run = interrupted(self.run, str(cancelled) or "was stopped")
            raise

    async def _decide(self) -> None:
        try:
            try:
                await self._plan_anew()
            except _StalePlan as stale:
                log.info("Planning again", cause=str(stale))
                await self._plan_anew()
        except PlanUnusable as unusable:
            try:
                await self._carry_on(unusable)
            except PlanUnusable as second:
                await self._give_up(unusable, second)

    async def _plan_anew(self) -> None:
        async with self._stage("read"):
            conditions = await self._read()
        async with self._stage("plan"):
            conditions, plan = self._take_early() or (conditions, await self._solve(conditions))
            objection = await self._objection(conditions, plan.schedule, plan.verdict)
            if objection and conditions.zone_min_pressure_m:
                log.warning("Solving again without the raised minimums", cause=objection)
                conditions = _without_raises(conditions)
                self._note(conditions=conditions)
                plan = await self._solve(conditions)
                objection = await self._objection(conditions, plan.schedule, plan.verdict)
        schedule = _verified(plan, objection)
        async with self._stage("write"):
            schedule = await self._write(schedule, conditions)
        self._conclude(plan, schedule, conditions)

    async def _read(self) -> Conditions:
        services, before = self._services, self._history.last_read
        inputs, unreachable = await services.reader.everything(before)
        now = services.clock.now()
        inputs = dated(inputs, before, now)
        situation = await in_thread(
            lambda: assemble(services.model, inputs, self._history, services.writer.followed, now)
        )
        conditions = situation.conditions
        if unreachable and (active := services.writer.active):
            conditions = with_enables_of(active.conditions, conditions)
        self._note(inputs=situation.inputs, conditions=conditions)
        observer, guard, followed = services.observer, services.guard, services.writer.followed
        observer.rely_on(services.amend(conditions))
        if not unreachable:
            observer.note(inputs, followed)
            await guard.watch(inputs)
        conditions = await observer.inform(conditions, followed is not None)
        conditions = guard.constrain(services.amend(conditions))
        observer.rely_on(conditions)
        learned = observer.known.learned
        self._note(
            inputs=observer.doubted(situation.inputs), conditions=conditions, learned=learned
        )
        if unreachable:
            raise PlanUnusable(alarms.PLANT_UNREACHABLE, clause(unreachable))
        if situation.obstacle:
            raise PlanUnusable(alarms.BAD_INPUT, situation.obstacle)
        return conditions

    def _take_early(self) -> tuple[Conditions, Plan] | None:
        early, self._early = self._early, None
        if early is None or not still_fits(early, self._services, self.run):
            return None
        self._note(inputs=early.inputs, conditions=early.conditions, plan=early.plan)
        self._note(
            warm_start=early.warm_start, seconds={**self.run.seconds, "early": early.seconds}
        )
        return early.conditions, early.plan

    async def _solve(self, conditions: Conditions) -> Plan:
        solver, warm = self._services.solver, self._history.warm_start
        plan = await solver.plan(conditions, warm, self._solve_until)
        if warm and plan.status == "failed" and time.monotonic() < self._solve_until:
            log.warning("Solving again without the warm start", cause=plan.message)
            plan, warm = await solver.plan(conditions, None, self._solve_until), None
        self._note(plan=plan, warm_start=warm)
        return plan

    async def _objection(
        self, conditions: Conditions, schedule: Schedule | None, verdict: Verdict | None
    ) -> str | None:
        """Judge by the site's own limits, so that asking for more pressure never costs control."""
        if schedule is None or verdict is None:
            return None
        if interlocks.judge_verdict(self._site, verdict) and conditions.zone_min_pressure_m:
            plain = _without_raises(conditions)
            verdict = await in_thread(lambda: check(self._services.model, plain, schedule))
        return interlocks.judge_verdict(self._site, verdict)

    async def _write(self, schedule: Schedule, conditions: Conditions) -> Schedule:
        """Return the schedule as it was handed over, which the guard may have raised."""
        writer = self._services.writer
        await self._require_lock()
        result = await writer.hand_over(lambda: self._recheck(schedule, conditions))
        if earlier := self.run.handover:
            result = result and replace(result, writes=earlier.writes + result.writes)
        self._note(handover=result)
        if result and not result.acknowledged:
            cause = f"the handover failed: {clause(result.problem or 'no reason was given')}"
            raise PlanUnusable(alarms.HANDOVER_FAILED, cause)
        return writer.active.schedule if writer.active else schedule

    async def _recheck(self, schedule: Schedule, planned: Conditions) -> ActivePlan:
        """Check enables, bounds and moves against the valves as they are now."""
        services, site = self._services, self._site
        try:
            inputs = await services.reader.valves()
        except PlantError as error:
            raise PlanUnusable(alarms.PLANT_UNREACHABLE, clause(str(error))) from None
        now = services.clock.now()
        valves = with_valves(planned, site, inputs, services.writer.followed, now)
        schedule = services.guard.protect(schedule, valves)
        step = schedule.step_at(now)
        if step is None:
            raise _StalePlan(alarms.PLAN_REFUSED, "the plan does not cover the present time")
        if objection := (
            interlocks.judge_enables(planned, valves)
            or interlocks.judge_valves(site, valves, schedule, step)
            or services.guard.objection(schedule, valves)
        ):
            raise _StalePlan(alarms.PLAN_REFUSED, f"just before the write, {objection}")
        return ActivePlan(schedule, planned, step)

    def _conclude(self, plan: Plan, schedule: Schedule, conditions: Conditions) -> None:
        raised = self._input_alarms()
        outcome: Outcome = "degraded" if raised else "ok"
        if plan.violations:
            outcome = "relaxed"
            breaches = [summaries.breach(self._site, violation) for violation in plan.violations]
            message = f"The limits cannot all hold: {summaries.first_of(breaches)}."
            raised.insert(0, Alarm(alarms.PLAN_RELAXED, message))
        if plan.timed_out:
            message = "The solver met its deadline, so this is the best plan that it had."
            raised.append(Alarm(alarms.DEADLINE, message))
        guard, observer = self._services.guard, self._services.observer
        in_field = (
            *guard.alarms,
            *observer.equipment.alarms(self.run.started),
            *observer.known.alarms,
        )
        # A sensor that is set aside is among the bad inputs too.
        told = (alarm for alarm in (*in_field, *raised) if alarm.code != alarms.SENSOR_FAULT)
        remarks = [clause(alarm.message.partition(" It began at")[0]) for alarm in told]
        unforeseen = not_from_works(self._services.model, conditions, plan.violations)
        if not any(_needs_an_operator(self._site, one, self.run.started) for one in unforeseen):
            raised = [alarm for alarm in raised if alarm.code != alarms.PLAN_RELAXED]
        if conditions.no_flushing and self._site.cleaning:
            remarks.append("flushing is stopped")
        if disabled := disabled_ids(conditions):
            remarks.append(f"disabled: {', '.join(disabled)}")
        summary = summaries.planned(self._site, schedule, remarks)
        self._note(outcome=outcome, summary=summary, in_force=schedule, alarms=tuple(raised))

    async def _carry_on(self, unusable: PlanUnusable) -> None:
        """Keep the rest of the last plan, if it passes the same check under today's conditions."""
        writer, last = self._services.writer, self._last
        if isinstance(unusable, _StalePlan):
            await self._read()
        conditions = self.run.conditions
        step = last.step_at(conditions.start) if last and conditions else None
        if last is None or conditions is None or step is None:
            return await self._give_up(unusable)
        with self._timed("carry"):
            rest = await self._checked_rest(last, step, conditions)
            kept = rest == last.rest(step) and await writer.keep(conditions)
            if not kept:
                rest = await self._write(rest, conditions)
        in_force = writer.active.schedule if kept and writer.active else rest
        summary = summaries.carried(self._site, in_force, str(unusable))
        raised = (Alarm(alarms.PLAN_CARRIED, summary), *self._alarms_of(unusable))
        self._note(outcome="carried", summary=summary, in_force=in_force, alarms=raised)

    async def _checked_rest(self, last: Schedule, step: int, conditions: Conditions) -> Schedule:
        objection = interlocks.judge_shape(self._site, last)
        rest = interlocks.as_followed(self._site, last.rest(step), conditions)
        if not objection:
            plain = _without_raises(conditions)
            verdict = await in_thread(lambda: check(self._services.model, plain, rest))
            objection = interlocks.judge_verdict(self._site, verdict)
        if objection:
            raise PlanUnusable(alarms.PLAN_REFUSED, objection)
        return rest

    async def _give_up(self, unusable: PlanUnusable, with_last: PlanUnusable | None = None) -> None:
        await self._require_lock()
        writer, cause = self._services.writer, str(unusable)
        if with_last and str(with_last) != cause:
            cause += f"; nor can the last plan go on: {with_last}"
        if await self._services.guard.keep_control():
            summary = summaries.kept_by_the_guard(cause)
            raised = (Alarm(alarms.PLAN_CARRIED, summary), *self._alarms_of(unusable))
            self._note(outcome="carried", summary=summary, in_force=writer.followed, alarms=raised)
            return
        await writer.release()
        summary = summaries.no_plan(self._site, cause)
        raised = (Alarm(alarms.NO_PLAN, summary), *self._alarms_of(unusable))
        self._note(outcome="failed", summary=summary, in_force=None, alarms=raised)

    async def _require_lock(self) -> None:
        if not await self._services.writer.may_write():
            raise _LockLost

    def _alarms_of(self, unusable: PlanUnusable) -> list[Alarm]:
        if unusable.alarm.code in (alarms.PLANT_UNREACHABLE, alarms.BAD_INPUT):
            return [unusable.alarm]
        return [unusable.alarm, *self._input_alarms()]

    def _input_alarms(self) -> list[Alarm]:
        excused = self._services.observer.dry_loggers
        excused.update(self.run.conditions.sensors_out_of_service if self.run.conditions else ())
        in_use = (found for found in self.run.inputs if found.tag not in excused)
        bad = [summaries.bad_input(found) for found in in_use if found.problem]
        return [Alarm(alarms.BAD_INPUT, summaries.sentence(summaries.first_of(bad)))] if bad else []

    @asynccontextmanager
    async def _stage(self, name: str) -> AsyncIterator[None]:
        """Log the run before each stage, so that it tells where a killed daemon was."""
        self._note(stage=name)
        await self._services.save(self.run)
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


def _verified(plan: Plan, objection: str | None) -> Schedule:
    if plan.status == "failed" and plan.timed_out:
        raise PlanUnusable(alarms.DEADLINE, clause(plan.message))
    if objection:
        raise PlanUnusable(alarms.PLAN_REFUSED, f"the new plan failed its check: {objection}")
    if plan.status == "failed" or plan.schedule is None or plan.verdict is None:
        raise PlanUnusable(alarms.SOLVE_FAILED, f"the solve failed: {clause(plan.message)}")
    return plan.schedule


def _without_raises(conditions: Conditions) -> Conditions:
    return replace(conditions, zone_min_pressure_m={})


def _needs_an_operator(site: Site, violation: Violation, now: datetime) -> bool:
    """Corrections move each hour, and with them a range that is nearly kept or is hours away."""
    if violation.limit != MAX_RANGE.key or not site.learns:
        return True
    is_due = violation.time < now + timedelta(minutes=site.control.interval_minutes)
    return violation.amount > (_RANGE_DUE_M if is_due else _RANGE_AHEAD_M)


def interrupted(run: Run, how: str) -> Run:
    """Close a run that did not reach its end."""
    summary = summaries.interrupted(run, how)
    raised = (Alarm(alarms.INTERRUPTED, summary),)
    return replace(run, outcome="failed", summary=summary, in_force=None, alarms=raised)
