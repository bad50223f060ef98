"""The client against a real server on loopback."""

import asyncio
import math

import pytest
from asyncua import Client, ua

from mpcd.control.ports import PlantError
from mpcd.control.write.handover import hand_over
from mpcd.records import tags
from mpcd_adapters.simulator import server as plant_server
from tests.support.kit import (
    HOUR,
    START,
    asynchronous,
    connected,
    follows,
    schedule,
    served,
    village,
)

PRESSURE = "logger.C.pressure"
IN_BAR = 'tags."pcv.V1.schedule"={node="nsu=urn:other;i=7", unit="bar"}'


def sessions(server):
    return len(server._server.iserver._external_sessions)


@asynchronous
async def test_every_tag_reads_as_the_plant_has_it():
    site = village('tags."logger.C.pressure"={unit="psi", datum_m=2}')
    names = [tag.name for tag in tags.all_tags(site)]
    async with served(site) as (server, site), connected(site) as plant:
        readings, truth = await plant.read(names), await server.plant.read(names)
        assert await plant.server_time() == START
    for name in names:
        assert (readings[name].quality, readings[name].time) == ("Good", START)
        assert readings[name].value == pytest.approx(truth[name].value, rel=1e-6)


@asynchronous
async def test_a_plan_goes_out_in_the_nodes_own_unit_and_is_accepted():
    async with served(village(IN_BAR)) as (server, site), connected(site) as plant:
        assert (await hand_over(plant, site, schedule(40))).acknowledged
        async with Client(server.url) as other:
            index = await other.get_namespace_index("urn:other")
            on_wire = await other.get_node(ua.NodeId(7, index)).read_value()
        assert on_wire[0] == pytest.approx(40 * 0.0980665)
        assert server.plant.simulation.pressure_at_m("A") == pytest.approx(40, abs=1e-3)


@asynchronous
async def test_the_server_is_as_strict_as_a_plc():
    async with served(village()) as (server, site), Client(server.url) as naive:
        index = await naive.get_namespace_index(site.opcua.namespace)
        node = naive.get_node(ua.NodeId("pcv.V1.setpoint", index))
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            await node.write_value(30.0, ua.VariantType.Float)  # which adds a timestamp
        with pytest.raises(ua.uaerrors.BadTypeMismatch):
            await node.write_value(ua.DataValue(ua.Variant(30.0)))
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await naive.read_values([node] * (plant_server.MAX_NODES_PER_REQUEST + 1))


@asynchronous
async def test_requests_are_split_to_the_servers_limits(monkeypatch):
    monkeypatch.setattr(plant_server, "MAX_NODES_PER_REQUEST", 2)
    async with served(village()) as (_, site), connected(site) as plant:
        assert (await hand_over(plant, site, schedule())).acknowledged


@asynchronous
async def test_quality_age_nan_and_length_come_through_unjudged():
    async with served(village()) as (server, site), connected(site) as plant:
        server.publish(PRESSURE, quality="UncertainLastUsableValue", age=HOUR)
        server.publish("meter.V1.flow", value=math.nan)
        server.publish("meter.S2.flow", quality="GoodLocalOverride")
        server.publish("zone.all.forecast", value=(1.0, 2.0))
        found = await plant.read([tag.name for tag in tags.input_tags(site)])
    assert found[PRESSURE].quality == "UncertainLastUsableValue"
    assert found[PRESSURE].time == START - HOUR
    assert math.isnan(found["meter.V1.flow"].value)
    assert found["meter.S2.flow"].quality == "GoodLocalOverride"
    assert found["zone.all.forecast"].value == (1.0, 2.0)


@pytest.mark.parametrize("node", ["Elsewhere", "nsu=urn:unknown;s=heartbeat"])
@asynchronous
async def test_a_missing_tag_spoils_only_itself(node):
    async with served(village()) as (server, _):
        site = village(f"opcua.url={server.url}", f'tags.heartbeat="{node}"')
        async with connected(site) as plant:
            found = await plant.read([tags.HEARTBEAT, PRESSURE])
            statuses = await plant.write({tags.HEARTBEAT: 1, tags.ALARM: True})
    assert [reading.quality for reading in found.values()] == ["BadNodeIdUnknown", "Good"]
    assert statuses == {tags.HEARTBEAT: "BadNodeIdUnknown", tags.ALARM: "Good"}


@asynchronous
async def test_each_write_has_its_own_status_and_short_arrays_are_filled():
    async with served(village()) as (server, site), connected(site) as plant:
        server.reject(tags.ALARM)
        statuses = await plant.write(
            {
                tags.ALARM: True,
                "pcv.V1.schedule": (30.0,) * 25,
                "pcv.S2.schedule": (30.0, 31.0),
                "afv.G.schedule": (2.0,),
                "pcv.V1.setpoint": math.nan,
            }
        )
    assert [*statuses.values()] == [
        "BadDeviceFailure",
        "BadOutOfRange",
        "Good",
        "Good",
        "BadOutOfRange",
    ]
    assert server.plant.plc.registers["pcv.S2.schedule"] == (30.0,) + (31.0,) * 23
    assert server.plant.plc.registers["afv.G.schedule"] == (2.0,) + (0.0,) * 23


@asynchronous
async def test_tags_are_found_again_after_a_restart_with_other_namespace_indexes():
    async with served(village(IN_BAR)) as (server, site), connected(site) as plant:
        await hand_over(plant, site, schedule(40))
        before = await plant.call(lambda session: session.namespaces())
        await server.restart()
        assert await follows(plant, site, schedule(40))
        after = await plant.call(lambda session: session.namespaces())
        assert (await hand_over(plant, site, schedule(35))).acknowledged
    assert before.index("urn:other") != after.index("urn:other")


@asynchronous
async def test_a_server_that_is_down_is_named_and_found_again():
    async with served(village()) as (server, site), connected(site) as plant:
        await plant.read([PRESSURE])
        await server.stop()
        with pytest.raises(PlantError, match=f"{server.url} cannot be reached"):
            await plant.read([PRESSURE])
        await server.start()
        assert (await plant.read([PRESSURE]))[PRESSURE].quality == "Good"


@asynchronous
async def test_a_stalled_server_times_out_and_the_next_call_recovers():
    async with served(village("opcua.timeout_s=2")) as (server, site), connected(site) as plant:
        server.stall()
        with pytest.raises(PlantError, match="did not answer in 2 s"):
            await plant.read([PRESSURE])
        server.resume()
        assert (await plant.read([PRESSURE]))[PRESSURE].quality == "Good"


@asynchronous
async def test_a_stall_shorter_than_the_timeout_does_not_disconnect():
    async with served(village("opcua.timeout_s=60")) as (server, site), connected(site) as plant:
        await plant.read([PRESSURE])
        server.stall()
        asyncio.get_running_loop().call_later(2.5, server.resume)  # past asyncua's own patience
        assert await plant.write({tags.ALARM: True}) == {tags.ALARM: "Good"}


@pytest.mark.parametrize(
    ("tag", "applied", "taken"),
    [("pcv.S2.schedule", False, False), (tags.COMMIT, False, False), (tags.COMMIT, True, True)],
)
@asynchronous
async def test_after_a_cut_connection_both_sides_agree_on_the_plan(tag, applied, taken):
    site = village("control.acknowledge_s=0.2")
    async with served(site) as (server, site), connected(site) as plant:
        server.cut_at(tag, applied=applied)
        result = await hand_over(plant, site, schedule())
        assert result.acknowledged == bool(server.plant.plc.accepted) == taken
        assert (await hand_over(plant, site, schedule(35))).acknowledged


@asynchronous
async def test_tasks_share_sessions_for_control_measurements_and_subscriptions_until_closed():
    async with served(village()) as (server, site):
        async with connected(site) as plant:
            await asyncio.gather(*(plant.read([PRESSURE, tags.ALARM]) for _ in range(5)))
            assert sessions(server) == 3
        assert sessions(server) == 0


@asynchronous
async def test_a_cancelled_call_leaves_the_client_usable():
    async with served(village()) as (server, site), connected(site) as plant:
        await plant.read([PRESSURE])
        server.stall()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(plant.read([PRESSURE]), 0.05)
        server.resume()
        assert (await plant.read([PRESSURE]))[PRESSURE].quality == "Good"


@asynchronous
async def test_a_subscriber_sees_the_plant_move():
    async with served(village()) as (server, site), Client(server.url) as viewer:
        index = await viewer.get_namespace_index(site.opcua.namespace)
        moved = asyncio.Event()

        class Handler:
            def datachange_notification(self, node, value, data):
                if value == 40:
                    moved.set()

        subscription = await viewer.create_subscription(50, Handler())
        await subscription.subscribe_data_change(viewer.get_node(f"ns={index};s=pcv.V1.in_force"))
        await hand_over(server.plant, site, schedule(40))
        assert await asyncio.wait_for(moved.wait(), 60)
