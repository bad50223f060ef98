"""Each module's docstring and numerical constants. This page is built, and not committed."""

import ast
import re
from pathlib import Path

from tests.docs.reference.source import assigned_name, docstrings_under_names, header, row

ROOT = Path(__file__).parents[3]
NUMERICAL = re.compile(r"(timedelta|\w+=|[-+*/\d_.e(), ])*\d\)*")


def constant_rows(tree, text):
    meanings = docstrings_under_names(tree.body)
    for statement in tree.body:
        name = assigned_name(statement)
        if name and name.isupper() and NUMERICAL.fullmatch(value := ast.unparse(statement.value)):
            comment = text.splitlines()[statement.lineno - 1].partition("  # ")[2]
            yield row(f"`{name}`", f"`{value}`", meanings.get(name, comment))


def lines():
    yield "What each module does, and the thresholds that it uses."
    paths = [path for package in ("mpcd", "adapters") for path in (ROOT / package).rglob("*.py")]
    for path in sorted(paths, key=lambda path: (path.parent, path.stem != "__init__", path.stem)):
        tree = ast.parse(text := path.read_text())
        is_package = path.stem == "__init__"
        name = (path.parent if is_package else path).relative_to(ROOT)
        yield f"\n{'##' if is_package else '###'} `{name}`\n\n{ast.get_docstring(tree) or ''}"
        if rows := list(constant_rows(tree, text)):
            yield header("Constant", "Value", "Reason")
            yield from rows
