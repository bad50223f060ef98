"""The words that historians head their columns with, in any case and with any signs between."""

import re

from mpcd_adapters.files.units import split_unit

TAG = re.compile(
    r"(tag|point|pipoint|item|sensor|signal|series|zone|var|variable|node|display|browse|logger)"
    r"(name|id|path|index)?|name|id|path|field|fullname"
)
VALUE = re.compile(r"(iptrend|var|tag|raw)?value|val|v|reading|wert|valeur|valore?")
TYPED_VALUE = re.compile(r"(float|double|real|numeric|int|bool|boolean|string|date|v|s)value")
"""A database has a column for each type of value, and fills one of them in each row."""
UNIT = re.compile(r"(eng|engineering)?units?(abbreviation)?|uom")
REMARK = re.compile(
    r"(is)?(substituted|annotated|edited)|annotations?|millitm|(source|server)picoseconds"
)
"""Such a column says nothing of whether a reading is good, and is no series."""
UNNAMED = re.compile(
    r"(value|val|reading|wert|valeur|valore?|flow|pressure|level|head|ch|channel)\d*"
)
"""Such a series takes its name from its file."""
_TIME = re.compile(r"time|date|zeit|datum|fecha|heure|stamp|epoch|^ts$")


def bare(heading: str) -> str:
    """Return a heading's letters and digits in lower case, without its unit."""
    return re.sub(r"[\W_]", "", split_unit(heading)[0].casefold())


def is_time_heading(heading: str) -> bool:
    return bool(_TIME.search(word := bare(heading))) and not TYPED_VALUE.fullmatch(word)


def is_structural(heading: str) -> bool:
    word = bare(heading)
    return is_time_heading(heading) or any(p.fullmatch(word) for p in (TAG, VALUE, TYPED_VALUE))
