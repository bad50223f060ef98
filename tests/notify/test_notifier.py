"""Which messages a channel gets, from a real log of made-up alarms."""

from datetime import timedelta

import pytest

from mpcd.control.ports import LogError
from mpcd.records.operation.actions import Person
from mpcd.records.operation.episodes import Episode
from mpcd.reports.notices import notifier
from mpcd.reports.notices.notifier import ChannelNotifier, NotDelivered
from mpcd.reports.operation import alarm_actions
from mpcd.runlog.address import address_of
from mpcd.runlog.notices import turn_to_send
from mpcd.runlog.reader import LogReader
from mpcd.site.records import Notify
from tests.support.samples import START, sample_beat, site_at
from tests.support.scenes import give_beat

MINUTE = timedelta(minutes=1)
ANN = Person("Ann")


class Night:
    def __init__(self, site, log, reader):
        self.site, self.log, self.reader = site, log, reader

    def alarm(self, code, raised, cleared=None, site="village", key=None):
        ended = None if cleared is None else START + cleared * MINUTE
        key = key or code.replace("_", "")
        self.log.enter(Episode(key, site, code, START + raised * MINUTE, ended, None, None, "So."))
        return key

    def at(self, minute, site="village", age_s=0):
        time = START + minute * MINUTE
        give_beat(self.site, sample_beat(site=site), age_s, time=time, next_run=time)
        return self

    def told(self, send=None, **settings):
        """Give what a notifier that has just started sends."""
        sent, channel = [], Notify(**{"name": "duty"} | settings)
        ChannelNotifier(self.site, channel, self.reader, send or sent.append).send_due()
        return [message.title.removesuffix(" (village)") for message in sent]


@pytest.fixture
def night(site, log, reader):
    return Night(site, log, reader).at(0)


def test_a_channel_gets_its_priorities_and_nothing_from_before_it_began(night):
    night.alarm("low_pressure", -60, -30)
    night.alarm("no_plan", -5)
    night.alarm("certificate", -5)
    assert night.told() == []
    assert night.told(name="desk", priority="medium") == ["MEDIUM: No plan in force"]
    assert night.told(name="desk", priority="medium") == []


def test_a_second_on_call_hears_only_of_what_nobody_acknowledges(night):
    second = {"name": "second", "only_escalations": True, "escalate_after_minutes": 30}
    night.alarm("unexplained_flow", 0)
    alarm_actions.acknowledge(night.reader, None, night.alarm("override_unmet", 0), ANN, "")
    assert night.at(29).told(**second) == []
    assert night.at(30).told(**second) == ["HIGH, not acknowledged for 30 min: Possible burst"]
    night.alarm("unexplained_flow", 0, 40)
    night.alarm("override_unmet", 0, 40)
    assert night.at(41).told(**second) == ["Cleared: Possible burst"]


def test_low_pressure_is_news_once_its_burst_has_been_acknowledged(night):
    burst = night.alarm("unexplained_flow", 0)
    night.alarm("low_pressure", 1, 2, key="early")
    assert night.at(3).told() == ["HIGH: Possible burst"]
    alarm_actions.acknowledge(night.reader, None, burst, ANN, "")
    night.alarm("low_pressure", 60)
    assert night.at(61).told() == ["HIGH: Low pressure"]


def test_an_alarm_that_chatters_is_told_of_four_times_at_most(night):
    told = []
    for minute in range(12):
        night.alarm("low_pressure", 0, minute if minute % 2 else None)
        told += night.at(minute).told()
    told += night.at(30).told()
    assert [title.partition(":")[0] for title in told] == [
        "HIGH",
        "Cleared",
        "HIGH, again",
        "Cleared",
    ]


def test_a_shelved_alarm_is_silent_until_its_shelf_ends_but_the_guards_is_not(night):
    alarm_actions.shelve(night.reader, None, night.alarm("unexplained_flow", 0), ANN, "Known", "2h")
    night.alarm("unexplained_flow", 0, 10)
    night.alarm("unexplained_flow", 40, key="again")
    night.alarm("low_pressure", 41, 50)
    assert night.at(0).told() == ["Cleared: Low pressure"]
    assert night.at(119).told() == []
    assert night.at(121).told() == ["HIGH, not acknowledged for 81 min: Possible burst"]


def test_after_an_outage_a_fleets_alarms_come_as_one_message(night):
    def refuse(message):
        raise NotDelivered("away")

    for number in range(30):
        night.at(0, site=f"zone{number}")
        night.alarm("low_pressure", 0, site=f"zone{number}", key=f"key{number}")
    with pytest.raises(NotDelivered):
        night.told(refuse, all_sites=True)
    assert night.told(name="own") == []
    (title,) = night.told(all_sites=True)
    assert title.endswith(", and 29 more")
    assert night.told(all_sites=True) == []


def test_a_standbys_notifier_waits_its_turn(night):
    night.alarm("low_pressure", 0)
    with turn_to_send(night.reader.address, "duty", "village"):
        assert night.told() == []
    assert night.told() == ["HIGH: Low pressure"]


def test_a_daemon_that_falls_silent_is_told_of_each_time(night):
    for _ in range(2):
        assert night.at(0, age_s=200).told() == []
        assert night.at(0, age_s=400).told() == ["No sign of life: mpcd is not reporting"]
        assert night.told() == []
        assert night.at(10).told() == ["Cleared: mpcd reports again"]


def test_a_log_that_cannot_be_read_is_told_of_once(tmp_path, monkeypatch):
    monkeypatch.setattr(notifier, "OUTAGE_S", 0)
    site, sent = site_at(tmp_path / "runs.sqlite"), []
    (tmp_path / "runs.sqlite").write_text("damaged" * 100)
    watch = ChannelNotifier(site, Notify(name="duty"), LogReader(address_of(site)), sent.append)
    for _ in range(2):
        with pytest.raises(LogError):
            watch.send_due()
    (tmp_path / "runs.sqlite").unlink()
    watch.send_due()
    assert [message.tone for message in sent] == ["failure", "success"]
