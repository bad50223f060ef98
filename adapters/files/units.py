"""The units that a column's heading may give."""

import re
import unicodedata
from collections.abc import Container

from mpcd.site.plant import LITRES_A_SECOND_IN, METRES_IN

_DAY_S = 86_400
_US_GALLON_L = 3.785411784
_IMPERIAL_GALLON_L = 4.54609
_CUBIC_FOOT_L = 28.316846592
_ACRE_FOOT_L = 43_560 * _CUBIC_FOOT_L

FLOWS: dict[str, float] = {
    **LITRES_A_SECOND_IN,
    "L/min": 1 / 60,
    "m3/s": 1000,
    "m3/d": 1000 / _DAY_S,
    "Ml/d": 1e6 / _DAY_S,
    "MGD": 1e6 * _US_GALLON_L / _DAY_S,
    "IMGD": 1e6 * _IMPERIAL_GALLON_L / _DAY_S,
    "cfs": _CUBIC_FOOT_L,
    "AFD": _ACRE_FOOT_L / _DAY_S,
}
"""In L/s. With `_SPELLINGS`, these are all of EPANET's flow units."""
HEADS: dict[str, float] = dict(METRES_IN)
"""In metres of water."""

_SPELLINGS = {
    "L/s": "lps l/sec",
    "L/min": "lpm",
    "m3/s": "cms m3/sec",
    "m3/h": "cmh m3/hr",
    "m3/d": "cmd m3/day",
    "Ml/d": "mld ml/day",
    "gpm": "usgpm gal/min",
    "cfs": "ft3/s",
    "AFD": "acre-ft/d acre-ft/day",
    "m": "mh2o mwc mca mws maod metres meters",
    "ft": "feet fth2o",
    "bar": "barg",
    "psi": "psig",
}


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
    spelling = re.sub(r"[ ^]", "", unit).casefold()
    for name, size in units.items():
        if spelling in (name.casefold(), *_SPELLINGS.get(name, "").split()):
            return size
    return None
