"""What a PLC that takes schedules must do, as `docs/handover.md` states it.

In every plan, the step that holds now has the setpoints already in force.
"""

import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import cast

from mpcd.control.ports import Value
from mpcd.control.write.confirm import allowed_skew_s, read_with_clock
from mpcd.control.write.handover import REFUSAL_REASONS, Refusal
from mpcd.control.write.staging import checksum, staged
from mpcd.records import tags
from mpcd.records.actuators import Actuator, build_schedule
from mpcd.records.schedule import Series
from mpcd_adapters.plc.probe import PlcAnswer, PlcProbe, TagNotWritten
from mpcd_adapters.plc.structured_text import EARLY_S, MISSED_BEATS
from mpcd_adapters.plc.trial import Held, NotTried, Trial, TrialFailed, require_unmoved

_EXCESS = 0.1  # in m or L/s: how far a value goes past a limit; 50 times what a PLC allows
_CLOCK_RESOLUTION_S = 2  # Times on the wire are whole seconds.
_SHORT_PLAN_S = 3  # how long the plan that is left to expire runs, beyond the time to send it
_LATE_BY_S = 60  # how much too late the plan starts that must be refused for it

Plan = dict[str, Value]


class ScheduleTrials:
    def __init__(self, probe: PlcProbe, held: Held) -> None:
        self._probe, self._held, self._site = probe, held, probe.site
        self._patience_s = probe.site.control.acknowledge_s
        self._timeout_s = MISSED_BEATS * probe.site.control.heartbeat_s
        self._skew_s = allowed_skew_s(probe.site)
        self._ahead_s = 0.0
        """By the PLC's own clock, once that has been measured."""
        self._commit_s = 0.0
        """The longest that a good plan has taken."""

    def trials(self) -> list[Trial]:
        good = Trial("Good plan", self._good_plan)
        back = Trial("Fallback on request", self._hand_back, (good,))
        lost = Trial("Lost heartbeat", self._lost_heartbeat, (good,))
        own = Trial("PLC's clock", self._own_clock, (good,))
        # A wrong value waits in a late step. It is sent only once no such step can be reached.
        safeguards = (back, lost, own)
        return [
            Trial("Server's clock", self._reported_clock),
            good,
            back,
            Trial("Steady heartbeat", self._steady_heartbeat, (good,)),
            lost,
            own,
            Trial("Fallback at expiry", self._expiry, (own,)),
            Trial("Refusal 1: checksum", self._bad_checksum, (good,)),
            Trial("Refusal 2: time", self._bad_times, (own,)),
            Trial("Refusal 3: bounds", self._bad_bounds, safeguards),
            Trial("Refusal 4: move", self._bad_moves, safeguards),
        ]

    def farewell(self) -> list[Plan]:
        """Hand back, and leave no wrong value staged and nothing that could be committed."""
        return [{tags.HEARTBEAT: 0}, self._plan() | {tags.CHECKSUM: 0}]

    async def _reported_clock(self) -> str:
        probe = self._probe
        readings, skew = await read_with_clock(probe.plant, self._site, probe.clock, [tags.ACTIVE])
        if skew:
            raise TrialFailed(f"Give both one time source: {skew}.")
        if not readings[tags.CLOCK].good:
            raise NotTried("The server does not tell its time.")
        return f"It is within {self._skew_s:g} s of this host's."

    async def _good_plan(self) -> str:
        await self._take_control()
        await require_unmoved(self._probe, self._held)
        # The clock is measured with plans of one step, so any other fault with those shows here.
        refusal = await self._refusal_of_plan_that_ends_in(self._site.horizon.step_s / 2)
        if refusal not in (Refusal.NONE, Refusal.TIME):
            raise TrialFailed(f"The PLC refused a good plan of one step, with {_reason(refusal)}.")
        return f"It was taken in {self._commit_s:.1f} s, and the valves held their setpoints."

    async def _hand_back(self) -> str:
        await self._take_control()
        await self._probe.write({tags.HEARTBEAT: 0})
        # Sooner than the timeout, which would otherwise pass for an answer.
        wait_s = min(self._patience_s, self._timeout_s - self._site.control.heartbeat_s)
        if (passed_s := await self._falls_back(wait_s)) is None:
            raise TrialFailed(f"The PLC still followed the plan {wait_s:g} s after heartbeat 0.")
        await self._require_no_resumption()
        return f"It fell back {passed_s:.1f} s after heartbeat 0, and stayed in local control."

    async def _steady_heartbeat(self) -> str:
        await self._take_control()
        wait_s = self._timeout_s + self._site.control.heartbeat_s
        if (passed_s := await self._falls_back(wait_s, beating=True)) is not None:
            raise TrialFailed(f"The PLC fell back after {passed_s:.0f} s, despite the heartbeat.")
        return f"It followed the plan for {wait_s:g} s."

    async def _lost_heartbeat(self) -> str:
        await self._take_control()
        await self._probe.beat()
        wait_s, beat_s = self._timeout_s + self._patience_s, self._site.control.heartbeat_s
        repeats = 0
        async for passed_s in self._probe.watch(wait_s):
            if await self._probe.read(tags.ACTIVE) == 0:
                break
            if passed_s // beat_s > repeats:  # as a gateway does, which writes its cache again
                repeats += 1
                await self._probe.beat(again=True)
        else:
            raise TrialFailed(
                f"The PLC still followed the plan {wait_s:g} s after the heartbeat last changed."
                f" It should fall back after {self._timeout_s:g} s."
            )
        if passed_s < self._timeout_s - beat_s:
            raise TrialFailed(
                f"The PLC fell back after {passed_s:.0f} s, so one late heartbeat would end"
                f" control. It should wait {self._timeout_s:g} s."
            )
        await self._require_no_resumption()
        return f"It fell back after {passed_s:.0f} s, and stayed in local control."

    async def _own_clock(self) -> str:
        """Find when the PLC takes a plan to have expired, since a gateway hides its clock."""
        least_s, most_s = -self._skew_s, self._skew_s
        if not await self._refusal_of_plan_that_ends_in(least_s):
            raise TrialFailed(
                f"The PLC took a plan that ended {self._skew_s:g} s before. Its clock is behind,"
                " or it does not test the expiry."
            )
        if refusal := await self._refusal_of_plan_that_ends_in(most_s):
            remedy = " Its clock must keep UTC." if refusal == Refusal.TIME else ""
            raise TrialFailed(
                f"The PLC refused a plan with {self._skew_s:g} s to run, with"
                f" {_reason(refusal)}.{remedy}"
            )
        while most_s - least_s > _CLOCK_RESOLUTION_S:
            middle_s = (least_s + most_s) / 2
            if not await self._refusal_of_plan_that_ends_in(middle_s):
                most_s = middle_s
            else:
                least_s = middle_s
        self._ahead_s = most_s
        doubt_s = math.ceil(_CLOCK_RESOLUTION_S + self._commit_s)
        return f"By the plans that it takes, it is {round(least_s)} s ahead, to within {doubt_s} s."

    async def _expiry(self) -> str:
        life_s = _SHORT_PLAN_S + 2 * self._commit_s
        await self._take_control(self._ending_in(self._ahead_s + life_s))
        wait_s = life_s + _CLOCK_RESOLUTION_S + self._patience_s
        if await self._falls_back(wait_s, beating=True) is None:
            raise TrialFailed(f"The PLC still followed a plan {self._patience_s:g} s past its end.")
        return "It fell back when the plan ended."

    async def _bad_checksum(self) -> str:
        plan = self._plan(self._probe.now() - 1)
        plan[tags.CHECKSUM] = cast(int, plan[tags.CHECKSUM]) ^ 1
        await self._require_refusal("a wrong checksum", plan, Refusal.CHECKSUM)
        return "It refused a wrong checksum, and kept its plan."

    async def _bad_times(self) -> str:
        step_s, now = self._site.horizon.step_s, self._probe.now()
        ragged = self._plan(steps=1)
        ragged[tags.EXPIRY] = cast(int, ragged[tags.EXPIRY]) + 1
        arrays = [value for value in ragged.values() if isinstance(value, tuple)]
        start, expiry = cast(int, ragged[tags.START]), cast(int, ragged[tags.EXPIRY])
        ragged[tags.CHECKSUM] = checksum(start, step_s, expiry, arrays)
        early = self._plan(now + self._ahead_s + EARLY_S + _LATE_BY_S + 3 * self._patience_s)
        await self._require_refusal("a start too far ahead", early, Refusal.TIME)
        await self._require_refusal("an end in the past", self._ending_in(-step_s), Refusal.TIME)
        # With no whole number of steps, a PLC may as well find that the checksum is wrong.
        await self._require_refusal("part of a step", ragged, Refusal.TIME, Refusal.CHECKSUM)
        return "It refused plans that were early, expired or not whole steps, and kept its plan."

    async def _bad_bounds(self) -> str:
        return await self._refuses_each(dict(self._past_bounds()), Refusal.BOUNDS)

    async def _bad_moves(self) -> str:
        return await self._refuses_each(dict(self._past_moves()), Refusal.MOVE)

    def _past_bounds(self) -> Iterator[tuple[str, dict[Actuator, Series]]]:
        """Approach each bound in moves that are allowed, so that only the bound is broken."""
        for valve in self._held.enabled:
            now, travel, excess = self._held.values[valve], valve.travel, self._excess(valve)
            for target in filter(math.isfinite, (travel.lowest - excess, travel.highest + excess)):
                stride = travel.max_move - excess if travel.max_move else math.inf
                if stride > 0:
                    moves = max(math.ceil(abs(target - now) / stride), 1)
                    path = tuple(now + (target - now) * (k + 1) / moves for k in range(moves))
                    yield f"{valve.label} at {target:g} {valve.kind.unit}", {valve: path}

    def _past_moves(self) -> Iterator[tuple[str, dict[Actuator, Series]]]:
        for valve in self._held.enabled:
            if (travel := valve.travel).max_move is None:
                continue
            move, now = travel.max_move + self._excess(valve), self._held.values[valve]
            for signed in (move, -move):
                if travel.lowest <= now + signed <= travel.highest - self._excess(valve):
                    words = f"{valve.label} moving {signed:+g} {valve.kind.unit}"
                    yield words, {valve: (now + signed,)}

    def _excess(self, valve: Actuator) -> float:
        mapping = tags.mapping(self._site, valve.tag("schedule"))
        return _EXCESS + ((mapping and mapping.resolution) or 0)

    async def _refuses_each(self, cases: dict[str, dict[Actuator, Series]], reason: Refusal) -> str:
        refused = []
        for words, endings in cases.items():
            if all(len(values) < self._site.horizon.steps for values in endings.values()):
                try:
                    await self._require_refusal(words, self._plan(endings=endings), reason)
                except TagNotWritten:
                    words += " (at the server)"
                refused.append(words)
        if not refused:
            raise NotTried("No enabled valve has such a limit that a plan could break.")
        return f"It refused {', '.join(refused)}, and kept its plan."

    def _plan(
        self,
        start: float | None = None,
        steps: int | None = None,
        endings: Mapping[Actuator, Series] | None = None,
    ) -> Plan:
        """Hold every setpoint, but for `endings`, which replace the last steps."""
        steps, series = steps or self._site.horizon.steps, {}
        for valve, value in self._held.values.items():
            ending = (endings or {}).get(valve, ())
            series[valve] = (value,) * (steps - len(ending)) + ending
        begins = datetime.fromtimestamp(int(start or self._probe.now()), UTC)
        return staged(self._site, build_schedule(begins, self._site.horizon.step_s, steps, series))

    def _ending_in(self, seconds: float) -> Plan:
        return self._plan(self._probe.now() + seconds - self._site.horizon.step_s, steps=1)

    async def _take_control(self, plan: Plan | None = None) -> PlcAnswer:
        # Begun some time ago, so that it suits a slow clock and equals no plan that is tried.
        plan = plan or self._plan(self._probe.now() - self._skew_s - 2)
        taken, began = PlcAnswer(0, cast(int, plan[tags.CHECKSUM])), self._probe.now()
        answer = await self._probe.commit(plan, lambda answer: answer == taken)
        if answer.refusal:
            raise TrialFailed(f"The PLC refused a good plan, with {_reason(answer.refusal)}.")
        if answer != taken:
            raise TrialFailed(
                f"After a good plan, {tags.ACTIVE} is {answer.active} and {tags.REFUSAL} is"
                f" {answer.refusal}. They should be {taken.active} and 0."
            )
        self._commit_s = max(self._commit_s, self._probe.now() - began)
        return answer

    async def _refusal_of_plan_that_ends_in(self, seconds: float) -> int:
        before = await self._take_control()
        answer = await self._probe.commit(self._ending_in(seconds), lambda found: found != before)
        return answer.refusal or 0

    async def _require_refusal(self, fault: str, plan: Plan, *reasons: Refusal) -> None:
        # After a good plan, no earlier refusal can pass for this one's.
        before = await self._take_control()
        answer = await self._probe.commit(plan, lambda found: found.refusal in reasons)
        if not answer.refusal:
            await self._probe.write({tags.HEARTBEAT: 0})
            raise TrialFailed(f"The PLC did not refuse a plan with {fault}.")
        if answer.refusal not in reasons:
            given, right = _reason(answer.refusal), _reason(reasons[0])
            raise TrialFailed(f"For a plan with {fault}, the PLC gave {given}, not {right}.")
        if answer.active != before.active:
            raise TrialFailed(f"The PLC refused a plan with {fault}, but did not keep its last.")

    async def _falls_back(self, wait_s: float, *, beating: bool = False) -> float | None:
        async for passed_s in self._probe.watch(wait_s, beating=beating):
            if await self._probe.read(tags.ACTIVE) == 0:
                return passed_s
        return None

    async def _require_no_resumption(self) -> None:
        await self._probe.beat()
        async for _ in self._probe.watch(min(self._patience_s, self._site.control.heartbeat_s)):
            if await self._probe.read(tags.ACTIVE):
                raise TrialFailed("A heartbeat alone resumed the old plan. Only a commit may.")


def _reason(code: int) -> str:
    return f"refusal {code} ({REFUSAL_REASONS.get(code, 'which the handover does not define')})"
