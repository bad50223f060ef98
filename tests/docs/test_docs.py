import re
from pathlib import Path

import pytest

from mpcd.records import alarms
from tests.docs import reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_site_file_reference_is_in_step_with_the_code():
    assert reference.PAGE.read_text() == reference.page(), "run: python -m tests.docs.reference"


def test_every_alarm_is_explained():
    page = (ROOT / "docs" / "operation.md").read_text()
    codes = [code for name, code in vars(alarms).items() if name.isupper() and type(code) is str]
    assert [code for code in codes if f"| `{code}` |" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
