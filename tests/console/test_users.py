"""Named users, a proxy's users, and what each may do."""

import io
import json
import sqlite3
from contextlib import closing

import httpx
import pytest

from mpcd.console.access import users
from mpcd.console.app import create_app
from mpcd.console.server import configure
from mpcd.errors import InputError
from mpcd.runlog.address import address_of
from mpcd.site.records import Console
from tests.support.samples import sample_beat
from tests.support.scenes import give_beat, give_burst, serving, write_users

OPERATOR, VIEWER = ("Zoë", "Zoë's password"), ("Vic", "Vic's password")
SHARED, SECRET = "shared-write", "known-to-the-proxy"
FIELDS = {
    **{"kind": "stop-flushing", "end": "2h", "reason": "Frost", "note": "Seen"},
    **{"name": "Somebody else", "password": SHARED, "confirm": "true"},
}


@pytest.fixture
def site(scene, monkeypatch):
    monkeypatch.setenv("MPCD_CONSOLE_PASSWORD", "shared-read")
    monkeypatch.setenv("MPCD_CONSOLE_WRITE_PASSWORD", SHARED)
    monkeypatch.setenv("MPCD_CONSOLE_PROXY_SECRET", SECRET)
    write_users(scene.site.path.parent / "users", Zoë="operator", Vic="viewer")
    console = Console(writable=True, users="users", proxy_header="X-User")
    return scene.site.model_copy(update={"console": console})


@pytest.fixture
def client(site):
    with serving(site) as url, httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        yield client


def everything_in(site):
    with closing(sqlite3.connect(address_of(site).file)) as log:
        return list(log.iterdump())


def proxied(name, secret=SECRET):
    return {"X-User": name.encode(), "X-Mpcd-Proxy-Secret": secret}


def test_a_viewer_changes_nothing_by_any_route_even_with_the_write_password(scene, site, client):
    burst = give_burst(site, scene.beat)
    override = client.post("/api/v1/overrides", json=FIELDS, auth=OPERATOR).json()
    client.post(f"/alarms/{burst.id}/shelve", data=FIELDS, auth=OPERATOR)
    before, posts = everything_in(site), 0
    for route in create_app(site).routes:
        subject = override["id"] if "overrides" in route.path else burst.id
        path = route.path.replace("{id}", subject)
        for who in (
            {"auth": VIEWER},
            {"headers": proxied("Vic")},
            {"headers": proxied("Unlisted")},
        ):
            if "POST" in (getattr(route, "methods", None) or ()):
                posts += 1
                assert client.post(path, data=FIELDS, **who).status_code == 403, path
        for method in ("GET", "PUT", "DELETE") if "{" not in path and "static" not in path else ():
            client.request(method, path, params=FIELDS, auth=VIEWER)
    assert posts == 3 * 14
    assert everything_in(site) == before
    assert 'method="post"' not in client.get(f"/alarms/{burst.id}", auth=VIEWER).text


def test_the_record_has_the_proven_name_and_says_when_one_was_only_typed(scene, site, client):
    note = f"/api/v1/alarms/{give_burst(site, scene.beat).id}/note"
    for who in (
        {"auth": OPERATOR},
        {"headers": proxied("Zoë")},
        {"auth": ("operator", "shared-read")},
    ):
        assert client.post(note, json=FIELDS, **who).status_code == 200
    actions = client.get("/api/v1/actions", auth=VIEWER).json()["actions"]
    assert [(one["name"], one["identified_by"]) for one in actions] == [
        ("Somebody else", "shared password"),
        ("Zoë", "proxy"),
        ("Zoë", "password"),
    ]


def test_a_forged_proxy_header_is_refused(client):
    assert client.get("/", headers=proxied("Zoë")).status_code == 200
    doubled = [("X-User", "Vic"), *proxied("Zoë").items()]
    for headers in ({"X-User": "Vic"}, proxied("Zoë", "guess"), proxied(""), doubled):
        assert client.get("/", headers=headers).status_code == 403
    assert client.get("/", headers={"X-Mpcd-Proxy-Secret": SECRET}).status_code == 401


def test_a_proxys_header_is_not_trusted_without_a_secret(site, monkeypatch):
    monkeypatch.delenv("MPCD_CONSOLE_PROXY_SECRET")
    with pytest.raises(InputError, match="a secret that only the proxy knows"):
        configure(site, "127.0.0.1")


def test_another_sites_page_cannot_use_a_signed_in_browser(site, client):
    before = everything_in(site)
    for path in ("/overrides", "/api/v1/overrides"):
        elsewhere = {"Sec-Fetch-Site": "cross-site"}
        assert client.post(path, data=FIELDS, auth=OPERATOR, headers=elsewhere).status_code == 403
    assert everything_in(site) == before


def test_guessing_is_slowed_and_then_costs_no_hashing(client, monkeypatch):
    assert client.get("/api/v1/status", auth=VIEWER).status_code == 200
    answers = [client.get("/", auth=("Zoë", guess)).status_code for guess in "abcde"]
    monkeypatch.setattr(users, "_digest", None)
    answers += [client.get("/", auth=who).status_code for who in (("Zoë", "f"), OPERATOR, VIEWER)]
    assert answers == [*[401] * 5, *[429] * 3]


def test_an_operator_answers_any_sites_alarms_and_moves_only_their_own_valves(site, client):
    north = site.model_copy(update={"name": "north"})
    burst = give_burst(north, give_beat(north, sample_beat(site="north")))
    assert (
        client.post("/api/v1/overrides?site=north", json=FIELDS, auth=OPERATOR).status_code == 403
    )
    assert (
        client.post(f"/alarms/{burst.id}/acknowledge?site=north", auth=OPERATOR).status_code == 303
    )
    alarms = client.get("/api/v1/fleet", auth=VIEWER).json()["alarms"]
    assert {(one["site"], one["acknowledged_by"]) for one in alarms} == {("north", "Zoë")}


def test_the_commands_add_and_remove_a_user_of_a_running_console(client, mpcd, monkeypatch, site):
    new = ("Sam Ng", "correct: horse")
    monkeypatch.setattr("sys.stdin", io.StringIO(f"{new[1]}\r\n"))
    mpcd("users", "add", "users", new[0], "--role", "operator")
    assert new[1] not in (site.path.parent / "users").read_text()
    assert "Sam Ng, operator" in client.get("/", auth=new).text
    assert client.get("/switch-user", params={"from": new[0]}, auth=new).status_code == 401
    left = json.loads(mpcd("users", "remove", "users", new[0], "--json"))["users"]
    assert [user["name"] for user in left] == ["Zoë", "Vic"]
    assert client.get("/", auth=new).status_code == 401


@pytest.mark.parametrize("line", ["Ann", "Ann:admin", "Ann:operator:hunter2", ":viewer"])
def test_a_bad_line_is_named_by_its_number_and_not_quoted(tmp_path, line):
    (tmp_path / "users").write_text(f"\ufeff# Shift A\r\n\r\nBob : Viewer\r\n{line}\r\n")
    with pytest.raises(InputError, match="line 4") as refusal:
        users.read_users(tmp_path / "users")
    assert "hunter2" not in str(refusal.value)
