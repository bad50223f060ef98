"""The one table of units, for tags, users' files and pages. Inside, all is in m, L/s and m³."""

import re
from collections.abc import Iterable

_DAY_S = 86_400
_KPA_PER_M = 9.80665  # a metre of water, by convention
_KPA_PER_PSI = 6.894757293168
_US_GALLON_L = 3.785411784
_IMPERIAL_GALLON_L = 4.54609
_CUBIC_FOOT_L = 28.316846592
_ACRE_FOOT_L = 43_560 * _CUBIC_FOOT_L

METRES_IN = {
    "m": 1.0,
    "bar": 100 / _KPA_PER_M,
    "kPa": 1 / _KPA_PER_M,
    "psi": _KPA_PER_PSI / _KPA_PER_M,
    "ft": 0.3048,
}
"""Pressures, heads and levels."""
LITRES_A_SECOND_IN = {
    "L/s": 1.0,
    "m3/h": 1 / 3.6,
    "gpm": _US_GALLON_L / 60,
    "L/min": 1 / 60,
    "m3/s": 1000.0,
    "m3/d": 1000 / _DAY_S,
    "Ml/d": 1e6 / _DAY_S,
    "MGD": 1e6 * _US_GALLON_L / _DAY_S,
    "IMGD": 1e6 * _IMPERIAL_GALLON_L / _DAY_S,
    "cfs": _CUBIC_FOOT_L,
    "AFD": _ACRE_FOOT_L / _DAY_S,
}
"""Flows. These are all of EPANET's flow units."""
CUBIC_METRES_IN = {"m3": 1.0, "Ml": 1000.0, "gal": _US_GALLON_L / 1000}
SIZES = METRES_IN | LITRES_A_SECOND_IN | CUBIC_METRES_IN

_OTHER_SPELLINGS = {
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


def find_unit(text: str, among: Iterable[str]) -> str | None:
    """Return the table's name for one of the units `among`, however `text` spells it."""
    spelling = re.sub(r"[\s^]", "", text).replace("³", "3").casefold()
    for name in among:
        if spelling in (name.casefold(), *_OTHER_SPELLINGS.get(name, "").split()):
            return name
    return None
