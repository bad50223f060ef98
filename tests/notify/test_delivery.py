"""From a burst in the simulated network to a mail server and a webhook."""

import asyncio
import subprocess
import sys
from contextlib import closing
from datetime import timedelta

import pytest

from mpcd.daemon.operation import OperationLink
from mpcd.daemon.scheduler import next_cycle
from mpcd.records.operation.actions import Person
from mpcd.reports.notices.notifier import ChannelNotifier
from mpcd.reports.operation.alarm_actions import add_note
from mpcd.reports.operation.alarms import alarms_of
from mpcd.runlog.address import address_of
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.spool import Spool
from mpcd.site.records import Notify
from mpcd_adapters.notify.channel import AppriseChannel
from tests.notify.servers import PASSWORD, recipients
from tests.support.kit import asynchronous
from tests.support.rig import HOUR, START, bench, rig, until
from tests.support.samples import sample_beat
from tests.support.scenes import SCRIPT, SITE_NAME, give_beat, give_burst

CHANNELS = 'notify=[{name="mail"}, {name="hook"}]'
SENSORS = ('logger=[{junction="C"}, {junction="G"}]', 'meter=[{link="M1"}, {link="M2"}]')


@pytest.fixture
def both(monkeypatch):
    with recipients(monkeypatch) as both:
        yield both


def send_due(site):
    """Each call is a notifier that has only just started, and so remembers nothing."""
    for channel in (Notify(name="mail"), Notify(name="hook")):
        reader = LogReader(address_of(site))
        ChannelNotifier(site, channel, reader, AppriseChannel(channel).send).send_due()


@asynchronous
async def test_a_burst_is_delivered_once_escalated_once_and_cleared_once(tmp_path, both):
    for one in both:
        one.answer()
    night, settings = START - 5 * HOUR, ("horizon.steps=4", "console.url=https://mpcd.example/")
    async with bench(tmp_path, *settings, *SENSORS, start=night) as made:
        controller, clock, site = made.controller, made.clock, made.site
        made.plant.trouble("burst", "C", 8, after_hours=0.7, hours=2)
        with closing(Spool(made.log, tmp_path / "spool")) as spool:
            link = OperationLink(site.name, spool, clock, lambda now: [])
            while clock.now() < night + 12 * HOUR and len(both[1].got) < 3:
                trigger = await controller.tick()
                if trigger or clock.now().minute == 0:
                    link.after_cycle(controller, await controller.cycle(trigger or "schedule"))
                link.observe(controller)
                await link.save()
                await until(lambda: not any(spool.folder.glob("*-*.json")))
                give_beat(site, sample_beat(), time=clock.now(), next_run=clock.now())
                send_due(site)
                clock.advance(timedelta(minutes=5))
    send_due(site)
    (burst,) = (a for a in alarms_of(LogReader(address_of(site)), Filter()) if not a.cause)
    for one in both:
        assert one.titles == [
            "HIGH: Possible burst in zone all (village)",
            "HIGH, not acknowledged for 15 min: Possible burst in zone all (village)",
            "Cleared: Possible burst in zone all (village)",
        ]
        assert all(f"https://mpcd.example/alarms/{burst.id}" in body for _, body in one.got)


@asynchronous
async def test_stalled_servers_delay_no_cycle_and_get_the_message_when_they_return(tmp_path, both):
    async with rig(tmp_path, "horizon.steps=4") as made:
        site = made.model.site
        command = ["-m", "mpcd", "notify", "run", str(site.path), "--set", CHANNELS]
        made.controller.set_alarm("unexplained_flow", "Zone all draws 9 L/s more than expected.")
        with subprocess.Popen([sys.executable, *command], stderr=subprocess.PIPE, text=True) as run:
            try:
                for one in both:
                    await asyncio.to_thread(one.await_a_caller)
                for _ in range(2):
                    due = next_cycle(site, made.clock.now())
                    cycle = await made.next_hour()
                    assert (cycle.outcome, cycle.plan.schedule.start) == ("ok", due)
                assert [one.got for one in both] == [[], []]
                for one in both:
                    one.answer()
                await until(lambda: all(one.got for one in both))
            finally:
                run.terminate()
            said = run.communicate()[1]
    assert [len(one.got) for one in both] == [1, 1]
    assert "Possible burst" in both[0].titles[0]
    assert run.returncode == 0
    assert "did not take the message" in said
    assert PASSWORD not in said


def test_what_users_wrote_stays_text(scene, both):
    for one in both:
        one.answer()
    burst, note = give_burst(scene.site, scene.beat), f'{SCRIPT} "}} \\n Bcc: x@example.org é'
    add_note(LogReader(address_of(scene.site)), None, burst.id, Person("<b>Zoë"), note)
    send_due(scene.site)
    for one in both:
        ((title, body),) = one.got
        assert title.endswith(f"({SITE_NAME})")
        assert f"Note from <b>Zoë: {note}" in body
    (mail,) = both[0].raw
    assert ([part.get_content_type() for part in mail.walk()], mail["Bcc"]) == (
        ["text/plain"],
        None,
    )


def test_the_test_command_names_the_channel_that_fails_and_no_secret(mpcd, both, monkeypatch):
    both[0].answer()
    both[1].close()
    said = mpcd("notify", "test", "site.toml", "--set", CHANNELS, code=1)
    assert both[0].titles == [f"Test of mpcd's notifications ({SITE_NAME})"]
    assert "notify 'mail': sent.\nnotify 'hook': the service did not take" in said
    monkeypatch.setenv("MPCD_NOTIFY_HOOK", f"nonsense://{PASSWORD}")
    said += mpcd("notify", "test", "site.toml", "--set", CHANNELS, code=2)
    assert "cannot use the URL in MPCD_NOTIFY_HOOK" in said
    assert PASSWORD not in said
