"""Read a site file, and explain what is wrong with a bad one."""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from mpcd.errors import InputError, suggestion
from mpcd.files import read_text, without_fence
from mpcd.site.schema import Site

Location = tuple[int | str, ...]

# Word processors and web pages put these in place of plain spaces and quotes.
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u201c": '"', "\u201d": '"'})
# Whole values, with what takes their place. The first group is the key.
_SLIPS: tuple[tuple[str, Callable[[re.Match[str]], str]], ...] = (
    (r"(-?\d+),(\d\d?)", lambda found: f"{found[1]}{found[2]}.{found[3]}"),  # 1,000 is ambiguous
    (r"(?i:(true|false))", lambda found: found[1] + found[2].lower()),
    (
        r'''"((?:[^"'\n\\]*\\)+[^"'\n\\]*\.\w+)"''',
        lambda found: f"{found[1]}'{found[2]}'",
    ),  # a path
)


def load_site(path: str | Path, overrides: Iterable[str] | None = None) -> Site:
    """Read a site file. Each override is `dotted.key=value`, as `--set` takes it."""
    path = Path(path)
    table = _parse(read_text(path, "site file"), path)
    for override in overrides or ():
        _apply(table, override)
    return site_from_table(table, path)


def site_from_table(table: Mapping[str, Any], path: Path = Path("site.toml")) -> Site:
    """Validate the keys of a site file, as TOML or `Site.model_dump` gives them."""
    try:
        return Site.model_validate({"name": path.stem, **table, "path": path})
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        first, *others = sorted(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
        refusal = InputError(f"{path}: {_explain(first)}")
        for other in others:
            refusal.add_note(f"{path}: {_explain(other)}")
        raise refusal from None


def section_type(annotation: Any) -> type[BaseModel] | None:
    """Find the section inside an annotation such as `tuple[Pcv, ...]`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_type, get_args(annotation))), None)


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        pass
    try:
        return tomllib.loads(_mended(text))
    except tomllib.TOMLDecodeError as error:
        remedy = "Text needs quotes, numbers a decimal point, and paths forward slashes."
        remedy += "" if text.isascii() else " Save the file as UTF-8."
        raise InputError(f"{path}: not valid TOML: {error}. {remedy}") from None


def _mended(text: str) -> str:
    """Rewrite what TOML refuses although its meaning is plain."""
    text = _quote_bare_times(without_fence(text).translate(_TYPOGRAPHY))
    for slip, mend in _SLIPS:
        text = re.sub(rf"(?m)^([\w. \t]+=[ \t]*){slip}(?=[ \t]*(#|$))", mend, text)
    return text


def _quote_bare_times(text: str) -> str:
    """Quote `7:00`, which TOML does not take bare, and leave strings and comments alone."""
    return re.sub(
        r"""("[^"\n]*"|'[^'\n]*'|#.*)|(?<![\w:-])(\d{1,2}:\d\d(?::00)?)(?![\d:])""",
        lambda found: found[1] or f'"{found[2]}"',
        text,
    )


def _apply(table: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set {override}: write KEY=VALUE, such as limits.max_range_m=10.")
    try:
        value = tomllib.loads(f"value = {_quote_bare_times(text)}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    *parents, last = (
        quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^.\[\]]+)', key) or [("", key)]
    )
    place: Any = table
    try:
        for part in parents:
            place = place[int(part)] if isinstance(place, list) else place.setdefault(part, {})
        place[int(last) if isinstance(place, list) else last] = value
    except (ValueError, IndexError, TypeError, AttributeError):
        remedy = "Entries of a list count from 0, as in pcv.0.max_move_m."
        raise InputError(f"--set {key}: the site file has no such place. {remedy}") from None


def _explain(error: ErrorDetails) -> str:
    location = error["loc"]
    key = ".".join(map(str, location))
    if error["type"] == "extra_forbidden":
        known = _keys_at(location[:-1])
        remedy = suggestion(str(location[-1]), known, f"The keys here are {', '.join(known)}.")
        return f"unknown key '{key}'. {remedy}"
    if error["type"] == "missing":
        return f"'{key}' is missing. Add it."
    if error["type"] == "tuple_type" and isinstance(error["input"], dict):
        return f"{key} is a list of tables. Head each one [[{key}]], with double brackets."
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    message = message.replace("a valid tuple", "a list in square brackets")
    # A URL may hold a password.
    if error["type"] != "value_error" and not isinstance(error["input"], dict) and "url" not in key:
        message += f", not {error['input']!r}"
    message += "" if message.endswith((".", "?")) else "."
    return f"{key}: {message}" if key else message


def _keys_at(location: Location) -> list[str]:
    section: type[BaseModel] = Site
    for part in location:
        if part in section.model_fields:
            section = section_type(section.model_fields[str(part)].annotation) or section
    return [name for name, field in section.model_fields.items() if not field.exclude]
