"""The built manual draws its diagrams and equations, and can be searched, from files alone."""

import subprocess
import sys
from pathlib import Path

from tests.console.chromium import launch, watched_page

ROOT = Path(__file__).parents[2]
# The theme hides each drawing in a closed shadow root.
OPEN_SHADOWS = """
const attach = Element.prototype.attachShadow;
Element.prototype.attachShadow = function () { return attach.call(this, {mode: "open"}); };
"""


def test_diagrams_equations_and_search_need_no_network(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    texts = {source.stem: source.read_text() for source in (ROOT / "docs").glob("*.md")}
    with launch() as browser, watched_page(browser) as page:
        page.add_init_script(OPEN_SHADOWS)
        for name in (name for name, text in texts.items() if "```mermaid" in text):
            page.goto((tmp_path / f"{name}.html").as_uri())
            drawings = page.locator(".mermaid svg[aria-roledescription]")
            drawings.nth(texts[name].count("```mermaid") - 1).wait_for()
            assert page.get_by_text("Syntax error").count() == 0
        for name in ("equations", "feedback"):
            page.goto((tmp_path / f"{name}.html").as_uri())
            assert page.locator(".katex-display").count() > 1
            assert not {"\\", "$"} & set(page.inner_text("article"))
        page.get_by_role("textbox", name="Search").press_sequentially("checksum")
        page.locator(".md-search-result a[href*='handover.html']").first.wait_for()
        assert [fault for fault in page.faults if not fault.startswith("file:")] == []
