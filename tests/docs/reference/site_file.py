"""Every key of the site file, from its schema."""

import json
from typing import Literal, get_args, get_origin

from mpcd.site.load import section_type
from mpcd.site.schema import Site
from tests.docs.reference.source import field_docstrings, row

INTRODUCTION = """\
A site file is TOML. Paths are relative to it, a number serves as an ID,
and a time may be `7:00` or `"07:00"`.
Any key can be replaced for one command: `--set limits.max_range_m=10`, `--set pcv.0.max_move_m=5`.
`config/town.toml` and `config/site.toml` are commented examples."""


def default(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, ()) else f"`{json.dumps(value, default=str)}`"


def choices(field, meaning):
    """List the words that a key may be, unless its docstring does."""
    words = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    if all(str(word) in meaning for word in words):
        return ""
    return f" One of {', '.join(f'`{word}`' for word in words)}."


def section_lines(section, path, heading):
    fields = {key: field for key, field in section.model_fields.items() if not field.exclude}
    tables = {key: field for key, field in fields.items() if section_type(field.annotation)}
    meanings = field_docstrings(section)
    if path:
        yield f"\n## `{heading}`\n\n{' '.join(section.__doc__.split())}"
    yield "\n| Key | Default | Meaning |\n|---|---|---|"
    for key, field in fields.items():
        if key not in tables:
            assert key in meanings, f"{path}{key} has no docstring"
            shown = "" if key == "name" and not path else default(field)
            yield row(f"`{key}`", shown, meanings[key] + choices(field, meanings[key]))
    for key, field in tables.items():
        shapes = {tuple: f"[[{path}{key}]]", dict: f'[{path}{key}."TAG"]'}
        heading = shapes.get(get_origin(field.annotation), f"[{path}{key}]")
        yield from section_lines(section_type(field.annotation), f"{path}{key}.", heading)


def lines():
    yield INTRODUCTION
    yield from section_lines(Site, "", "")
