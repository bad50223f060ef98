import re
from pathlib import Path

import pytest

from tests.docs import reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MOST_WORDS = 20_000


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_reference_is_in_step_with_the_code(name):
    written = reference.render(*reference.PAGES[name])
    assert (reference.DOCS / name).read_text() == written, "run: python -m tests.docs.reference"


def test_the_manual_stays_short_enough_to_finish():
    texts = [page.read_text() for page in reference.DOCS.rglob("*.md")]
    assert sum(len(text.split()) for text in texts if reference.MARK not in text) <= MOST_WORDS


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
