"""Previews, notes, shelves and what an operator knows, from the terminal."""

import json

import pytest

from tests.support.samples import HOUR
from tests.support.scenes import IMAGE, SCRIPT, give_beat, give_burst

FOR = ("--for", "2h", "--reason", "Why", "--name", "Ann")


def overrides(mpcd):
    return json.loads(mpcd("override", "list", "--json"))["overrides"]


def test_a_preview_shows_what_a_raise_leads_to_and_sets_nothing(mpcd):
    seen = json.loads(mpcd("override", "raise", "all", "25", *FOR, "--preview", "--json"))
    highest, lowest = seen["pressures"]
    assert (seen["can_be_met"], seen["needs_confirmation"]) == (True, None)
    assert lowest["present"][0] < 20 and lowest["previewed"][0] >= 24.98
    assert seen["highest_pressure_m"] == highest["previewed"][1]
    assert seen["setpoints"][0]["previewed"][0] > seen["setpoints"][0]["present"][0] + 5
    text = mpcd("override", "raise", "all", "250", *FOR, "--start", "3d", "--preview", code=1)
    assert "It cannot be met" in text and "far beyond" in text and "so it was tried from" in text
    assert overrides(mpcd) == []


@pytest.mark.parametrize(
    "slip", [("raise", "all", "250"), ("hold", IMAGE, "250"), ("draw", "E", "2000")]
)
def test_a_value_far_beyond_the_network_needs_confirming(mpcd, slip):
    assert "add --confirm" in mpcd("override", *slip, *FOR, "--wait", 0, code=2)
    assert overrides(mpcd) == []
    mpcd("override", *slip, *FOR, "--wait", 0, "--confirm")
    assert len(overrides(mpcd)) == 1


def test_answers_are_stored_with_a_name_a_reason_and_an_end(mpcd, scene):
    for asked in (
        ("draw", "E", "18m3/h", "--start", "10:00"),
        ("out-of-service", SCRIPT),
        ("not-a-burst", "all"),
        ("repaired", "all"),
    ):
        mpcd("override", *asked, *FOR, "--wait", 0)
    found = overrides(mpcd)
    assert {(one["kind"], one["element"], one["flow_l_s"]) for one in found} == {
        ("draw", "E", 5.0),
        ("out-of-service", f"logger.{SCRIPT}.pressure", None),
        ("not-a-burst", "all", None),
        ("repaired", "all", None),
    }
    assert found[0]["start"] == "2026-06-01T09:00:00+00:00"
    assert mpcd("actions").count("Ann  terminal  Set '") == 4
    assert "no sensor 'Z'" in mpcd("override", "out-of-service", "Z", *FOR, code=2)
    assert "give a flow" in mpcd("override", "draw", "E", "1,200", *FOR, code=2)


def test_an_alarm_takes_any_number_of_notes(mpcd, scene):
    burst = give_burst(scene.site, scene.beat)
    for flag, note in (("--note-on", "Calling"), ("--ack", "Crew sent"), ("--ack", "Found it")):
        mpcd("alarms", flag, burst.id, "--note", note)
    (alarm,) = json.loads(mpcd("alarms", "--code", "unexplained_flow", "--json"))["alarms"]
    assert [note["text"] for note in alarm["notes"]] == ["Calling", "Crew sent", "Found it"]
    assert alarm["note"] == "Crew sent"


def test_a_shelf_ends_by_itself_and_never_takes_the_guards_alarms(mpcd, scene, client):
    def shelved():
        found = json.loads(mpcd("alarms", "--worst-first", "--json"))["alarms"]
        return [alarm["code"] for alarm in found if alarm["shelved_until"]]

    burst = give_burst(scene.site, scene.beat)
    (low,) = json.loads(mpcd("alarms", "--code", "low_pressure", "--json"))["alarms"]
    assert "cannot be shelved" in mpcd("alarms", "--shelve", low["id"], *FOR, code=2)
    mpcd("alarms", "--shelve", burst.id, *FOR)
    assert shelved() == ["unexplained_flow"]
    assert "(1) HIGH: Low pressure" in client.get("/runs").text
    metrics = client.get("/metrics").text.splitlines()
    assert [line[-3:] for line in metrics if line.startswith("mpcd_alarm_shelved")] == [
        "1.0",
        "0.0",
    ]
    mpcd("alarms", "--unshelve", burst.id)
    assert shelved() == []
    mpcd("alarms", "--shelve", burst.id, *FOR)
    give_beat(scene.site, scene.beat, time=scene.beat.time + 3 * HOUR)
    assert shelved() == []
