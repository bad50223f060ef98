"""Where each tag lives on the server, and how its values look on the wire."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from mpcd.control.ports import Value
from mpcd.errors import InputError, suggestion
from mpcd.records.tags import Tag, all_tags, mappable_tags
from mpcd.site.plant import LITRES_A_SECOND_IN, METRES_IN, TagMapping, split_node
from mpcd.site.schema import Site

Type = ua.VariantType

REALS = (Type.Float, Type.Double)
INTEGERS = {
    Type.SByte: range(-(2**7), 2**7),
    Type.Byte: range(2**8),
    Type.Int16: range(-(2**15), 2**15),
    Type.UInt16: range(2**16),
    Type.Int32: range(-(2**31), 2**31),
    Type.UInt32: range(2**32),
    Type.Int64: range(-(2**63), 2**63),
    Type.UInt64: range(2**64),
}
_UNITS = {"pressure": METRES_IN, "head": METRES_IN, "level": METRES_IN, "flow": LITRES_A_SECOND_IN}
_USUAL_TYPES = {"flag": Type.Boolean, "count": Type.Int32, "time": Type.UInt32}
_LARGEST_FLOAT = 3.4e38


@dataclass(frozen=True)
class Point:
    """A tag and its node. In mpcd's units, a value is `scale * wire + datum_m`."""

    tag: Tag
    namespace: str
    identifier: str | int
    unit: str = ""
    scale: float = 1.0
    datum_m: float = 0.0

    @property
    def node(self) -> str:
        kind = "i" if isinstance(self.identifier, int) else "s"
        return f"nsu={self.namespace};{kind}={self.identifier}"

    @property
    def usual_type(self) -> Type:
        return _USUAL_TYPES.get(self.tag.quantity, Type.Float)

    def node_id(self, namespaces: list[str]) -> ua.NodeId | None:
        if self.namespace not in namespaces:
            return None
        return self.node_at(namespaces.index(self.namespace))

    def node_at(self, index: int) -> ua.NodeId:
        return ua.NodeId(self.identifier, index)  # type: ignore[arg-type]

    def decode(self, wire: object) -> Value | None:
        """Convert to mpcd's units; None for what is not this tag's kind of value."""
        if isinstance(wire, datetime) and self.tag.quantity == "time":
            return round(wire.replace(tzinfo=wire.tzinfo or UTC).timestamp())
        if self.unit:
            items: list[Any] = wire if isinstance(wire, list) else [wire]
            if not all(type(item) in (int, float) for item in items):
                return None
            values = tuple(self.scale * item + self.datum_m for item in items)
            return values if isinstance(wire, list) else values[0]
        if not isinstance(wire, int | float) or not math.isfinite(wire) or wire != int(wire):
            return None
        if self.tag.quantity == "flag":
            return bool(wire) if wire in (0, 1) else None
        return int(wire)

    def encode(self, value: Value, kind: Type) -> ua.Variant | None:
        """Convert to the node's unit and type; None if that type cannot hold the value."""
        if self.unit:
            items = value if isinstance(value, tuple) else (value,)
            wire = [(float(item) - self.datum_m) / self.scale for item in items]
            if kind not in REALS or any(_LARGEST_FLOAT < abs(item) < math.inf for item in wire):
                return None
            return ua.Variant(wire if isinstance(value, tuple) else wire[0], kind)
        if isinstance(value, tuple) or not math.isfinite(value):
            return None
        if kind == Type.Boolean and self.tag.quantity == "flag":
            return ua.Variant(bool(value), kind)
        if kind == Type.DateTime and self.tag.quantity == "time":
            return ua.Variant(datetime.fromtimestamp(value, UTC), kind)
        if kind == Type.Double:
            return ua.Variant(float(value), kind)
        return ua.Variant(int(value), kind) if int(value) in INTEGERS.get(kind, ()) else None


def locate(site: Site) -> dict[str, Point]:
    """Find the node of every tag that the site could use, or raise `InputError`."""
    if problems := mapping_problems(site):
        raise InputError(f"{site.path}: {problems[0]}")
    return {name: _point(site, tag) for name, tag in mappable_tags(site).items()}


def mapping_problems(site: Site) -> list[str]:
    known = mappable_tags(site)
    problems = []
    for name, mapping in site.tags.items():
        if name not in known:
            remedy = suggestion(name, known, "`mpcd check SITE --csv` lists them.")
            problems.append(f"tags: this site has no tag '{name}'. {remedy}")
        elif problem := _unit_problem(known[name], mapping):
            problems.append(f"tags.{name}: {problem}")
    return problems + _shared_nodes(site)


def _unit_problem(tag: Tag, mapping: TagMapping) -> str | None:
    units = _UNITS.get(tag.quantity, {})
    if mapping.unit is not None and mapping.unit not in units:
        remedy = f"Use one of {', '.join(units)}." if units else "Leave the unit out."
        return f"a {tag.quantity} is not measured in {mapping.unit}. {remedy}"
    if mapping.datum_m and units is not METRES_IN:
        return f"a {tag.quantity} has no datum. Leave datum_m out."
    return None


def _shared_nodes(site: Site) -> list[str]:
    """Find written tags that share a node with another tag."""
    owners: dict[str, Tag] = {}
    problems = []
    for tag in all_tags(site):
        owner = owners.setdefault(_point(site, tag).node, tag)
        if owner is not tag and "write" in (owner.access, tag.access):
            problems.append(f"tags: {owner.name} and {tag.name} share a node. Give each its own.")
    return problems


def _point(site: Site, tag: Tag) -> Point:
    mapping = site.tags.get(tag.name) or TagMapping()
    namespace, identifier = split_node(mapping.node) if mapping.node else (None, tag.name)
    units = _UNITS.get(tag.quantity, {})
    unit = mapping.unit or next(iter(units), "")
    namespace = namespace or site.opcua.namespace
    return Point(tag, namespace, identifier, unit, units.get(unit, 1.0), mapping.datum_m)
