"""What can be seen of a PLC that takes one setpoint at a time, without moving a valve."""

from mpcd.control.ports import Value
from mpcd.control.write.handover import setpoints
from mpcd.records import tags
from mpcd.records.actuators import build_schedule
from mpcd_adapters.plc.probe import PlcProbe
from mpcd_adapters.plc.structured_text import MISSED_BEATS
from mpcd_adapters.plc.trial import Held, NotTried, Trial, TrialFailed, require_unmoved

_UNSEEN = (
    "The PLC left its setpoint tags as they were, so a fallback does not show. Watch its panel."
)


class ScalarTrials:
    """Such a PLC has no `plan.active`. It shows a fallback only if it resets its setpoint tags."""

    def __init__(self, probe: PlcProbe, held: Held) -> None:
        site = probe.site
        self._probe, self._held, self._control = probe, held, site.control
        self._timeout_s = MISSED_BEATS * site.control.heartbeat_s
        series = {valve: (value,) for valve, value in held.values.items()}
        step = build_schedule(probe.clock.now(), site.horizon.step_s, 1, series)
        self._setpoints: dict[str, Value] = {
            valve.tag("setpoint"): value for valve, value in setpoints(site, step, 0).items()
        }
        self._shows_fallback = False

    def trials(self) -> list[Trial]:
        good = Trial("Good setpoints", self._good_setpoints)
        return [
            good,
            Trial("Fallback on request", self._hand_back, (good,)),
            Trial("Steady heartbeat", self._steady_heartbeat, (good,)),
            Trial("Lost heartbeat", self._lost_heartbeat, (good,)),
            Trial("Refusals", self._refusals),
        ]

    def farewell(self) -> list[dict[str, Value]]:
        return [{tags.HEARTBEAT: 0}]

    async def _good_setpoints(self) -> str:
        await self._take_control()
        await require_unmoved(self._probe, self._held)
        return "They read back as written, and the valves held their setpoints."

    async def _hand_back(self) -> str:
        await self._take_control()
        await self._probe.write({tags.HEARTBEAT: 0})
        wait_s = min(self._control.acknowledge_s, self._timeout_s - self._control.heartbeat_s)
        if (passed_s := await self._falls_back(wait_s)) is None:
            raise NotTried(_UNSEEN)
        self._shows_fallback = True
        return f"It fell back {passed_s:.1f} s after heartbeat 0."

    async def _steady_heartbeat(self) -> str:
        await self._take_control()
        wait_s = self._timeout_s + self._control.heartbeat_s
        if (passed_s := await self._falls_back(wait_s, beating=True)) is not None:
            raise TrialFailed(f"The PLC fell back after {passed_s:.0f} s, despite the heartbeat.")
        if not self._shows_fallback:
            raise NotTried(_UNSEEN)
        return f"It kept the setpoints for {wait_s:g} s."

    async def _lost_heartbeat(self) -> str:
        await self._take_control()
        wait_s = self._timeout_s + self._control.acknowledge_s
        passed_s = await self._falls_back(wait_s)
        if passed_s is None and not self._shows_fallback:
            raise NotTried(_UNSEEN)
        should = f"It should fall back after {self._timeout_s:g} s."
        if passed_s is None:
            raise TrialFailed(f"The PLC kept the setpoints {wait_s:g} s without a beat. {should}")
        if passed_s < self._timeout_s - self._control.heartbeat_s:
            raise TrialFailed(f"The PLC fell back after only {passed_s:.0f} s. {should}")
        if not self._shows_fallback:
            raise TrialFailed("The PLC fell back on its timeout, but not on heartbeat 0.")
        return f"It fell back after {passed_s:.0f} s."

    async def _refusals(self) -> str:
        raise NotTried("A wrong setpoint that the PLC took would act at once. Try them on a bench.")

    async def _take_control(self) -> None:
        await self._probe.stage(self._setpoints)
        await self._probe.beat()

    async def _falls_back(self, wait_s: float, *, beating: bool = False) -> float | None:
        async for passed_s in self._probe.watch(wait_s, beating=beating):
            if not await self._probe.shows(self._setpoints):
                return passed_s
        return None
