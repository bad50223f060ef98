from datetime import timedelta

from mpcd.records import alarms
from mpcd.records.operation.episodes import EpisodeTracker
from mpcd.records.operation.responses import response_to
from mpcd.records.run import Alarm
from tests.support.samples import START


def at(minutes):
    return START + timedelta(minutes=minutes)


def low(place, shortfall_m=1.0):
    return Alarm("low_pressure", f"{place} is {shortfall_m} m short.", place, shortfall_m)


def history(moments, tracker=None):
    tracker, found = tracker or EpisodeTracker("village"), {}
    for minute, open_alarms in moments.items():
        found |= {episode.id: episode for episode in tracker.update(open_alarms, at(minute))}
    return list(found.values())


def test_an_alarm_that_chatters_is_one_episode_with_its_worst_moment():
    moments = {0: [low("C")], 2: [], 5: [low("C", 4.0)], 6: [], 9: [low("C", 2.0)], 12: [], 60: []}
    (episode,) = history(moments)
    assert (episode.raised, episode.cleared) == (at(0), at(12))
    assert (episode.value, episode.message) == (4.0, "C is 4.0 m short.")


def test_one_that_returns_much_later_is_new():
    first, second = history({0: [low("C")], 2: [], 30: [low("C")]})
    assert (first.cleared, second.raised, second.cleared) == (at(2), at(30), None)


def test_a_cause_that_moves_stays_one_but_two_places_at_once_are_two():
    assert [one.place for one in history({0: [low("C")], 5: [low("G", 3.0)]})] == ["G"]
    found = history({0: [low("C")], 5: [low("C"), low("G")], 9: [low("G")]})
    assert {one.place: one.cleared for one in found} == {"C": at(9), "G": None}


def test_the_next_daemon_goes_on_with_what_the_last_left_open():
    (left_open,) = history({0: [low("C")]})
    successor = EpisodeTracker("village")
    assert successor.adopt([left_open]) == []
    (episode,) = history({40: [low("C")], 50: []}, successor)
    assert (episode.id, episode.raised, episode.cleared) == (left_open.id, at(0), at(50))


def test_if_it_learns_of_that_late_the_old_one_ends_where_its_own_began():
    (left_open,) = history({0: [low("C")]})
    successor = EpisodeTracker("village")
    successor.update([low("C")], at(40))
    assert [(old.id, old.cleared) for old in successor.adopt([left_open])] == [
        (left_open.id, at(40))
    ]


def test_every_alarm_has_a_response_of_its_own():
    codes = [code for name, code in vars(alarms).items() if name.isupper() and type(code) is str]
    assert [code for code in codes if response_to(code) is response_to("unknown")] == []


def test_a_burst_in_another_zone_is_a_new_alarm_and_one_that_returns_is_the_same():
    tracker = EpisodeTracker("town")

    def raised(hours, *zones):
        standing = [Alarm(alarms.UNEXPLAINED_FLOW, "A flow.", zone) for zone in zones]
        changed = tracker.update(standing, at(60 * hours))
        return [(one.place, one.raised) for one in changed if not one.cleared]

    assert raised(0, "quay") == [("quay", at(0))]
    assert raised(5, "old-town") == [("old-town", at(300))]
    assert raised(7, "quay", "old-town") == [("quay", at(0))]
