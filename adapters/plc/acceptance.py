"""The site acceptance test: try a PLC's side of the handover, and move no valve."""

from collections.abc import Callable
from dataclasses import dataclass

from mpcd.control.ports import PlantError, Value
from mpcd.errors import MpcdError
from mpcd.records import tags
from mpcd.site.schema import Site
from mpcd_adapters.plc.probe import PlcProbe, SecondWriter
from mpcd_adapters.plc.record import AcceptanceRecord, TrialResult, ValveHeld
from mpcd_adapters.plc.scalar_trials import ScalarTrials
from mpcd_adapters.plc.schedule_trials import ScheduleTrials
from mpcd_adapters.plc.structured_text import MISSED_BEATS
from mpcd_adapters.plc.trial import Held, NotTried, Trial, TrialFailed, in_force

_BEATS_WATCHED = 1.5  # A daemon in control beats at least once in this many of its periods.
_STOP_IT = "Stop it, wait for the PLC to fall back, and try again."


@dataclass(frozen=True)
class Witness:
    """The person who runs the test."""

    agrees: Callable[[list[ValveHeld]], bool]
    is_told: Callable[[str], None]


def duration_s(site: Site) -> float:
    """About how long the test writes for. Nearly all of it goes on the heartbeat's trials."""
    return (2 * MISSED_BEATS + 1) * site.control.heartbeat_s + 3 * site.control.acknowledge_s


async def accept(probe: PlcProbe, witness: Witness) -> AcceptanceRecord:
    """Raise `MpcdError`, with nothing written, unless it is safe and agreed to begin."""
    site = probe.site
    await _require_local_control(probe)
    if not witness.agrees(_listed(await in_force(probe))):
        raise MpcdError("The test was not agreed to. Nothing was written.")
    # Both are read again, since the question may have waited for hours.
    witness.is_told("Listening for another writer")
    await _require_silence(probe)
    await _require_local_control(probe)
    held, began = await in_force(probe), probe.clock.now()

    suite = (ScalarTrials if site.control.handover == "scalar" else ScheduleTrials)(probe, held)
    results: dict[str, TrialResult] = {}
    farewell = suite.farewell
    try:
        for trial in suite.trials():
            witness.is_told(trial.name)
            results[trial.name] = await _result(trial, results)
            if results[trial.name].outcome == "failed":
                await _hand_back(probe, farewell()[:1])
    except SecondWriter:
        farewell = list  # To hand back now would end the other's control.
        raise
    finally:
        ending = await _hand_back(probe, farewell())
    trials = [*results.values(), ending]
    return AcceptanceRecord(
        site.name, site.opcua.url, site.control.handover, began, _listed(held), trials
    )


async def _result(trial: Trial, earlier: dict[str, TrialResult]) -> TrialResult:
    if unmet := [need.name for need in trial.needs if earlier[need.name].outcome != "passed"]:
        return TrialResult(trial.name, "not tried", f'It needs "{unmet[0]}" to pass.')
    try:
        return TrialResult(trial.name, "passed", await trial.run())
    except NotTried as reason:
        return TrialResult(trial.name, "not tried", str(reason))
    except (TrialFailed, PlantError) as fault:
        return TrialResult(trial.name, "failed", str(fault))


async def _hand_back(probe: PlcProbe, writes: list[dict[str, Value]]) -> TrialResult:
    name = "Left in local control"
    try:
        for values in writes:
            await probe.write(values)
        if not writes or probe.site.control.handover == "scalar":
            return TrialResult(name, "passed", "The heartbeat was left at 0.")
        async for _ in probe.watch(probe.site.control.acknowledge_s):
            if await probe.read(tags.ACTIVE) == 0:
                return TrialResult(name, "passed", "The PLC follows no plan.")
        cause = "The PLC still follows a plan."
    except PlantError as error:
        cause = str(error)
    return TrialResult(name, "failed", f"{cause} Put it in local control by hand, now.")


async def _require_local_control(probe: PlcProbe) -> None:
    if probe.site.control.handover == "scalar":
        return
    active = await probe.read(tags.ACTIVE)
    if active is None:
        raise MpcdError(f"{tags.ACTIVE} holds no good value. Run mpcd check.")
    if active:
        raise MpcdError(f"The PLC follows a plan, so a daemon may be in control. {_STOP_IT}")


async def _require_silence(probe: PlcProbe) -> None:
    """A daemon with another log shares no lock with this test, so only its heartbeat shows it."""
    first = await probe.read(tags.HEARTBEAT)
    if first is None:
        raise MpcdError(f"{tags.HEARTBEAT} holds no good value. Run mpcd check.")
    if first:
        async for _ in probe.watch(_BEATS_WATCHED * probe.site.control.heartbeat_s):
            if await probe.read(tags.HEARTBEAT) != first:
                raise MpcdError(f"A daemon is sending the PLC heartbeats. {_STOP_IT}")


def _listed(held: Held) -> list[ValveHeld]:
    return [
        ValveHeld(valve.label, round(value, 3), valve.kind.unit, valve in held.enabled)
        for valve, value in held.values.items()
    ]
