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
    """Return the key that a heading names, with or without a unit after it."""
    found = (heading_key(text) for text in (heading, split_unit(heading)[0]))
    return next((key for key in found if key in keys), None)


def unit_size(unit: str, units: dict[str, float]) -> float | None:
    """Return the size of one of `units`, however it is spelt."""
    name = find_unit(unit, units)
    return units[name] if name else None
