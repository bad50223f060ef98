import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mpcd.records import alarms
from tests.docs import reference
from tests.support.sites import VILLAGE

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


def test_the_python_example_runs(tmp_path):
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "your-network.md").read_text(), re.S
    )
    (tmp_path / "example.py").write_text(example)
    shutil.copy(VILLAGE.with_suffix(".inp"), tmp_path / "zone.inp")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    status, night, peak = done.stdout.split()
    assert status == "feasible"
    assert 15 < float(night) < float(peak) < 50
