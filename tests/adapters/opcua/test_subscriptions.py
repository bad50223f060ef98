"""Gateways that poll only for subscribers, and servers that limit or lack subscriptions."""

import asyncio

import pytest
from asyncua import Client
from asyncua.server.internal_session import InternalSession

from mpcd.records import tags
from mpcd_adapters.opcua import subscriber, subscription
from tests.support.kit import HOUR, asynchronous, connected, schedule, served, village, writing
from tests.support.rig import until

PRESSURE = "logger.C.pressure"


@pytest.fixture(autouse=True)
def patient_reads(monkeypatch):
    monkeypatch.setattr(subscriber, "FIRST_POLL_S", 30)  # however busy the machine is


async def problems(daemon):
    return {tag: one.problem for tag, one in (await daemon.reader.some("")).items() if one.problem}


@pytest.mark.parametrize("habit", ["bad", "frozen"])
@asynchronous
async def test_the_first_read_of_a_gateway_that_polls_only_for_subscribers_is_good(
    monkeypatch, habit
):
    if habit == "frozen":  # A steady value is never reported again, so the whole wait is spent.
        monkeypatch.setattr(subscriber, "FIRST_POLL_S", 2)
    async with served(village(f"simulation.habits.unsubscribed={habit}")) as (server, site):
        clock = server.plant.clock
        async with writing(site, clock) as daemon:
            for _ in range(2):
                clock.advance(5 * HOUR)
                assert await problems(daemon) == {}
                assert (await daemon.input(PRESSURE)).time == clock.now()
                assert (await daemon.hand_over(schedule(start=clock.now()))).acknowledged
                await server.restart()  # with other namespace indexes


@asynchronous
async def test_a_server_with_few_items_to_give_polls_the_loggers_first():
    habits = ("simulation.habits.unsubscribed=bad", "simulation.habits.max_monitored_items=1")
    async with served(village(*habits)) as (_, site), connected(site) as plant:
        found = await plant.read([tag.name for tag in tags.input_tags(site)])
        assert [tag for tag in found if found[tag].good] == [PRESSURE]
        assert set(plant.unsubscribed.values()) == {"BadTooManyMonitoredItems"}


@pytest.mark.parametrize("restarts", [False, True])
@asynchronous
async def test_a_server_without_subscriptions_is_read_and_is_asked_again(monkeypatch, restarts):
    async with (
        served(village("simulation.habits.max_monitored_items=0")) as (server, site),
        writing(site, server.plant.clock) as daemon,
    ):
        assert await problems(daemon) == {}
        assert daemon.plant.unsubscribed[PRESSURE] == "BadServiceUnsupported"
        assert len(server._server.iserver._external_sessions) == 2
        server.adopt(max_monitored_items=None, unsubscribed="bad")
        if restarts:
            await server.restart()
        else:
            monkeypatch.setattr(subscription, "RENEW_S", 0)
        assert await problems(daemon) == {}


@asynchronous
async def test_a_server_with_one_session_to_give_is_subscribed_to_on_it(monkeypatch):
    monkeypatch.setattr(InternalSession, "_current_connections", 0)
    monkeypatch.setattr(InternalSession, "max_connections", 1)
    async with (
        served(village("simulation.habits.unsubscribed=bad")) as (server, site),
        writing(site, server.plant.clock) as daemon,
    ):
        assert await problems(daemon) == {}


@asynchronous
async def test_a_subscription_that_the_server_drops_in_silence_is_made_again(monkeypatch):
    monkeypatch.setattr(subscription, "_KEEP_ALIVE_S", 0.2)
    async with (
        served(village("simulation.habits.unsubscribed=bad")) as (server, site),
        writing(site, server.plant.clock) as daemon,
    ):
        await problems(daemon)
        service = server._server.iserver.subscription_service
        await service.delete_subscriptions(list(service.subscriptions))
        await asyncio.sleep(1)
        assert await problems(daemon) == {}


@asynchronous
async def test_a_change_is_heard_without_a_read_and_a_read_never_gives_what_was_heard():
    async with served(village()) as (server, site), connected(site) as plant:
        heard = {}
        plant.on_change = heard.update
        await plant.read([PRESSURE])
        server.publish(PRESSURE, value=3.0)
        await until(lambda: heard[PRESSURE].value == 3.0)
        server._refresher.cancel()  # From now on, subscribers are told nothing.
        server.publish(PRESSURE, value=25.0)
        assert (await plant.read([PRESSURE]))[PRESSURE].value == 25.0
        assert heard[PRESSURE].value == 3.0


@asynchronous
async def test_the_simulated_gateway_gives_a_plain_reader_nothing():
    async with (
        served(village("simulation.habits.unsubscribed=bad")) as (server, site),
        Client(server.url) as plain,
    ):
        index = await plain.get_namespace_index(site.opcua.namespace)
        found = await plain.get_node(f"ns={index};s={PRESSURE}").read_data_value(False)
        assert found.StatusCode.name == "BadWaitingForInitialData"
