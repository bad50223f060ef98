"""The habits of real servers and PLCs, each shown by the simulated plant on loopback.

Those of certificates and policies are in `test_security.py`.
"""

import asyncio
import json
from contextlib import asynccontextmanager
from datetime import timedelta

import pytest
from asyncua import Client, ua
from asyncua.server.internal_session import InternalSession

from mpcd.control.ports import PlantError
from mpcd.control.read.validate import InputReader
from mpcd.model.site_model import load_model
from mpcd.records import tags
from mpcd.records.run import Run
from mpcd_adapters.opcua import connection, telemetry
from mpcd_adapters.opcua.survey import survey
from tests.support.kit import (
    HOUR,
    START,
    asynchronous,
    connected,
    run_cycles,
    schedule,
    served,
    village,
    writing,
)
from tests.support.rig import until

FORECAST, HEAD, PRESSURE = "zone.all.forecast", "source.NORTH.head", "logger.C.pressure"
SCALAR = ("control.handover=scalar", "control.acknowledge_s=0.2")


@asynccontextmanager
async def plant_with(*settings, **habits):
    """Yield a server with these habits, and a daemon's side of a connection to it."""
    habits = [f"simulation.habits.{key}={json.dumps(value)}" for key, value in habits.items()]
    async with (
        served(village(*settings, *habits)) as (server, site),
        writing(site, server.plant.clock) as daemon,
    ):
        daemon.site = site
        yield server, daemon


@pytest.mark.parametrize("stamps", ["read", "none"])
@asynchronous
async def test_a_forecast_that_stands_still_ages_whatever_its_stamp(stamps):
    async with plant_with(stamps=stamps, forecast_stops_after_hours=1) as (server, daemon):
        seen = []
        for _ in range(7):
            seen.append(await daemon.input(FORECAST))
            daemon.clock.advance(HOUR)
        assert [found.time for found in seen] == [START, *[START + HOUR] * 6]
        assert [bool(found.problem) for found in seen] == [False] * 5 + [True] * 2

        before = Run("a", "village", START, "control", "1", "f", "schedule", inputs=(seen[-1],))
        restarted = InputReader(load_model(daemon.site), daemon.plant, daemon.clock)
        assert "360 minutes old" in (await restarted.everything(before))[0][FORECAST].problem

        server.adopt(forecast_stops_after_hours=None)
        renewed = await daemon.input(FORECAST)
        assert (renewed.problem, renewed.time) == (None, START + 7 * HOUR)


@asynchronous
async def test_a_start_tag_dates_a_forecast_at_first_sight():
    mapped = f'tags."{FORECAST}_start"="Forecast.Start"'
    async with plant_with(mapped, stamps="read", forecast_stops_after_hours=0) as (server, daemon):
        daemon.clock.advance(6 * HOUR)
        assert (await daemon.input(FORECAST)).problem == "is stale: 360 minutes old"
        server.publish(f"{FORECAST}_start", quality="BadSensorFailure")
        assert f"in {FORECAST}_start" in (await daemon.input(FORECAST)).problem


@asynchronous
async def test_a_steady_value_is_fresh_while_the_server_confirms_it_and_keeps_its_own_time():
    steady, by_source = "logger.A.pressure", 'tags."logger.D.pressure"={age_by="source"}'
    loggers = 'logger=[{junction="A"}, {junction="D"}]'
    async with plant_with(loggers, by_source, stamps="changed") as (server, daemon):
        server.plant.trouble("tag_frozen", "logger.*")
        await daemon.reader.some("")
        daemon.clock.advance(13 * HOUR)
        found = await daemon.reader.some("")
    assert (found[HEAD].problem, found[steady].problem) == (None, None)
    assert found[steady].time == START
    assert found["logger.D.pressure"].problem == "is stale: 780 minutes old"


@asynchronous
async def test_a_stamp_of_1601_is_no_stamp():
    async with plant_with(stamps="none") as (_, daemon):
        found = await daemon.reader.some("")
    assert {(each.problem, each.time) for each in found.values()} == {(None, START)}


@asynchronous
async def test_a_scalar_plc_that_ignores_setpoints_is_not_in_control():
    async with plant_with(*SCALAR, ignores_setpoints=True) as (server, daemon):
        result = await daemon.hand_over(schedule())
        assert "valve V1 has 50.00 m in force, not its setpoint of 40.00 m" in result.problem
        assert not daemon.writer.in_control
        assert server.plant.plc.registers[tags.HEARTBEAT] == 0


@asynchronous
async def test_a_scalar_plc_that_stops_following_is_noticed_at_the_next_heartbeat():
    async with plant_with(*SCALAR) as (server, daemon):
        await daemon.hand_over(schedule())
        await daemon.writer.pulse()
        assert daemon.writer.in_control
        server.adopt(ignores_setpoints=True)
        await daemon.writer.pulse()
        assert not daemon.writer.in_control
        assert "stopped following the plan: valve V1" in daemon.writer.loss.cause


@asynchronous
async def test_a_valve_on_its_way_to_a_scalar_setpoint_counts_as_following():
    async with plant_with("control.handover=scalar") as (server, daemon):
        way, true = iter((50.0, 49.9, 49.0)), server.gateway.reading

        def ramping(point, now):
            if point.tag.name == "pcv.V1.in_force":
                server.publish("pcv.V1.in_force", value=next(way))
            return true(point, now)

        server.gateway.reading = ramping
        assert (await daemon.hand_over(schedule())).acknowledged


@asynchronous
async def test_noise_on_disabled_valves_fails_no_plan(tmp_path):
    site = village("simulation.habits.in_force_noise=0.02", "horizon.steps=8")
    async with served(site) as (server, site):
        for valve in ("pcv.S2", "afv.G"):
            server.plant.plc.enable(f"{valve}.enabled", False)
        runs = await run_cycles(site, server.plant.clock, tmp_path)
    assert [(run.outcome, run.handover.acknowledged) for run in runs] == [("ok", True)] * 2
    assert len({run.conditions.setpoint_in_force_m["S2"] for run in runs}) == 2


@pytest.mark.parametrize(
    ("ahead_s", "way"), [(3600, "60 minutes ahead"), (-600, "10 minutes behind")]
)
@asynchronous
async def test_no_schedule_crosses_a_skew_of_the_clocks_or_outlives_one(ahead_s, way):
    async with plant_with(clock_ahead_s=ahead_s) as (server, daemon):
        result = await daemon.hand_over(schedule())
        assert way in result.problem
        assert result.writes == ()
        server.adopt(clock_ahead_s=120)
        assert (await daemon.hand_over(schedule(start=START - HOUR))).acknowledged
        server.adopt(clock_ahead_s=ahead_s)
        await daemon.writer.pulse()
        assert way in daemon.writer.loss.cause
        assert not server.plant.plc.remote


@pytest.mark.parametrize("has_cache", [True, False])
@asynchronous
async def test_dead_loggers_cost_only_their_own_values(monkeypatch, has_cache):
    monkeypatch.setattr(telemetry, "PATIENCE_S", 1)
    monkeypatch.setattr(telemetry, "PAUSE_S", 0.05)
    loggers = f"logger=[{', '.join(f'{{junction={name!r}}}' for name in 'ABCDE')}]"
    habits = {"dead": ["logger.[ABDE].*"], "dead_wait_s": 3, "has_cache": has_cache}
    async with plant_with(loggers, **habits) as (server, daemon):
        found, unreachable = await daemon.reader.everything()
        bad = {tag for tag in found if found[tag].problem}
        assert unreachable is None
        assert bad - {PRESSURE} == {f"logger.{name}.pressure" for name in "ABDE"}
        assert not (has_cache and PRESSURE in bad)
        assert (await daemon.hand_over(schedule())).acknowledged
        server.adopt(dead=[])
        await until(lambda: not daemon.plant._telemetry._aside)
        assert not any(found.problem for found in (await daemon.reader.some("")).values())


@asynchronous
async def test_a_server_with_one_session_to_give_serves_measurements_on_it(monkeypatch):
    monkeypatch.setattr(InternalSession, "_current_connections", 0)
    monkeypatch.setattr(InternalSession, "max_connections", 1)
    async with plant_with() as (_, daemon):
        assert not any(found.problem for found in (await daemon.reader.some("")).values())


@pytest.mark.parametrize("length", [12, 48])
@asynchronous
async def test_an_array_that_declares_no_length_has_that_of_its_value(length):
    async with plant_with(hidden_array_length=length) as (_, daemon):
        faults = await daemon.plant.call(lambda session: survey(daemon.site, session))
        result = await daemon.hand_over(schedule())
    fault = "the array holds 12 values. Make it 24, to cover the horizon."
    assert faults["pcv.V1.schedule"] == [fault] * (length == 12)
    assert result.acknowledged == (length == 48)


@pytest.mark.parametrize("unfit", [{"service_level": 1}, {"state": "Suspended"}])
@asynchronous
async def test_a_standby_is_never_written_to_and_the_roles_may_swap(unfit):
    async with served(village()) as (first, alone), served(village()) as (second, _):
        first.adopt(**unfit)
        async with connected(alone) as plant:
            with pytest.raises(PlantError, match=r"ServiceLevel 1|Suspended"):
                await plant.read([PRESSURE])
        async with connected(village(f"opcua.url={[first.url, second.url]}")) as plant:
            await plant.write({tags.HEARTBEAT: 7})
            first.mend()
            second.adopt(**unfit)
            await plant.write({tags.HEARTBEAT: 8})
            assert [s.plant.plc.registers[tags.HEARTBEAT] for s in (first, second)] == [8, 7]
            second.mend()
            await first.stop()
            assert (await plant.read([tags.HEARTBEAT]))[tags.HEARTBEAT].value == 7


@asynchronous
async def test_the_better_of_two_degraded_servers_is_used_until_one_is_healthy(monkeypatch):
    monkeypatch.setattr(connection, "LOOK_FOR_BETTER_S", 0)
    async with served(village()) as (first, _), served(village()) as (second, _):
        first.adopt(service_level=50)
        second.adopt(service_level=150)
        async with connected(village(f"opcua.url={[first.url, second.url]}")) as plant:
            await plant.read([tags.HEARTBEAT])
            assert plant.url == second.url
            first.mend()
            await plant.read([tags.HEARTBEAT])
            assert plant.url == first.url


@asynchronous
async def test_registers_other_units_guids_and_a_node_for_each_hour_are_mapped():
    guid = "09087e75-8e5e-499b-954f-f2a9603db28a"
    mapped = (
        f'tags."{PRESSURE}"={{node="g={guid}", scale=0.1}}',
        'tags."meter.V1.flow"={unit="MGD"}',
        f'tags."{FORECAST}"={{nodes="H{{00..23}}", unit="Ml/d"}}',
        'tags."pcv.V1.schedule"={nodes="V1[{1..24}]", scale=0.1}',
        'tags."afv.G.schedule"={scale=0.1}',
    )
    async with plant_with(*mapped) as (server, daemon), Client(server.url) as other:
        found, truth = await daemon.reader.some(""), await server.plant.read([PRESSURE, FORECAST])
        flow = server.plant.simulation.flow_in_l_s("V1")
        index = await other.get_namespace_index(daemon.site.opcua.namespace)
        names = (f"g={guid}", "s=meter.V1.flow", "s=H07")
        wire = [(await other.get_node(f"ns={index};{n}").read_data_value()).Value for n in names]
        assert (await daemon.hand_over(schedule(40.02, flush_l_s=1.99))).acknowledged
    assert wire[0] == ua.Variant(round(10 * truth[PRESSURE].value), ua.VariantType.Int16)
    assert wire[1].Value == pytest.approx(flow * 86400 / 3.785411784e6, rel=1e-5)
    assert wire[2].Value == pytest.approx(truth[FORECAST].value[7] * 0.0864, rel=1e-5)
    assert found[PRESSURE].value[0] == pytest.approx(truth[PRESSURE].value, abs=0.05)
    assert found[FORECAST].value == pytest.approx(truth[FORECAST].value, rel=1e-5)
    # Rounding never lowers a customer's pressure.
    taken = server.plant.plc.accepted[-1]
    assert taken.pressure_m["V1"][:2] == pytest.approx((40.1, 40.2))
    assert taken.flow_l_s["G"][0] == pytest.approx(1.9)


@asynchronous
async def test_an_hourly_forecast_fills_shorter_steps_from_the_top_of_its_hour():
    hourly = f'tags."{FORECAST}"={{nodes="H{{0..5}}", period_minutes=60}}'
    async with plant_with("horizon.step_minutes=15", hourly) as (server, daemon):
        daemon.clock.advance(timedelta(minutes=40))
        found = await daemon.input(FORECAST)
        truth = (await server.plant.read([FORECAST]))[FORECAST].value
    assert (found.problem, found.time) == (None, START)
    assert found.value[4:8] == pytest.approx((sum(truth[2:6]) / 4,) * 4)


@asynchronous
async def test_a_limit_that_is_not_advertised_is_found_by_halving():
    async with plant_with(hidden_node_limit=3) as (_, daemon):
        assert not any(found.problem for found in (await daemon.reader.some("")).values())
        assert (await daemon.hand_over(schedule())).acknowledged


@asynchronous
async def test_an_answer_that_lags_its_acknowledgement_is_waited_for_with_few_reads():
    async with plant_with("pcv.0.min_setpoint_m=38") as (server, daemon):
        assert "bounds" in (await daemon.hand_over(schedule(35))).problem
        server.adopt(answer_lag_s=1)
        reads, read = [], daemon.plant.read
        daemon.plant.read = lambda names: reads.append(names) or read(names)
        assert (await daemon.hand_over(schedule())).acknowledged
    assert 1 < sum(tags.ACTIVE in names for names in reads) < 10


@asynchronous
async def test_a_plan_whose_answer_lags_past_the_deadline_is_not_said_to_be_withdrawn():
    async with plant_with("control.acknowledge_s=0.1", answer_lag_s=600) as (server, daemon):
        assert "may be following" in (await daemon.hand_over(schedule())).problem
        assert server.plant.plc.remote


@asynchronous
async def test_the_timeout_is_for_each_request_and_not_for_connecting():
    async with plant_with("opcua.timeout_s=2", message_delay_s=0.45) as (server, daemon):
        began = asyncio.get_running_loop().time()
        assert (await daemon.plant.read([tags.ACTIVE]))[tags.ACTIVE].good
        assert asyncio.get_running_loop().time() - began > 2
        server.adopt(message_delay_s=0)


@asynchronous
async def test_a_sensor_that_is_overridden_or_at_its_limit_is_named_and_not_used():
    async with plant_with(overridden=["logger.*", HEAD], at_limit=["meter.V1.*"]) as (_, daemon):
        found = await daemon.reader.some("")
    assert {tag: (each.problem, each.used) for tag, each in found.items() if each.problem} == {
        PRESSURE: ("is overridden by hand", "nothing"),
        "meter.V1.flow": ("is at the high limit of its range", "nothing"),
    }
    assert (found[HEAD].quality, found[HEAD].used) == ("GoodLocalOverride", "tag")


@pytest.mark.parametrize("settings", [(), SCALAR])
@asynchronous
async def test_of_two_daemons_at_one_plc_the_one_that_hears_the_other_stays_out(settings):
    async with plant_with(*settings) as (server, first), writing(first.site, first.clock) as second:
        await first.hand_over(schedule(40))
        await second.writer.pulse()
        await first.writer.pulse()
        result = await second.hand_over(schedule(35))
        assert "a second writer" in result.problem
        await second.writer.release()
        await first.writer.pulse()
        assert (first.writer.in_control, second.writer.in_control) == (True, False)
        assert server.plant.simulation.setpoint_in_force_m("V1") == 40

        await second.writer.pulse()
        first.clock.advance(timedelta(minutes=2))  # The first has stopped.
        assert (await second.hand_over(schedule(35))).acknowledged


@pytest.mark.parametrize(("settings", "setpoint_m"), [((), 35), ((), 40), (SCALAR, 35)])
@asynchronous
async def test_a_daemon_that_is_overtaken_names_the_second_writer(settings, setpoint_m):
    async with plant_with(*settings) as (_, first), writing(first.site, first.clock) as second:
        await first.hand_over(schedule(40))
        await first.writer.pulse()
        await second.hand_over(schedule(setpoint_m))
        await second.writer.pulse()
        await first.writer.pulse()
        assert not first.writer.in_control
        assert "a second writer" in first.writer.loss.cause


@asynchronous
async def test_a_daemon_does_not_take_its_own_heartbeats_for_a_second_writer():
    async with plant_with() as (server, daemon):
        server.plant.put(tags.HEARTBEAT, 32765)
        await daemon.hand_over(schedule())
        for count in (32765, 32766, 32766, 32767, 1, 2):  # as a gateway's cache shows them
            server.publish(tags.HEARTBEAT, value=count)
            await daemon.writer.pulse()
        assert daemon.writer.in_control
        assert server.plant.plc.registers[tags.HEARTBEAT] == 4
