"""A burst at night, as a signed-in operator meets it on a desktop and on a phone."""

import os
from pathlib import Path

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from mpcd.site.records import Console
from tests.console.chromium import launch, visit, watched_page
from tests.support.scenes import EVIDENCE, SCRIPT, give_burst, serving, write_users

expect.set_options(timeout=60_000)

SCREENS = {"desktop": (1280, 800, "light"), "phone": (390, 664, "dark")}


@pytest.fixture(scope="module")
def browser():
    with launch() as browser:
        yield browser


@pytest.fixture(params=SCREENS)
def shift(request, browser, scene):
    """Give a page, and a check of the whole of it. MPCD_SCREENSHOTS names a folder for pictures."""
    width, height, scheme = SCREENS[request.param]
    write_users(scene.site.path.parent / "users", Ann="operator")
    site = scene.site.model_copy(update={"console": Console(writable=True, users="users")})
    options = {"http_credentials": {"username": "Ann", "password": "Ann's password"}}

    def look(name):
        page.wait_for_selector(".chart:empty", state="detached")
        if folder := os.environ.get("MPCD_SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{request.param}-{name}.png"), full_page=True)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), name
        found = Axe().run(page).response["violations"]
        serious = (one for one in found if one["impact"] in ("serious", "critical"))
        assert [(one["id"], one["nodes"][0]["html"]) for one in serious] == [], name

    with (
        serving(site) as url,
        watched_page(browser, width, height, base_url=url, color_scheme=scheme, **options) as page,
    ):
        yield page, look
        page.goto("about:blank")
    assert page.faults == []


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).click()


def test_a_night_shift(shift, scene):
    page, look = shift
    visit(page, "/runs")
    expect(page.locator("#worst")).to_be_hidden()

    # The burst shows on whichever page is open, and in its tab.
    give_burst(scene.site, scene.beat)
    expect(page.locator("#worst")).to_contain_text("High priority: Possible burst in zone all")
    assert page.title().startswith("(1) HIGH: Possible burst in zone all · History")
    look("history")
    visit(page, "/")
    acknowledge = page.get_by_role("button", name="Acknowledge: Possible burst")
    expect(acknowledge).to_be_in_viewport()
    look("overview")
    press(page, "Acknowledge: Possible burst in zone all")
    expect(page.locator("#worst")).to_contain_text("All acknowledged")
    assert page.title().startswith("HIGH: Possible burst in zone all · Overview")

    page.get_by_role("link", name="Where to look").click()
    expect(page.locator("#evidence")).to_contain_text(EVIDENCE)
    expect(page.locator("#where .area-map[role=img] .first")).to_be_visible()
    for note in ("Fire service is not drawing", SCRIPT):
        page.get_by_label("Note").fill(note)
        press(page, "Add the note")
    expect(page.locator("#notes li")).to_contain_text(["by Ann", "Fire service", SCRIPT])
    look("alarm")

    # 250 for 25.0 is caught, and nothing is set.
    page.goto("/overrides")
    page.get_by_label("Minimum pressure").fill("250")
    page.get_by_label("End").fill("2h")
    page.get_by_label("Reason").fill("Burst")
    press(page, "Preview")
    expect(page.locator("#preview")).to_contain_text("250.0 m is far beyond what the network can")
    expect(page.locator("#changes")).to_contain_text("Highest pressure")
    page.get_by_role("button", name="Set the override").click()
    look("slip")
    assert page.request.get("/api/v1/overrides").json()["total"] == 0

    page.get_by_role("link", name="Possible burst").click()
    page.get_by_role("link", name="It is repaired").click()
    page.get_by_label("End").fill("1d")
    page.get_by_label("Reason").fill("Clamp fitted")
    press(page, "Tell mpcd")
    expect(page.locator("#pending")).to_contain_text("Ann: Clamp fitted")
    look("overrides")

    page.goto("/actions")
    expect(page.locator("tbody tr")).to_contain_text(
        ["Clamp fitted", SCRIPT, "Fire", "Acknowledged"]
    )
    look("actions")
    for path in ("/fleet", "/alarms", "/sites", "/model", "/map", f"/runs/{scene.runs[1].id}"):
        visit(page, path)
        look(path.split("/")[1])
