"""The units that a column's heading may give."""

import re
import unicodedata
from collections.abc import Container

from mpcd.units import LITRES_A_SECOND_IN, METRES_IN, find_unit

FLOWS, HEADS = LITRES_A_SECOND_IN, METRES_IN


def split_unit(heading: str) -> tuple[str, str | None]:
    """Part `all (m3/h)` or `all [m3/h]` into its name and its unit."""
    heading = " ".join(heading.split())
    found = re.fullmatch(r"(.+?) ?[(\[] ?([^(\[]+?) ?[)\]]", heading)
    return (found[1], found[2]) if found else (heading, None)


def heading_key(name: str) -> str:
    """Return what stays of a name however a heading writes it, in case, spaces and accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def name_in(heading: str, keys: Container[str]) -> str | None:
    """Return the key that a heading names, with or without a unit after it.

    A historian may put its server and folders before a tag, as in `[default]Flows/north` or
    `ns=2;s=north`, and `.Value` after it. It may also have folders in place of a name's dots.
    """
    name = split_unit(heading)[0]
    names = [name, re.sub(r"(?i)[ ._/]value[y]?$", "", name)]
    ends = [names[1][found.end() :] for found in re.finditer(r"[/\\\]|;=]", names[1])]
    texts = (heading, *names, *ends, *(end.replace("/", ".") for end in (names[1], *ends)))
    return next((key for key in map(heading_key, texts) if key and key in keys), None)


def unit_size(unit: str, units: dict[str, float]) -> float | None:
    """Return the size of one of `units`, however it is spelt."""
    name = find_unit(unit, units)
    return units[name] if name else None
