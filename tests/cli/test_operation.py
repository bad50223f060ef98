"""`mpcd status`, `alarms`, `override` and `report`, as an operator types them."""

import json
import re
import shlex
from contextlib import closing
from dataclasses import replace

import pytest

from mpcd.cli.choose_log import open_source
from mpcd.model.site_model import load_model
from mpcd.records.field import GuardAct
from mpcd.records.run import Alarm
from mpcd.runlog.snapshot import snapshot_of
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from tests.support.samples import HOUR
from tests.support.scenes import IMAGE, SCRIPT, give_beat, give_burst

MARKUP = "[red]10 m\x1b[2J[/]"
WHY = ("--reason", MARKUP, "--name", "Night shift", "--wait", "0")
IN_METRES = re.compile(r".{0,40}\d (?:m|L/s)\b(?![/³\\])")
PIPE_LENGTH = re.compile(r'<span class="length">\d+ m</span>')  # whatever the unit of pressure


def use_units(scene, *settings):
    snapshot = snapshot_of(load_model(load_site(scene.site.path, settings)))
    with closing(SqlRunLog(scene.site)) as log:
        log.save_snapshot(replace(snapshot, fingerprint=scene.runs[-1].fingerprint))


def test_status_opens_with_the_customers_and_then_who_holds_each_valve(scene, mpcd):
    give_burst(scene.site, scene.beat)
    text = mpcd("status", code=3)
    first = text.splitlines()[0]
    assert f"Customers are short of pressure. The lowest logger, {SCRIPT}, read 12.0 m" in first
    assert re.search(r"against a minimum of 15.0 m, \d+ s ago.$", first)
    assert "Suspected: a burst of about 9.5 L/s near junction E" in text
    assert re.search(rf"PCV {re.escape(IMAGE)} +24.00 m +20.00 m +the guard", text)
    assert "The guard raised the valves" in text


def test_status_says_when_margins_or_the_past_hold_pressure_up(scene, mpcd, client):
    run = scene.runs[-1]
    with closing(SqlRunLog(scene.site)) as log:
        log.save(replace(run, plan=replace(run.plan, held_by_margins_m=0.01, held_by_past_m=2.5)))
    pages = [client.get(path).text for path in ("/", f"/runs/{run.id}")]
    for text in (mpcd("status"), mpcd("runs", "show"), *pages):
        assert "which holds the average pressure up by about 2.5 m" in text
        assert "Margins for errors" not in text


def test_an_old_reading_or_a_dead_daemon_never_says_that_all_is_well(scene, mpcd):
    give_burst(scene.site, scene.beat)
    field = json.loads(mpcd("status", "--json", code=3))["sites"][0]["field"]
    assert field["sensors"][0]["value"] == 12
    with closing(open_source(None, None).reader) as reader:
        beat = reader.beat(scene.site.name)
    give_beat(scene.site, beat, time=beat.time + 1.1 * HOUR)
    assert "Pressure is unknown." in mpcd("status", code=3)
    give_beat(scene.site, beat, age_s=600)
    assert "Pressure is unknown." in mpcd("status", code=1)


def test_a_run_is_marked_with_its_alarms_and_shows_what_the_guard_did(scene, mpcd):
    act = GuardAct(scene.beat.time, "hand_back", "C", "The guard handed back.", {})
    with closing(SqlRunLog(scene.site)) as log:
        log.save(replace(scene.runs[-1], alarms=(Alarm("low_pressure", "Low."),), guard=(act,)))
    assert mpcd("runs", "list").splitlines()[1].endswith("Alarms: low_pressure.")
    assert "The guard handed back." in mpcd("runs", "show")


def test_an_alarm_is_listed_with_what_followed_and_acknowledged_once(scene, mpcd):
    burst = give_burst(scene.site, scene.beat)
    text = mpcd("alarms")
    assert text.startswith(
        f"{burst.id}  unexplained_flow in zone all, high, since 2026-06-01 04:02 BST"
    )
    assert "To do: Look for a burst" in text
    assert f"with low_pressure at {SCRIPT}" in text
    assert mpcd("alarms", "--until", "2026-06-01 04:00") == "No alarms match.\n"
    mpcd("alarms", "--ack", burst.id[:6], "--name", "Night shift", "--note", MARKUP)
    assert "by Night shift on Mon 04:1" in mpcd("alarms")
    assert "[red]10 m [2J[/]" in mpcd("alarms")
    assert json.loads(mpcd("alarms", "--unacknowledged", "--json"))["total"] == 0
    assert "Night shift has already" in mpcd("alarms", "--ack", burst.id, "--name", "X", code=2)


def test_an_override_is_set_listed_and_ended_and_stays_on_record(mpcd):
    raised = mpcd("override", "raise", "all", "2,5bar", "--end", "6:30", *WHY, "--json")
    assert json.loads(raised)["pressure_m"] == pytest.approx(25.49, abs=0.01)
    assert json.loads(raised)["end"] == "2026-06-01T05:30:00+00:00"
    mpcd("override", "hold", "S2", "--for", "1h", *WHY)
    assert "End it first" in mpcd("override", "hold", "S2", "30", "--for", "2h", *WHY, code=2)
    assert "Keep zone all at 25.5 m or more: not yet in a plan" in mpcd("status")
    mpcd("override", "end", json.loads(raised)["id"], "--name", "Day shift")
    assert "Keep zone" not in mpcd("status")
    assert "Night shift: [red]10 m [2J[/] (ended by Day shift)" in mpcd("override", "list")


def test_a_mistaken_override_gets_its_remedy_and_is_not_kept(mpcd):
    for arguments, words in {
        "raise all 15 --for 1h": "can only raise the minimum",
        "raise east 20 --for 1h": "no zone 'east'. Choose from all.",
        "raise all 40bar --for 1h": "Check the unit",
        "raise all nan --for 1h": "give a pressure",
        "hold s2 30 --for 1h": "Did you mean 'S2'?",
        "shut S2 --for 1h": "S2 is a PCV",
        "shut nowhere --for 1h": "no link 'nowhere'",
        "stop-flushing --for 100d": "92 days at most",
        "stop-flushing --for soon": "'soon' is not a time",
        "stop-flushing --end 2026-05-01": "before it has begun",
    }.items():
        assert words in mpcd("override", *shlex.split(arguments), *WHY, code=2)
    assert mpcd("override", "list") == "No overrides.\n"


def test_a_report_counts_the_burst_in_html_and_json(scene, mpcd, tmp_path):
    give_burst(scene.site, scene.beat)
    text = mpcd("report", "--period", "2026-06-01", "-o", tmp_path / "day.html")
    assert "1 unexplained_flow" in text
    html = (tmp_path / "day.html").read_text()
    assert "1 <code>unexplained_flow</code>" in html
    assert not re.search(r"<script|https?://", html)
    (logger,) = json.loads(mpcd("report", "--period", "week", "--json"))["loggers"]
    assert (logger["under_minimum_s"], logger["basis"]) == (600, "measured")
    assert "no runs in this time" in mpcd("report", "--period", "2026-W20")
    assert "the run log itself" in mpcd("report", "-o", "runs.sqlite", code=2)


def test_people_read_the_sites_units_and_programs_do_not(scene, mpcd, client):
    burst = give_burst(scene.site, scene.beat)
    use_units(scene, "display.pressure=bar", "display.flow=m3/h")
    mpcd("override", "raise", "all", "2", "--for", "1h", "--reason", "Fire", *WHY[2:])
    status = mpcd("status", code=3)
    assert "read 1.18 bar" in status and "34.2 m³/h" in status and "2.00 bar or more" in status
    texts = [status, mpcd("alarms"), mpcd("report"), mpcd("runs", "show"), mpcd("runs", "list")]
    run = scene.runs[-1].id
    pages = ("/", "/map", "/model", "/report", f"/alarms/{burst.id}", f"/runs/{run}")
    texts += [client.get(path).text for path in (*pages, f"/parts/{run}/steps/0")]
    texts = [PIPE_LENGTH.sub("", text) for text in texts]
    assert [found for text in texts for found in IN_METRES.findall(text)] == []
    envelope, _ = client.get(f"/parts/{run}/pressures").json()
    assert (envelope["unit"], envelope["marks"][0]["at"]) == ("bar", pytest.approx(1.471, abs=1e-3))
    assert json.loads(mpcd("alarms", "--json"))["alarms"][-1]["value"] == 9.5
