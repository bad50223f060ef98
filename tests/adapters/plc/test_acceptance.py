"""The acceptance test, on sound PLCs and on ones that are broken on purpose."""

import asyncio
import json
import signal
import sys
from datetime import timedelta

import pytest

from mpcd.cli.commands.commissioning.acceptance import acceptance
from mpcd.control.clock import ManualClock, SystemClock
from mpcd.control.write.handover import hand_over
from mpcd.daemon.site_lock import site_lock
from mpcd.errors import MpcdError
from mpcd.records import tags
from mpcd.site.load import load_site
from mpcd_adapters.plc.acceptance import Witness, accept
from mpcd_adapters.plc.probe import PlcProbe
from mpcd_adapters.plc.record import record_text
from mpcd_adapters.simulator.server import PlantServer
from tests.support.block_plc import use_block
from tests.support.kit import (
    HOUR,
    START,
    VILLAGE,
    asynchronous,
    at,
    connected,
    free_port,
    local_plant,
    schedule,
)
from tests.support.sites import village

SCALAR = "control.handover=scalar"
LIMITS = ("pcv.0.max_move_m=9", "pcv.0.min_setpoint_m=30", "pcv.0.max_setpoint_m=60")
BRISK = ("control.heartbeat_s=2", "control.acknowledge_s=1", "horizon.steps=8")
CLOCK = 'tags."plc.clock"="s=Clock"'
AGREEING = Witness(lambda valves: True, lambda stage: None)


class Bench:
    """A plant whose time passes only in the test's pauses, with all that its valves have done."""

    def __init__(self, *overrides, timeout_s=6):
        self.plant = local_plant(*LIMITS, *BRISK, CLOCK, *overrides, timeout_s=timeout_s)
        self.writes, self.positions = [], set()
        self.meanwhile = lambda: None

    async def read(self, names):
        return await self.plant.read(names)

    async def write(self, values):
        self.writes.append(values)
        statuses = await self.plant.write(values)
        self._look()
        return statuses

    async def accept(self, witness=AGREEING):
        probe = PlcProbe(self, self.plant.site, self.plant.clock, self._sleep)
        self.record = await accept(probe, witness)
        return {t.trial: t.seen for t in self.record.trials if t.outcome == "failed"}

    def untried(self):
        return [trial.trial for trial in self.record.trials if trial.outcome == "not tried"]

    async def _sleep(self, seconds):
        self.plant.clock.advance(timedelta(seconds=seconds))
        self.meanwhile()
        self._look()

    def _look(self):
        self.plant.catch_up()
        network = self.plant.simulation
        setpoints = (round(network.setpoint_in_force_m(link), 2) for link in ("V1", "S2"))
        self.positions.add((*setpoints, network.flow_l_s.get("G", 0)))


@pytest.mark.parametrize("is_block", [False, True])
@asynchronous
async def test_a_sound_plc_passes_every_trial_and_no_valve_moves(monkeypatch, is_block):
    if is_block:
        use_block(monkeypatch)
    bench = Bench()
    assert (await bench.accept(), bench.untried()) == ({}, [])
    assert len(bench.positions) == 1 and not bench.plant.plc.remote
    assert "PASSED: 12 passed." in record_text(bench.record)
    assert "PCV V1 at 29.9 m, PCV V1 at 60.1 m" in bench.record.trials[9].seen


@asynchronous
async def test_the_simulated_plc_passes_over_opc_ua_in_other_units(quick_servers):
    units = ('tags."pcv.V1.schedule"={unit="bar"}', 'tags."pcv.S2.schedule"={scale=0.1}')
    model = village(*LIMITS, *BRISK, *units, "opcua.timeout_s=60")
    clock = ManualClock(START)

    async def sleep(seconds):
        clock.advance(timedelta(seconds=seconds))

    async with (
        PlantServer(model, clock, heartbeat_timeout_s=6) as server,
        connected(site := at(model.site, server.url)) as plant,
    ):
        record = await accept(PlcProbe(plant, site, clock, sleep), AGREEING)
    assert [trial for trial in record.trials if trial.outcome != "passed"] == []


BREAKS = {
    "checksum": (("refusal := BAD_CHECKSUM;", ""), "Refusal 1: checksum", "not refuse"),
    "timeout": (("OR silence.Q THEN", "THEN"), "Lost heartbeat", "still followed"),
    "hasty": (("T#6000ms", "T#3500ms"), "Lost heartbeat", "one late heartbeat"),
    "same count": (("heartbeat <> last_heartbeat", "heartbeat > 0"), "Lost heartbeat", "still"),
    "hand back": (("(heartbeat = 0) OR ", ""), "Fallback on request", "after heartbeat 0"),
    "upper bound": (("> HIGHEST[v] +", "> LARGEST +"), "Refusal 3: bounds", "V1 at 60.1 m"),
    "move": (("refusal := BAD_MOVE;", ""), "Refusal 4: move", "V1 moving +9.1 m"),
    "early": ((" OR (now_utc + EARLY_S < staged_start)", ""), "Refusal 2: time", "too far ahead"),
    "expired": (("(now_utc >= staged_expiry) OR ", ""), "PLC's clock", "does not test the expiry"),
    "codes": (("BAD_TIME : DINT := 2", "BAD_TIME : DINT := 9"), "Refusal 2: time", "refusal 9"),
    "datum": (
        ("command[v] := plans[", "command[v] := 1.02 * plans["),
        "Good plan",
        "V1 was sent 50.00",
    ),
    "short plans": (
        ("last_bad_bound[v] >= k_now", "staged_steps = 1"),
        "Good plan",
        "one step, with refusal 3 (a setpoint is outside its valve's bounds)",
    ),
    "mute": (("plan_acknowledged := sequence;", ""), "Good plan", "did not echo"),
}


@pytest.mark.parametrize("fault", BREAKS)
@asynchronous
async def test_the_fault_of_a_broken_plc_is_named(monkeypatch, fault):
    edit, trial, words = BREAKS[fault]
    use_block(monkeypatch, edit)
    bench = Bench(*(["horizon.steps=1"] if fault == "mute" else ["horizon.steps=4"]))
    failed = await bench.accept()
    assert next(iter(failed)) == trial and words in failed[trial]
    assert len(failed) == 1 or fault in ("hand back", "mute")
    assert len(bench.positions) == 1 or fault == "datum"
    assert f"FAILED     {trial}" in record_text(bench.record)


@asynchronous
async def test_no_wrong_value_goes_to_a_plc_that_might_never_fall_back():
    bench = Bench(timeout_s=1e6)
    assert list(await bench.accept()) == ["Lost heartbeat"]
    schedules = {values["pcv.V1.schedule"] for values in bench.writes if tags.START in values}
    assert schedules == {(50.0,) * 8}


@pytest.mark.parametrize(
    ("ahead_s", "faults"), [(-200, []), (200, []), (3600, ["Server's clock", "PLC's clock"])]
)
@asynchronous
async def test_the_plcs_clock_is_measured(ahead_s, faults):
    bench = Bench(f"simulation.habits.clock_ahead_s={ahead_s}")
    assert list(await bench.accept()) == faults
    if not faults:
        measured_s = int(bench.record.trials[5].seen.partition("it is ")[2].split()[0])
        assert measured_s == pytest.approx(ahead_s, abs=2)


@pytest.mark.parametrize(
    ("edits", "failed", "untried"),
    [(None, [], 4), ((), [], 1), ([("OR silence.Q THEN", "THEN")], ["Lost heartbeat"], 1)],
)
@asynchronous
async def test_a_scalar_plc_is_tried_as_far_as_it_shows(monkeypatch, edits, failed, untried):
    if edits is not None:
        use_block(monkeypatch, *edits)
    bench = Bench(SCALAR)
    assert (list(await bench.accept()), len(bench.untried())) == (failed, untried)
    assert len(bench.positions) == 1 and not bench.plant.plc.remote
    assert failed or "PASSED in part" in record_text(bench.record)


@pytest.mark.parametrize(
    "hindrance",
    ["not agreed", "follows a plan", "sending the PLC heartbeats", "outside its bounds"],
)
@asynchronous
async def test_nothing_is_written_unless_it_is_safe_and_agreed(hindrance):
    bench = Bench(*(["pcv.0.max_setpoint_m=45"] if "bounds" in hindrance else []))
    plant = bench.plant
    if "plan" in hindrance:
        await hand_over(plant, plant.site, schedule(45, steps=8))
    if "heartbeats" in hindrance:
        plant.put(tags.HEARTBEAT, 5)
        bench.meanwhile = lambda: plant.put(tags.HEARTBEAT, 6)
    with pytest.raises(MpcdError, match=hindrance):
        await bench.accept(Witness(lambda valves: "agreed" not in hindrance, lambda stage: None))
    assert bench.writes == []


@asynchronous
async def test_the_setpoints_are_those_in_force_once_the_question_is_answered():
    bench = Bench()

    def agrees_late(valves):
        bench.plant.clock.advance(7 * HOUR)
        bench.asked = valves
        return True

    await bench.accept(Witness(agrees_late, lambda stage: None))
    assert bench.asked != bench.record.valves and len(bench.positions) == 1


@asynchronous
async def test_it_stops_writing_when_a_daemon_commits_a_plan():
    bench = Bench()

    def intrude(stage):
        if stage == "Lost heartbeat":
            bench.plant.put(tags.COMMIT, 999)
            bench.writes.clear()

    with pytest.raises(MpcdError, match="Something else has committed"):
        await bench.accept(Witness(lambda valves: True, intrude))
    assert bench.writes == []


def test_the_command_refuses_to_run_beside_the_sites_daemon(tmp_path):
    log = f"log.url={tmp_path}/runs.sqlite"
    plant = f"opcua.url=opc.tcp://127.0.0.1:{free_port()}"
    daemons = site_lock(load_site(VILLAGE, [log]))
    assert daemons.acquire()
    with pytest.raises(MpcdError, match="Stop its daemon"):
        acceptance(VILLAGE, yes=True, overrides=[log, plant])
    daemons.release()


async def command(site, *arguments):
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "mpcd", "acceptance", VILLAGE, *arguments),
        *(word for setting in site for word in ("--set", setting)),
        **dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE),
    )


@asynchronous
async def test_the_command_over_opc_ua(quick_servers, tmp_path):
    """The scalar handover, whose outcome no busy processor can change."""
    brisk = (SCALAR, "control.heartbeat_s=0.1", "control.acknowledge_s=0.5", "opcua.timeout_s=60")
    async with PlantServer(village(*brisk), SystemClock()) as server:
        site = (*brisk, f"opcua.url={server.url}", f"log.url={tmp_path}/runs.sqlite")
        whole = await command(site, "--json")
        record, asked = await whole.communicate(b"y\n")
        assert b"PCV V1 at 50.00 m" in asked and whole.returncode == 0
        assert json.loads(record)["trials"][0]["outcome"] == "passed"

        stopped = await command((*site, "control.heartbeat_s=100"), "--yes")
        while server.plant.plc.registers[tags.HEARTBEAT] == 0:
            await asyncio.sleep(0.05)
        stopped.send_signal(signal.SIGTERM)
        assert b"stopped before its end" in (await stopped.communicate())[1]
        assert server.plant.plc.registers[tags.HEARTBEAT] == 0
