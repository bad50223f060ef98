from contextlib import closing
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from mpcd.records.run import Alarm
from mpcd.runlog.writer import SqlRunLog
from tests.console.chromium import launch, visit, watched_page
from tests.support.samples import HOUR, sample_beat, sample_run, site_at
from tests.support.scenes import FORMULA, IMAGE, SCRIPT, SITE_NAME, give_beat, give_burst, serving

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with launch() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with watched_page(browser) as page:
        yield page
    assert page.faults == []


@pytest.fixture
def url(url, page):
    """Leave the page before its console stops, or a refresh could find nobody there."""
    yield url
    page.goto("about:blank")


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize("width", [1920, 390])
def test_every_page_draws_and_fits_with_no_error_and_no_outside_request(page, scene, url, width):
    page.set_viewport_size({"width": width, "height": 900})
    burst = give_burst(scene.site, scene.beat)
    for path, heading, least_plots in (
        ("/", "Customers are short of pressure", 5),
        ("/map", "Map", 1),
        ("/runs", "History", 0),
        (f"/runs/{scene.runs[1].id}", "Run of 2026-06-01 02:00 BST", 5),
        (f"/runs/{scene.runs[2].id}", "Run of 2026-06-01 03:00 BST", 0),
        ("/sites", "Sites", 0),
        ("/alarms", "Alarms", 0),
        (f"/alarms/{burst.id}", "Possible burst in zone all", 0),
        ("/fleet", "Alarms of all sites", 0),
        ("/actions", "Who did what", 0),
        ("/overrides", "Overrides", 0),
        ("/model", "Model against measurement", 0),
    ):
        visit(page, url + path)
        assert page.inner_text("h1") == heading
        assert page.locator(".js-plotly-plot").count() >= least_plots
        assert fits(page), path
        assert page.inner_text(".brand b") == SITE_NAME
        assert page.locator("main img, main script").count() == 0


def test_every_page_of_an_empty_log_says_so(page, tmp_path):
    with serving(site_at(tmp_path / "runs.sqlite")) as url:
        for path in ("/", "/map", "/runs", "/sites", "/alarms", "/overrides", "/model"):
            visit(page, url + path)
            assert ("no plan" if path == "/map" else "No runs yet") in page.inner_text("main")
        page.goto("about:blank")
    assert list(tmp_path.iterdir()) == []


def test_the_overview_gives_the_three_answers_and_refreshes_itself(page, scene, url):
    visit(page, url)
    valve = page.locator("#settings tbody tr").first
    setpoint = scene.runs[-1].in_force.pressure_m[IMAGE][0]
    assert valve.locator("b").inner_text() == f"PCV {IMAGE}"
    assert valve.locator("[data-label=Planned]").inner_text() == f"{setpoint:.2f} m"
    assert valve.locator(".reason").inner_text()
    give_beat(scene.site, scene.beat, in_control=False, alarms=(Alarm("no_plan", SCRIPT),))
    expect(page.locator("#control h2")).to_have_text("Not in control")
    expect(page.locator(".alarms .message + span")).to_have_text(SCRIPT)
    give_beat(scene.site, scene.beat, age_s=600)
    expect(page.locator("#control h2")).to_have_text("No sign of life")
    expect(page.locator("#answer .heading .badge")).to_contain_text("Stale")


def test_a_burst_is_one_click_from_the_overview_and_is_on_the_map(page, scene, url):
    give_burst(scene.site, scene.beat)
    visit(page, f"{url}/map")
    assert {"12.0 m, low", "Burst?"} <= set(page.locator("#map .textpoint").all_text_contents())
    visit(page, url)
    assert "read 12.0 m" in page.inner_text("#supply")
    assert "the guard" in page.locator("#settings tbody tr").first.inner_text()
    assert "The guard raised" in page.inner_text(".acts")
    expect(page.locator(".episodes li")).to_have_count(1)
    page.click(".episodes .message a")
    expect(page.locator("#alarm")).to_contain_text("9.5 L/s")
    assert "The guard raised" in page.inner_text(".acts")


def test_a_page_whose_console_has_gone_is_marked_stale(browser, scene):
    with watched_page(browser) as page:
        with serving(scene.site) as url:
            visit(page, f"{url}/runs")
            expect(page.locator("#lost")).to_be_hidden()
        expect(page.locator("#lost")).to_contain_text("The console does not answer")
        expect(page.locator("#lost")).to_be_visible()


def test_the_map_follows_its_controls_and_keeps_names_as_text(page, scene, url):
    visit(page, f"{url}/map")
    run = scene.runs[-1]
    assert page.inner_text("#step-time") == "Mon 04:00 BST"
    labels = page.locator("#map .textpoint text").all_text_contents()
    assert {SCRIPT, f"PCV {IMAGE}", f"AFV {FORMULA}"} <= set(labels)
    assert f"Junction {SCRIPT}" in page.inner_text("#critical")
    page.fill("#step", "3")
    page.get_by_text("Velocity", exact=True).click()
    page.wait_for_selector(f"#map[data-view='{run.id} 3 velocity']")
    assert page.inner_text("#step-time") == "Mon 07:00 BST"
    assert page.inner_text("#scale-title") == "Velocity (m/s)"
    assert f"{run.in_force.pressure_m[IMAGE][3]:.2f} m" in page.inner_text("#settings")
    page.click("#now")
    page.get_by_text("Range", exact=True).click()
    page.wait_for_selector(f"#map[data-view='{run.id} 0 range']")


def test_a_name_in_a_plots_hover_label_stays_text(page, scene, url):
    visit(page, f"{url}/runs/{scene.runs[0].id}")
    envelope = page.locator("[data-charts] .chart").first
    envelope.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 0, pointNumber: 0}])")
    expect(envelope.locator(".hovertext")).to_contain_text(f"junction {SCRIPT}")


def test_time_runs_forwards_on_a_chart_when_the_clocks_go_back(page, scene, url):
    night = sample_run().started.replace(month=10, day=25)
    run = scene.runs[0]
    plan = replace(run.plan, schedule=replace(run.plan.schedule, start=night - HOUR))
    with closing(SqlRunLog(scene.site)) as log:
        log.save(replace(run, id="autumn", started=night, plan=plan))
    visit(page, f"{url}/runs/autumn")
    line = page.locator(".chart").first.evaluate("plot => plot.data[1]")
    assert line["x"] == sorted(set(line["x"]))
    assert "01:00 BST" in line["hovertext"][1]
    assert "01:00 GMT" in line["hovertext"][2]


def test_history_filters_lead_to_a_run_and_sites_to_their_pages(page, scene, url):
    with closing(SqlRunLog(scene.site)) as log:
        log.save(sample_run(site="north"))
        log.save_beat(sample_beat(site="north", next_run=None))
    visit(page, f"{url}/runs")
    assert page.locator("tbody tr").count() == 4
    page.get_by_label("degraded").check()
    page.get_by_role("button", name="Filter").click()
    expect(page.locator("tbody tr")).to_have_count(1)
    page.locator("tbody a").click()
    expect(page.locator(".tags").first).to_contain_text("BadCommunicationError")
    page.get_by_role("link", name="Sites").click()
    page.get_by_role("link", name="north").click()
    expect(page.locator("h1")).to_have_text("Stopped")
    page.get_by_role("link", name="History").click()
    expect(page.locator("tbody tr")).to_have_count(1)
