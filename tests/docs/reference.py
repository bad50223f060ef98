"""Write docs/site-file.md from the site file's schema: `python -m tests.docs.reference`."""

import ast
import inspect
import json
from itertools import pairwise
from pathlib import Path
from typing import get_origin

from mpcd.site.load import section_type
from mpcd.site.schema import Site

PAGE = Path(__file__).parents[2] / "docs" / "site-file.md"
HEAD = """\
# Site file

A site file is TOML. Paths are relative to it, a number serves as an ID,
and a time may be `7:00` or `"07:00"`.
Any key can be replaced for one command: `--set limits.max_range_m=10`, `--set pcv.0.max_move_m=5`.
[config/town.toml](../config/town.toml) and [config/site.toml](../config/site.toml)
are commented examples.

<!-- Made from mpcd/site/ by `python -m tests.docs.reference`. Edit the docstrings there. -->
"""


def default(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, ()) else f"`{json.dumps(value, default=str)}`"


def docstrings(section):
    """Read the docstring under each key. Pydantic could, but would slow every command's start."""
    owners = [owner for owner in reversed(section.__mro__) if owner.__module__.startswith("mpcd.")]
    return {
        key.target.id: below.value.value
        for owner in owners
        for key, below in pairwise(ast.parse(inspect.getsource(owner)).body[0].body)
        if isinstance(key, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def section_lines(section, path, heading):
    fields = {key: field for key, field in section.model_fields.items() if not field.exclude}
    tables = {key: field for key, field in fields.items() if section_type(field.annotation)}
    meanings = docstrings(section)
    if path:
        yield f"\n## `{heading}`\n\n{' '.join(section.__doc__.split())}"
    yield "\n| Key | Default | Meaning |\n|---|---|---|"
    for key, field in fields.items():
        if key not in tables:
            assert key in meanings, f"{path}{key} has no docstring"
            shown = "" if key == "name" and not path else default(field)
            yield f"| `{key}` | {shown} | {' '.join(meanings[key].split())} |"
    for key, field in tables.items():
        shapes = {tuple: f"[[{path}{key}]]", dict: f'[{path}{key}."TAG"]'}
        heading = shapes.get(get_origin(field.annotation), f"[{path}{key}]")
        yield from section_lines(section_type(field.annotation), f"{path}{key}.", heading)


def page():
    return HEAD + "\n".join(section_lines(Site, "", "")) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
