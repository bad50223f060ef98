"""Compare a server's nodes with the tags that a site needs. Nothing is written."""

import csv
import io

from asyncua import ua

from mpcd.errors import suggestion
from mpcd.files import spreadsheet_text
from mpcd.records import tags
from mpcd.site.schema import Site
from mpcd_adapters.opcua.points import REALS, Point, Type, locate
from mpcd_adapters.opcua.session import Session, Shape

_WIDE = (Type.Int32, Type.UInt32, Type.Int64, Type.UInt64, Type.Double)
_SHORT = (Type.Int16, Type.UInt16)
_BYTES = (Type.Byte, Type.SByte)
_COUNTERS = (tags.HEARTBEAT, tags.COMMIT, tags.ACKNOWLEDGED)
_RANKS_OF_SCALARS = (ua.ValueRank.Scalar, ua.ValueRank.Any, ua.ValueRank.ScalarOrOneDimension)


async def survey(site: Site, session: Session) -> dict[str, list[str]]:
    """Return what is wrong with each tag, as the ends of sentences that begin with its name."""
    located = locate(site)
    points = [located[tag.name] for tag in tags.all_tags(site)]
    namespaces, shapes = await session.namespaces(), await session.shapes(points)
    return {
        point.tag.name: _faults(site, point, shapes[point.tag.name], namespaces) for point in points
    }


def tag_list(site: Site) -> str:
    """List every tag as CSV, for the PLC programmer."""
    located = locate(site)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("tag", "node", "access", "type", "length", "unit", "needed_for", "meaning"))
    for tag in tags.all_tags(site):
        point = located[tag.name]
        row = (
            *(tag.name, point.node, tag.access, point.usual_type.name),
            *(str(tag.length or ""), point.unit, needed_for(site, tag), tag.meaning),
        )
        writer.writerow(map(spreadsheet_text, row))
    return text.getvalue()


def needed_for(site: Site, tag: tags.Tag) -> str:
    """Name the one mode that needs the tag, or `all`."""
    if tag in tags.output_tags(site, "control"):
        return "control"
    return "advisory" if tag in tags.output_tags(site, "advisory") else "all"


def _faults(site: Site, point: Point, shape: Shape | str, namespaces: list[str]) -> list[str]:
    if point.namespace not in namespaces:
        remedy = suggestion(point.namespace, namespaces, f"It has {', '.join(namespaces[1:])}.")
        return [f"the server has no namespace '{point.namespace}'. {remedy}"]
    if shape == "BadNodeIdUnknown":
        place = f" at {point.node}" if point.tag.name in site.tags else ""
        return [f"no such node{place}. Create it, or map the tag in [tags]."]
    if isinstance(shape, str):
        return [f"the node is not a variable that mpcd can see ({shape})."]
    found = (_type_fault(site, point, shape), _length_fault(point, shape), _access(point, shape))
    return [fault for fault in found if fault]


def _type_fault(site: Site, point: Point, shape: Shape) -> str | None:
    tag = point.tag
    fitting: tuple[Type, ...] = _WIDE
    if point.unit:
        fitting = REALS if tag.access == "write" else (*REALS, *_WIDE, *_SHORT, *_BYTES)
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
    return f"the node's type is {shape.type.name}. Make it {point.usual_type.name}."


def _length_fault(point: Point, shape: Shape) -> str | None:
    wanted = point.tag.length
    if wanted is None:
        is_scalar = shape.rank in _RANKS_OF_SCALARS
        return None if is_scalar else "the node is an array. Make it a scalar."
    if shape.rank == ua.ValueRank.Scalar and point.tag.quantity == "head":
        return None
    if shape.rank == ua.ValueRank.Scalar or shape.rank > 1:
        return f"the node is not a flat array. Make it one, of {wanted} values."
    if shape.length is not None and shape.length < wanted:
        return f"the array holds {shape.length} values. Make it {wanted}, one for each step."
    return None


def _access(point: Point, shape: Shape) -> str | None:
    if not shape.readable:
        return "mpcd may not read the node. Give its user read access."
    if point.tag.access == "write" and not shape.writable:
        return "mpcd may not write the node. Give its user write access."
    return None
