"""The system's Chromium, headless, with a record of everything that a page should never do."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def launch():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program,
            args=[
                "--disable-gpu",
                "--disable-quic",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            ],
        )


@contextmanager
def watched_page(browser, width=1280, height=900, **options):
    """Give a page whose `faults` lists its errors, dialogs and requests off this machine."""
    context = browser.new_context(
        viewport={"width": width, "height": height}, timezone_id="Asia/Tokyo", **options
    )
    context.set_default_timeout(60_000)
    page = context.new_page()
    page.faults = faults = []
    page.on("console", lambda said: said.type in ("error", "warning") and faults.append(said.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(f"dialog {dialog.message}"), dialog.dismiss()))
    local = ("http://127.0.0.1:", "data:")
    page.on("request", lambda asked: asked.url.startswith(local) or faults.append(asked.url))
    try:
        yield page
    finally:
        context.close()


def visit(page, url):
    """Open a page, and wait until every chart on it and its map are drawn."""
    page.goto(url)
    page.wait_for_selector(".chart:empty", state="detached")
    if page.locator("#shown:not([data-run=''])").count():
        page.wait_for_selector("#map[data-view]")
