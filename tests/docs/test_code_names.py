"""The pages for developers name only files and code that exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = ("architecture", "contributing", "equations", "glossary")
FOLDERS = ("mpcd", "adapters", "config", "benchmarks", "tests/support", "tests/deploy")


@pytest.fixture(scope="module")
def words():
    files = [
        path for f in FOLDERS for kind in ("py", "html") for path in (ROOT / f).rglob(f"*.{kind}")
    ]
    return {word for path in files for word in re.findall(r"\w+", f"{path} {path.read_text()}")}


@pytest.mark.parametrize("page", PAGES)
def test_the_files_and_names_on_a_page_exist(page, words):
    text = re.sub(r"(?s)```.*?```", "", (ROOT / "docs" / f"{page}.md").read_text())
    quoted = re.findall(r"`([^`]+)`", text)
    paths = [name for name in quoted if re.fullmatch(r"(mpcd|adapters|tests)/[\w/.]+", name)]
    names = [name for name in quoted if re.fullmatch(r"\w+(\.\w+)?", name)]
    assert names
    assert [path for path in paths if not (ROOT / path).exists()] == []
    unknown = [name for name in names if not words.issuperset(name.split("."))]
    assert [name for name in unknown if not (ROOT / name).exists()] == []
