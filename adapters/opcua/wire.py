"""From a server's answers to readings, and from values to what a node takes."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from mpcd.control.ports import Reading, Value
from mpcd_adapters.opcua.points import Point
from mpcd_adapters.opcua.session import UNKNOWN, Shape, content, quality

_NO_TIME_YEAR = 1601  # OPC UA counts time from it, so a stamp of 0 falls there.
LIMIT_FLAGS = {0x100: "GoodAtLowLimit", 0x200: "GoodAtHighLimit", 0x300: "GoodConstant"}
_LIMIT_MASK = 0x300
_NOT_PLAINLY_GOOD = {
    StatusCodes.GoodLocalOverride: "GoodLocalOverride",
    StatusCodes.GoodClamped: "GoodClamped",
}

Item = tuple[ua.NodeId, ua.Variant]


def reading(point: Point, answers: Mapping[str, ua.DataValue]) -> Reading:
    """Make one reading of the answers for a point's nodes."""
    if point.parts:
        return _joined([reading(part, answers) for part in point.parts])
    if (data := answers.get(point.tag.name)) is None:
        return Reading(None, UNKNOWN)
    wire, status = content(data), full_quality(data)
    value = point.decode(wire)
    if value is None and status.startswith("Good"):
        status = "BadTypeMismatch"
    source, server = _stamp(data.SourceTimestamp), _stamp(data.ServerTimestamp)
    return Reading(value, status, source or server, server if point.aged_by_server else None)


def full_quality(data: ua.DataValue) -> str:
    """Name the status, and tell a good value that is not a measurement from one that is."""
    if quality(data) == "Good" and content(data) is None:
        return "BadNoData"
    if data.StatusCode is None or not data.StatusCode.is_good():
        return quality(data)
    code = data.StatusCode.value
    return _NOT_PLAINLY_GOOD.get(code & 0xFFFF0000) or LIMIT_FLAGS.get(code & _LIMIT_MASK, "Good")


def items(point: Point, shapes: Mapping[str, Shape | str], value: Value) -> list[Item] | str:
    """Fit a value to its nodes, or say why not: servers take NaN and wrong lengths in silence."""
    if point.parts:
        if not isinstance(value, tuple) or len(value) > len(point.parts):
            return "BadOutOfRange"
        found = []
        for part, number in zip(point.parts, _filled(point, value, len(point.parts)), strict=True):
            if isinstance(fit := items(part, shapes, number), str):
                return fit
            found += fit
        return found
    if isinstance(shape := shapes[point.tag.name], str):
        return shape
    if isinstance(value, tuple):
        if shape.rank == ua.ValueRank.Scalar or shape.rank > 1:
            return "BadTypeMismatch"
        if len(value) > (shape.most or len(value)) or not all(map(math.isfinite, value)):
            return "BadOutOfRange"
        value = _filled(point, value, shape.length or 0)
    elif shape.rank >= 0:
        return "BadTypeMismatch"
    elif not math.isfinite(value):
        return "BadOutOfRange"
    variant = point.encode(value, shape.type)
    return "BadTypeMismatch" if variant is None else [(shape.node_id, variant)]


def _filled(point: Point, values: tuple[float, ...], length: int) -> tuple[float, ...]:
    filler = (0.0,) if point.tag.quantity == "flow" else values[-1:]
    return values + filler * (length - len(values))


def _joined(parts: list[Reading]) -> Reading:
    """An array is as good as its worst value, and was last updated when any value changed."""
    if bad := next((part for part in parts if not part.good), None):
        return Reading(None, bad.quality, bad.time)
    values = tuple(part.value for part in parts if isinstance(part.value, float))
    if len(values) < len(parts):
        return Reading(None, "BadTypeMismatch")
    time = max((part.time for part in parts if part.time), default=None)
    confirmed = min((part.confirmed for part in parts if part.confirmed), default=None)
    return Reading(values, max(part.quality for part in parts), time, confirmed)


def _stamp(time: datetime | None) -> datetime | None:
    if time is None or time.year <= _NO_TIME_YEAR:
        return None
    return time.replace(tzinfo=time.tzinfo or UTC)
