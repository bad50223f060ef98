"""From the form in a browser, through the log and the daemon, to the simulated plant's valves."""

import asyncio
import threading
from concurrent.futures import Future
from contextlib import contextmanager
from html import escape

import pytest
from playwright.sync_api import expect

from mpcd.records.actuators import PCV
from tests.console.chromium import launch, watched_page
from tests.support.rig import HOUR, PATIENCE_S, START, rig, until
from tests.support.scenes import SCRIPT, serving

PASSWORD = "sésame"
SETTINGS = ("horizon.steps=6", "limits.max_range_m=100", "console.writable=true")

expect.set_options(timeout=60_000)


@contextmanager
def daemon_in_a_thread(folder):
    """Give the rig, and a way to wait on its loop. Playwright needs this thread for its own."""
    started, done = Future(), threading.Event()

    async def serve():
        async with rig(folder, *SETTINGS) as made:
            started.set_result((made, asyncio.get_running_loop()))
            await asyncio.to_thread(done.wait)

    thread = threading.Thread(target=asyncio.run, args=(serve(),))
    thread.start()
    try:
        made, loop = started.result(PATIENCE_S)
        yield made, lambda work: asyncio.run_coroutine_threadsafe(work, loop).result()
    finally:
        done.set()
        thread.join()


@pytest.fixture(scope="module")
def operation(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPCD_CONSOLE_WRITE_PASSWORD", PASSWORD)
        with (
            daemon_in_a_thread(tmp_path_factory.mktemp("village")) as (made, wait),
            serving(made.model.site) as url,
            launch() as browser,
            watched_page(browser) as page,
        ):
            yield made, wait, url, page


def submit(page, url, password):
    page.goto(f"{url}/overrides")
    page.get_by_label("Minimum pressure").fill("25")
    page.get_by_label("End").fill("30m")
    page.get_by_label("Reason").fill(SCRIPT)
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#preview")).to_contain_text("It can be met.")
    page.get_by_label("Your name").fill("Night shift")
    page.get_by_label("Write password").fill(password)
    page.get_by_role("button", name="Set the override").click()


def test_a_wrong_password_or_another_origins_form_changes_nothing(operation):
    _, _, url, page = operation
    before = page.request.get(f"{url}/api/v1/overrides").json()
    submit(page, url, "guess")
    expect(page.locator("#mistake")).to_contain_text("the write password is wrong")
    form = {"kind": "stop-flushing", "end": "1h", "name": "A", "reason": "B", "password": PASSWORD}
    inputs = "".join(f'<input name={key} value="{escape(text)}">' for key, text in form.items())
    page.goto("about:blank")
    page.set_content(
        f'<form method=post action="{url}/overrides">{inputs}<button>Go</button></form>'
    )
    page.click("button")
    expect(page.locator("#mistake")).to_contain_text("another site's page")
    assert page.request.get(f"{url}/api/v1/overrides").json() == before


def test_the_plan_and_the_plant_follow_an_override_until_it_ends(operation):
    made, wait, url, page = operation

    def highest_setpoint_m():
        return max(made.plc.outputs(PCV).values())

    usual_m, page.faults[:] = highest_setpoint_m(), []
    submit(page, url, PASSWORD)
    expect(page.locator("#pending [data-state=in_force]")).to_contain_text(f"Night shift: {SCRIPT}")
    wait(until(lambda: highest_setpoint_m() > usual_m + 8))
    run = made.runs[-1]
    assert (run.trigger, run.outcome) == ("override", "ok")
    assert made.plc.outputs(PCV)["V1"] == pytest.approx(run.in_force.pressure_m["V1"][0], abs=1e-3)
    wait(made.run_after(lambda: made.hurry(START + 0.75 * HOUR)))
    expect(page.locator("#over [data-state=ended]")).to_contain_text("Keep zone all at 25.0 m")
    wait(until(lambda: highest_setpoint_m() < usual_m + 2))
    assert page.faults == []
