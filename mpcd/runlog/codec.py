"""Records as JSON. Fields that a record lacks take their defaults, and unknown ones are skipped."""

import json
import math
import zlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from datetime import datetime
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter

from mpcd.control.ports import LogError

Record = TypeVar("Record")

_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def plain(value: Any, *, exact: bool = False) -> Any:
    """Reduce a record to JSON's types. JSON has no NaN or infinity: `exact` keeps them as text."""
    if isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        return str(float(value)) if exact else None
    if isinstance(value, list | tuple):
        return [plain(item, exact=exact) for item in value]
    if isinstance(value, dict):
        return {key: plain(item, exact=exact) for key, item in value.items()}
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name), exact=exact) for f in fields(value)}
    if isinstance(value, datetime):
        return value.isoformat()
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return plain(value.tolist(), exact=exact)
    return value


def encode(record: object) -> bytes:
    return zlib.compress(json.dumps(plain(record, exact=True), separators=(",", ":")).encode())


def decode(kind: type[Record], stored: bytes) -> Record:
    try:
        record: Record = _adapter(kind).validate_python(json.loads(zlib.decompress(stored)))
    except (zlib.error, ValueError, TypeError):
        what = kind.__name__.lower()
        raise LogError(f"the {what}'s record is damaged, or comes from a newer mpcd.") from None
    return record
