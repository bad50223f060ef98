"""The console's forms: who may use them, and what they do with what is typed."""

import csv
import io

import httpx
import pytest

from mpcd.console.server import configure
from mpcd.errors import InputError
from mpcd.runlog.address import address_of
from mpcd.runlog.operations import episodes_of, overrides_of
from mpcd.runlog.reader import Filter, LogReader
from mpcd.site.records import Console
from tests.support.samples import sample_beat
from tests.support.scenes import FORMULA, SCRIPT, give_beat, give_burst, serving

PASSWORD = "sésame"
JSON = {"Content-Type": "application/json"}
FORM = {
    **{"kind": "raise", "element": "all", "pressure": "20", "end": "2h"},
    **{"name": FORMULA, "reason": SCRIPT, "note": SCRIPT, "password": PASSWORD},
}


@pytest.fixture(autouse=True)
def write_password(monkeypatch):
    monkeypatch.delenv("MPCD_CONSOLE_PASSWORD", raising=False)
    monkeypatch.setenv("MPCD_CONSOLE_WRITE_PASSWORD", PASSWORD)


@pytest.fixture
def site(scene):
    return scene.site.model_copy(update={"console": Console(writable=True)})


@pytest.fixture
def writer(site):
    with serving(site) as url, httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        yield client


def written(site):
    reader = LogReader(address_of(site))
    return overrides_of(reader, Filter()), episodes_of(reader, Filter())


def test_a_console_only_reads_unless_it_is_told_otherwise(scene, client):
    assert client.post("/overrides", data=FORM).status_code == 403
    assert "<form" not in client.get("/overrides").text
    assert written(scene.site) == ([], [])


def test_writing_needs_a_password_of_its_own(site, monkeypatch):
    monkeypatch.setenv("MPCD_CONSOLE_PASSWORD", PASSWORD)
    with pytest.raises(InputError, match="a password of its own"):
        configure(site, "127.0.0.1")
    monkeypatch.delenv("MPCD_CONSOLE_WRITE_PASSWORD")
    with pytest.raises(InputError, match="a password of its own"):
        configure(site, "127.0.0.1")


def test_no_route_writes_without_the_password_or_from_elsewhere(scene, site, writer):
    burst = give_burst(site, scene.beat)
    assert writer.post("/overrides", data=FORM).status_code == 303
    before = written(site)
    for path in (
        "/overrides",
        f"/overrides/{before[0][0].id}/end",
        f"/alarms/{burst.id}/acknowledge",
    ):
        for password, headers in (
            ("", {}),
            ("sesame", {}),
            (PASSWORD, {"Origin": "http://127.0.0.1:1"}),
            (PASSWORD, {"Origin": "null"}),
            (PASSWORD, {"Sec-Fetch-Site": "same-site"}),
        ):
            response = writer.post(path, data=FORM | {"password": password}, headers=headers)
            assert response.status_code == 403
            assert PASSWORD not in response.text
    give_beat(site, sample_beat(site="north"))
    assert writer.post("/overrides?site=north", data=FORM).status_code == 403
    assert writer.post("/overrides", data=FORM | {"reason": "x" * 50_000}).status_code == 413
    assert written(site) == before


def test_guessing_the_write_password_is_throttled(site, writer):
    answers = [writer.post("/overrides", data=FORM | {"password": x}) for x in (*"abcde", PASSWORD)]
    assert [answer.status_code for answer in answers] == [*[403] * 5, 429]
    assert written(site) == ([], [])


def test_a_mistake_gives_the_form_back_as_it_was_typed(site, writer):
    response = writer.post("/overrides", data=FORM | {"pressure": "10"})
    assert response.status_code == 400
    assert "can only raise the minimum" in response.text
    assert 'name="reason" value="&lt;script&gt;alert(1)' in response.text
    assert written(site) == ([], [])


def test_a_note_and_a_reason_stay_text_in_pages_and_downloads(scene, site, writer):
    burst = give_burst(site, scene.beat)
    own_page = {"Origin": str(writer.base_url)}
    for path in ("/overrides", f"/alarms/{burst.id}/acknowledge"):
        assert writer.post(path, data=FORM, headers=own_page).status_code == 303
    assert {(one.acknowledged_by, one.note) for one in written(site)[1]} == {(FORMULA, SCRIPT)}
    for path in ("/", "/overrides", "/alarms", f"/alarms/{burst.id}", "/report"):
        text = writer.get(path).text
        assert ": &lt;script&gt;alert(1)" in text
        assert SCRIPT not in text
    for table, column in (("overrides", "name"), ("alarms", "acknowledged_by")):
        rows = csv.DictReader(io.StringIO(writer.get(f"/api/v1/{table}.csv").text))
        assert {row[column] for row in rows} == {f"'{FORMULA}"}


@pytest.mark.slow
def test_the_api_previews_and_refuses_a_slip_until_it_is_confirmed(site, writer):
    slip = FORM | {"pressure": 250}
    preview = writer.post("/api/v1/overrides/preview", json=slip).json()
    assert (preview["can_be_met"], preview["highest_pressure_m"] > 50) == (False, True)
    refusal = writer.post("/api/v1/overrides", json=slip)
    assert refusal.status_code == 409
    assert refusal.json()["error"].startswith(preview["needs_confirmation"])
    assert 'name="confirm"' in writer.post("/overrides", data=slip).text
    for body in (b"[1]", b"{", b'{"kind": {}}', b'{"confirm": true, "pressure": NaN}'):
        answer = writer.post("/api/v1/overrides/preview", content=body, headers=JSON)
        assert answer.status_code == 400
    assert written(site) == ([], [])
    assert (
        writer.post("/api/v1/overrides", json=slip | {"confirm": True}).json()["pressure_m"] == 250
    )
