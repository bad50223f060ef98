import csv
import io
import re
from contextlib import closing
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from mpcd.console.metrics import METRICS
from mpcd.records.run import Alarm
from mpcd.runlog.writer import SqlRunLog
from tests.support.samples import sample_run, site_at
from tests.support.scenes import FORMULA, IMAGE, SCRIPT, SITE_NAME, give_beat, give_burst, serving

ROOT = Path(__file__).parents[2]


def scrape(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {
        (sample.name, *(sample.labels[key] for key in sorted(sample.labels) if key != "site")): (
            sample.value
        )
        for family in families
        for sample in family.samples
        if sample.labels.get("site", SITE_NAME) == SITE_NAME
    }


def test_the_api_gives_status_runs_and_one_run(scene, client):
    last = scene.runs[-1]
    status = client.get("/api/v1/status").json()
    assert (status["state"], status["ready"]) == ("in_control", True)
    assert status["plan"]["pressure_m"][IMAGE] == list(last.in_force.pressure_m[IMAGE])
    assert [one["site"] for one in client.get("/api/v1/sites").json()["sites"]] == [SITE_NAME]
    listed = client.get("/api/v1/runs?outcome=ok&limit=1&offset=1").json()
    assert (listed["total"], [run["id"] for run in listed["runs"]]) == (2, [scene.runs[0].id])
    run = client.get(f"/api/v1/runs/{last.id}").json()
    assert run["previous"] == scene.runs[1].id
    assert run["handover"]["acknowledged"] is True


@pytest.mark.parametrize(
    ("path", "code", "words"),
    [
        ("/api/v1/runs/nothing", 404, "no run has the id"),
        ("/api/v1/status?site=nowhere", 404, "no site called"),
        ("/api/v1/runs?since=yesterday-ish", 400, "is not a time"),
        ("/api/v1/runs?limit=-1", 400, "whole number"),
        ("/api/v1/runs?outcome=faild", 400, "Did you mean 'failed'"),
        ("/api/v1/alarms?code=burst", 400, "no alarm is called"),
        ("/api/v1/report?period=june", 400, "is not a period"),
        ("/api/v2", 404, "Not Found"),
    ],
)
def test_a_bad_request_gets_its_cause(client, path, code, words):
    response = client.get(path)
    assert response.status_code == code
    assert words in response.json()["error"]


def test_mistakes_on_pages_are_explained_as_text(client):
    for path, code in ((f"/runs?since={SCRIPT}", 400), (f"/?site={SCRIPT}", 404)):
        response = client.get(path)
        assert response.status_code == code
        assert "&lt;script&gt;alert(1)" in response.text
        assert SCRIPT not in response.text


def test_nothing_can_be_posted(client):
    assert {client.post(path).status_code for path in ("/", "/api/v1/runs", "/metrics")} == {405}


def test_history_is_paged(scene, client):
    with closing(SqlRunLog(scene.site)) as log:
        for hour in range(60):
            log.save(sample_run(hour, site="north"))
    pages = [client.get(f"/runs?site=north&page={number}").text for number in (1, 2, 9)]
    assert [page.count('<a href="/runs/') for page in pages] == [50, 10, 10]
    assert "/runs?site=north&amp;page=2" in pages[0]


def test_the_pressures_shown_are_those_that_the_plan_was_checked_with(scene, client):
    run = scene.runs[-1]
    checked = run.plan.verdict.performance
    network = client.get(f"/parts/{run.id}/network").json()
    envelope, ranges = client.get(f"/parts/{run.id}/pressures").json()
    lowest = min(value for _, value in envelope["lines"][0]["points"])
    # The map's range takes in the hours before the plan, which only the first run lacks.
    first = scene.runs[0]
    first_range_m = max(client.get(f"/parts/{first.id}/network").json()["range"])
    assert first_range_m == pytest.approx(first.plan.verdict.performance.widest_range_m, abs=0.01)
    assert max(network["range"]) >= checked.widest_range_m - 0.01
    assert lowest - 15 == pytest.approx(checked.pressure_margin_m, abs=0.01)
    assert sum(count for _, count in ranges["lines"][0]["points"]) == 9
    assert max(middle for middle, _ in ranges["lines"][0]["points"]) < 8
    assert client.get(f"/parts/{run.id}/steps/24").status_code == 404
    assert client.get(f"/parts/{scene.runs[2].id}/network").status_code == 404


def test_a_formula_stays_text_in_a_download(scene, client):
    text = client.get(f"/api/v1/runs/{scene.runs[0].id}/schedules.csv").text
    assert {row["valve"] for row in csv.DictReader(io.StringIO(text))} == {IMAGE, "S2", "'=1+1"}


def test_metrics_give_the_state_and_keep_names_as_text(scene, client):
    odd = f'{SCRIPT}"}} 1\nmpcd_ready 7\\'
    give_beat(scene.site, scene.beat, alarms=(Alarm(odd, "Something."),))
    found = scrape(client)
    setpoint = scene.runs[-1].in_force.pressure_m[IMAGE][0]
    assert found["mpcd_ready",] == found["mpcd_in_control",] == found["mpcd_log_up",] == 1
    assert found["mpcd_pcv_setpoint_meters", IMAGE] == setpoint
    assert found["mpcd_afv_flow_liters_per_second", FORMULA] == 0
    assert found["mpcd_alarm", odd, "", "medium"] == 1
    assert found["mpcd_logged_runs", "ok"] == 2
    assert found["mpcd_plan_remaining_seconds",] == pytest.approx(24 * 3600 - 720, abs=90)


def test_alarms_and_loggers_reach_the_api_and_the_metrics(scene, client):
    burst = give_burst(scene.site, scene.beat)
    found = scrape(client)
    assert found["mpcd_alarm", "unexplained_flow", "all", "high"] == 1
    assert found["mpcd_logger_margin_meters", SCRIPT] == -3
    assert client.get("/api/v1/status").json()["supply"]["state"] == "low"
    listed = client.get("/api/v1/alarms?priority=high&only=open").json()["alarms"]
    assert [(one["code"], one["cause"]) for one in listed] == [
        ("low_pressure", burst.id),
        ("unexplained_flow", None),
    ]
    assert client.get("/api/v1/report?period=day").json()["alarm_counts"]["unexplained_flow"] == 1


def test_readiness_fails_when_solves_fail_but_liveness_does_not(scene, client):
    assert client.get("/health/ready").json() == {"ready": True, "problems": []}
    failed = sample_run(3, site=SITE_NAME, outcome="failed", in_force=None)
    with closing(SqlRunLog(scene.site)) as log:
        log.save(failed)
    response = client.get("/health/ready")
    assert response.status_code == 503
    assert "No plan is in force." in response.json()["problems"]
    assert client.get("/health/live").status_code == 200
    assert scrape(client)["mpcd_last_run_outcome", "failed"] == 1


def test_an_unreadable_log_is_reported_on_every_route_without_its_password(tmp_path):
    # The socket would be in this empty folder, so nothing is listening.
    site = site_at(f"postgresql://mpcd:hunter2@/log?host={tmp_path}")
    with serving(site) as url, httpx.Client(base_url=url, trust_env=False) as client:
        for path in ("/", "/map", "/runs", "/runs/a", "/sites", "/api/v1/status", "/health/ready"):
            response = client.get(path)
            assert response.status_code == 503
            assert "postgresql://mpcd@/log" in response.text
            assert "hunter2" not in response.text
        assert scrape(client) == {("mpcd_log_up",): 0}
        assert client.get("/health/live").status_code == 200


def test_the_manual_has_every_metric_and_the_alert_rules_use_no_other():
    names = {"mpcd_log_up", *(f"mpcd_{name}" for name in METRICS)}

    def named_in(path):
        return set(re.findall(r"\bmpcd_[a-z_]+", (ROOT / path).read_text()))

    assert named_in("docs/reference/metrics.md") == names
    assert {"mpcd_ready"} < named_in("deploy/alerts.yml") <= names
