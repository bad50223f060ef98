"""Compare a server's nodes with the tags that a site needs. Nothing is written."""

import asyncio
import csv
import io
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from asyncua import ua
from asyncua.ua.uaerrors import UaError

from mpcd.control.ports import Reading
from mpcd.control.read.plausible_ranges import MEASUREMENT_AGE
from mpcd.control.read.validate import NOT_MEASURED
from mpcd.errors import suggestion
from mpcd.files import spreadsheet_text
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.site.schema import Site
from mpcd_adapters.opcua import wire
from mpcd_adapters.opcua.browse import NameIndex, Variable, variables
from mpcd_adapters.opcua.points import INTEGERS, REALS, Point, Type, locate, values_needed
from mpcd_adapters.opcua.session import UNKNOWN, Session, Shape

_SEARCH_S = 15  # How long a large server is browsed for the names nearest to a missing one.
_SECOND_LOOK_S = 0.05  # Longer than one tick of a server's clock.
_UNDATED = (
    "the timestamp does not tell when the forecast was made, so an old one can pass for new."
    " Map a tag for its start, zone.NAME.forecast_start."
)
_ZERO = "the value is exactly zero. Check that the node is linked to its device."
UNLINKED = (
    "every value is zero, as in a NodeSet that has just been imported. Link the nodes to the PLC's"
    " variables, and start its program."
)
_WIDE = (Type.Int32, Type.UInt32, Type.Int64, Type.UInt64, Type.Double)
_SHORT = (Type.Int16, Type.UInt16)
_BYTES = (Type.Byte, Type.SByte)
_COUNTERS = (tags.HEARTBEAT, tags.COMMIT, tags.ACKNOWLEDGED)
_RANKS_OF_SCALARS = (ua.ValueRank.Scalar, ua.ValueRank.Any, ua.ValueRank.ScalarOrOneDimension)


async def survey(site: Site, session: Session) -> dict[str, list[str]]:
    """Return what is wrong with each tag, as the ends of sentences that begin with its name."""
    points = _points(site)
    nodes = [node for point in points for node in point.nodes]
    namespaces, shapes = await session.namespaces(), await session.shapes(nodes)
    spare: list[Variable] = []
    if any(shapes[node.tag.name] == UNKNOWN for node in nodes):
        taken = {node.node for node in nodes}
        with suppress(UaError):  # A server need not let this user browse.
            found = await variables(session, seconds=_SEARCH_S)
            spare = [variable for variable in found if variable.node() not in taken]
    index = NameIndex(spare)

    def faults(point: Point) -> list[str]:
        each = (
            _faults(site, node, shapes[node.tag.name], namespaces, index) for node in point.nodes
        )
        return next(filter(None, each), [])

    return {point.tag.name: faults(point) for point in points}


async def doubts(
    site: Site, readings: Mapping[str, Reading], session: Session
) -> dict[str, list[str]]:
    """Return what may be wrong with each tag, which only the engineer can tell."""
    points = _points(site)
    shapes = await session.shapes([point.nodes[0] for point in points])
    undated = await _undated(site, [p for p in points if p.tag.name.startswith("zone.")], session)
    found = {}
    for point in points:
        name, reading = point.tag.name, readings.get(point.tag.name, Reading(None))
        held = NOT_MEASURED.get(reading.quality)
        each = (
            _scale_doubt(site, point, shapes[point.nodes[0].tag.name]),
            _UNDATED if name in undated else _age_doubt(point, reading),
            held and f"the value {held}.",
            _ZERO if _is_zero(reading) and _is_never_zero(point.tag) else None,
        )
        found[name] = list(filter(None, each))
    return found


def unlinked(site: Site, readings: Mapping[str, Reading]) -> list[str]:
    """Name the inputs if all hold zero or nothing, as in a NodeSet that has just been imported.

    The valves' tags and the measurements are judged apart, since each may be linked alone.
    """
    names = []
    for is_measured in (True, False):
        group = [t for t in tags.input_tags(site) if tags.is_measurement(t.name) == is_measured]
        good = [tag for tag in group if readings[tag.name].good]
        if any(map(_is_never_zero, good)) and all(_is_zero(readings[t.name]) for t in good):
            names += [tag.name for tag in good]
    return names


def _is_zero(reading: Reading) -> bool:
    values = reading.value if isinstance(reading.value, tuple) else (reading.value,)
    return reading.good and not any(values)


def _is_never_zero(tag: tags.Tag) -> bool:
    """A flow may stop and a valve may be disabled, but a live network has pressure and demand."""
    is_pressure = tag.quantity in ("pressure", "head", "level")
    return tag.access == "read" and (is_pressure or tag.length is not None)


def tag_list(site: Site) -> str:
    """List every node as CSV, for the PLC programmer."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("tag", "node", "access", "type", "length", "unit", "needed_for", "meaning"))
    located = locate(site)
    for tag in tags.offered_tags(site):
        point, unit = located[tag.name], located[tag.name].unit_text
        for node in point.nodes:
            length = str(values_needed(site, tag)) if node.tag.length else ""
            row = (node.tag.name, node.node, tag.access, node.usual_type.name, length, unit)
            writer.writerow(map(spreadsheet_text, (*row, needed_for(site, tag), tag.meaning)))
    return text.getvalue()


def needed_for(site: Site, tag: tags.Tag) -> str:
    """Name the one mode that needs the tag, or `all`, or `optional`."""
    if tag.optional:
        return "optional"
    if tag in tags.output_tags(site, "control"):
        return "control"
    return "advisory" if tag in tags.output_tags(site, "advisory") else "all"


def _points(site: Site) -> list[Point]:
    located = locate(site)
    return [located[tag.name] for tag in tags.all_tags(site)]


def _faults(
    site: Site, point: Point, shape: Shape | str, namespaces: list[str], index: NameIndex
) -> list[str]:
    if point.namespace not in namespaces:
        remedy = suggestion(point.namespace, namespaces, f"It has {', '.join(namespaces[1:])}.")
        return [f"the server has no namespace '{point.namespace}'. {remedy}"]
    if shape == UNKNOWN:
        place = "" if point.identifier == point.tag.name else f" at {point.node}"
        return [f"no such node{place}. {_remedy_for_missing(site, point, index)}"]
    if isinstance(shape, str):
        return [f"the node is not a variable that mpcd can see ({shape})."]
    found = (
        _type_fault(site, point, shape),
        _length_fault(site, point, shape),
        _access(point, shape),
    )
    return [fault for fault in found if fault]


def _remedy_for_missing(site: Site, point: Point, index: NameIndex) -> str:
    near = index.nearest(point.identifier) if isinstance(point.identifier, str) else []
    names = [
        repr(variable.node(site.opcua.namespace))
        + ("" if isinstance(variable.identifier, str) else f" ({variable.path!r})")
        for variable in near or index.nearest(point.tag.name)
    ]
    if names:
        return f"Did you mean {' or '.join(names)}? Map the tag in [tags]."
    return "Create it, or map the tag in [tags]."


def _type_fault(site: Site, point: Point, shape: Shape) -> str | None:
    tag = point.tag
    fitting: tuple[Type, ...] = _WIDE
    if point.unit:
        needs_fractions = tag.access == "write" and not point.is_register
        fitting = REALS if needs_fractions else (*REALS, *INTEGERS)
    elif tag.quantity == "time":
        fitting = (*_WIDE, Type.DateTime)
    elif tag.quantity == "flag":
        fitting = (Type.Boolean, *_WIDE, *_SHORT, *_BYTES)
    elif tag.name == tags.REFUSAL:
        fitting = (*_WIDE, *_SHORT, *_BYTES)
    elif tag.name in _COUNTERS or (tag.name == tags.STEP and site.horizon.step_s < 2**15):
        fitting = (*_WIDE, *_SHORT)
    if shape.type in fitting:
        return None
    or_scale = ", or give the tag a scale" if point.unit and shape.type in INTEGERS else ""
    return f"the node's type is {shape.type.name}. Make it {point.usual_type.name}{or_scale}."


def _length_fault(site: Site, point: Point, shape: Shape) -> str | None:
    wanted = point.tag.length and values_needed(site, point.tag)
    if wanted is None:
        is_scalar = shape.rank in _RANKS_OF_SCALARS
        return None if is_scalar else "the node is an array. Make it a scalar."
    if shape.rank == ua.ValueRank.Scalar and point.tag.quantity == "head":
        return None
    if shape.rank == ua.ValueRank.Scalar or shape.rank > 1:
        return f"the node is not a flat array. Make it one, of {wanted} values."
    if shape.length is not None and shape.length < wanted:
        return f"the array holds {shape.length} values. Make it {wanted}, to cover the horizon."
    return None


def _access(point: Point, shape: Shape) -> str | None:
    if not shape.readable:
        return "mpcd may not read the node. Give its user read access."
    if point.tag.access == "write" and not shape.writable:
        return "mpcd may not write the node. Give its user write access."
    return None


def _scale_doubt(site: Site, point: Point, shape: Shape | str) -> str | None:
    is_whole = not isinstance(shape, str) and shape.type in INTEGERS
    if point.unit and is_whole and not point.is_register and point.tag.access == "read":
        return "the node holds whole numbers. Give the tag a scale: 0.1 for tenths, or else 1."
    for valve in actuators(site):
        is_sent = point.tag.name in (valve.tag("schedule"), valve.tag("setpoint"))
        if is_sent and point.is_register and valve.kind.quantity == "pressure":
            counts = valve.travel.resolution / abs(point.scale)
            if not math.isclose(counts, round(counts), rel_tol=1e-4):
                return (
                    f"setpoints are rounded up to {abs(point.scale):g} m after they are checked."
                    " Make that the valve's resolution_m."
                )
    return None


async def _undated(site: Site, points: Sequence[Point], session: Session) -> list[str]:
    """Name the arrays that have no stamp of their own, or one that follows each read."""
    arrays = [p for p in points if p.tag.length and tags.start_of(p.tag.name) not in site.tags]
    nodes = [node for point in arrays for node in point.nodes]
    first = await session.values(nodes)
    await asyncio.sleep(_SECOND_LOOK_S)
    second = await session.values(nodes)
    looks = ((p.tag.name, wire.reading(p, first), wire.reading(p, second)) for p in arrays)
    return [
        name
        for name, before, after in looks
        if after.good and before.value == after.value
        if after.time is None or after.time != before.time
    ]


def _age_doubt(point: Point, found: Reading) -> str | None:
    is_sensor = point.tag.name.startswith(("logger.", "meter.", "tank."))
    if (
        is_sensor
        and found.time
        and found.confirmed
        and found.confirmed - found.time > MEASUREMENT_AGE
    ):
        return (
            "the value has not changed for over an hour, though the server confirms it."
            ' If that is how a dead device looks, set age_by = "source".'
        )
    return None
