"""The source stays easy to find one's way in."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = [
    path.relative_to(ROOT)
    for package in ("mpcd", "adapters", "config")
    for path in sorted((ROOT / package).rglob("*.py"))
]
MOST_MODULES_IN_A_FOLDER = 14
MOST_MODULES_THAT_NAME_BOTH_VALVES = 18


def test_no_public_class_name_is_used_twice():
    places = defaultdict(list)
    for module in MODULES:
        for node in ast.parse((ROOT / module).read_text()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                places[node.name].append(str(module))
    assert "Schedule" in places
    assert {name: found for name, found in places.items() if len(found) > 1} == {}


def test_no_folder_has_too_many_modules():
    counts = Counter(str(module.parent) for module in MODULES if not module.stem.startswith("__"))
    assert {folder: n for folder, n in counts.items() if n > MOST_MODULES_IN_A_FOLDER} == {}


def test_few_modules_name_both_kinds_of_valve():
    """The others loop over `mpcd.records.actuators`, so a third kind will not touch them."""
    texts = {str(module): (ROOT / module).read_text().lower() for module in MODULES}
    both = [module for module, text in texts.items() if "pcv" in text and "afv" in text]
    assert "mpcd/records/actuators.py" in both
    assert len(both) <= MOST_MODULES_THAT_NAME_BOTH_VALVES, both
