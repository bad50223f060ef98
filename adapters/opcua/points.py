"""Where each tag lives on the server, and how its values look on the wire."""

import math
from base64 import b64encode
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds

from mpcd.control.ports import Value
from mpcd.errors import InputError, suggestion
from mpcd.records.tags import CLOCK, Tag, all_tags, mappable_tags
from mpcd.site.plant import Identifier, TagMapping, split_node
from mpcd.site.schema import Site
from mpcd.units import LITRES_A_SECOND_IN, METRES_IN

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
_UNITS["setting"] = {"units": 1.0} | METRES_IN | LITRES_A_SECOND_IN  # the model's, by default
_USUAL_TYPES = {"flag": Type.Boolean, "count": Type.Int32, "time": Type.UInt32}
_LARGEST_FLOAT = 3.4e38
_LARGEST_USUAL_VALUE = 300  # in m or L/s; a register that cannot hold it needs 32 bits
_WHOLE_COUNT = 1e-6  # the rounding error allowed in a register's count
_STANDARD_NAMESPACE = "http://opcfoundation.org/UA/"


@dataclass(frozen=True)
class Point:
    """A tag and its node. In mpcd's units, a value is `scale * wire + datum_m`."""

    tag: Tag
    namespace: str
    identifier: Identifier
    unit: str = ""
    scale: float = 1.0
    datum_m: float = 0.0
    is_register: bool = False
    """Whether the wire holds whole counts."""
    aged_by_server: bool = True
    parts: tuple["Point", ...] = ()
    """A scalar point for each value, where an array is spread over nodes. The first is its own."""

    @property
    def nodes(self) -> tuple["Point", ...]:
        """A point for each of its nodes."""
        return self.parts or (self,)

    @property
    def node(self) -> str:
        return f"nsu={self.namespace};{identifier_text(self.identifier)}"

    @property
    def unit_text(self) -> str:
        """What 1 on the wire is, such as `0.1 m`."""
        units = _UNITS.get(self.tag.quantity, {})
        return f"{self.scale / units[self.unit]:g} {self.unit}" if self.is_register else self.unit

    @property
    def usual_type(self) -> Type:
        if self.is_register:
            fits = _LARGEST_USUAL_VALUE / abs(self.scale) < INTEGERS[Type.Int16].stop
            return Type.Int16 if fits else Type.Int32
        return _USUAL_TYPES.get(self.tag.quantity, Type.Float)

    def node_id(self, namespaces: list[str]) -> ua.NodeId | None:
        if self.namespace == _STANDARD_NAMESPACE:
            return self.node_at(0)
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

    def nearest(self, value: Value) -> Value:
        """Round to what a register can hold, as an instrument does."""
        if isinstance(value, tuple):
            return tuple(map(self._nearest, value))
        return self._nearest(value)

    def _nearest(self, number: float) -> float:
        if not self.is_register or not math.isfinite(number):
            return number
        return round((number - self.datum_m) / self.scale) * self.scale + self.datum_m

    def encode(self, value: Value, kind: Type) -> ua.Variant | None:
        """Convert to the node's unit and type; None if that type cannot hold the value."""
        if self.unit:
            items = value if isinstance(value, tuple) else (value,)
            wire = [(float(item) - self.datum_m) / self.scale for item in items]
            if self.is_register and kind in INTEGERS:
                if not all(_is_count(item, kind) for item in wire):
                    return None
                wire = [round(item) for item in wire]
            elif kind not in REALS or any(_LARGEST_FLOAT < abs(item) < math.inf for item in wire):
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


SERVER_CLOCK = Point(
    Tag(CLOCK, "read", "time", "The server's clock"),
    _STANDARD_NAMESPACE,
    ObjectIds.Server_ServerStatus_CurrentTime,
)


def identifier_text(identifier: Identifier) -> str:
    """Write an identifier as a site file and a NodeSet2 file do."""
    if isinstance(identifier, bytes):
        return f"b={b64encode(identifier).decode()}"
    kind = "i" if isinstance(identifier, int) else "g" if isinstance(identifier, UUID) else "s"
    return f"{kind}={identifier}"


def _is_count(wire: float, kind: Type) -> bool:
    whole = math.isfinite(wire) and abs(wire - round(wire)) <= _WHOLE_COUNT
    return whole and round(wire) in INTEGERS[kind]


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
        elif problem := _unit_problem(known[name], mapping) or _array_problem(
            site, known[name], mapping
        ):
            problems.append(f"tags.{name}: {problem}")
    return problems + _shared_nodes(site)


def _unit_problem(tag: Tag, mapping: TagMapping) -> str | None:
    units = _UNITS.get(tag.quantity, {})
    if mapping.unit is not None and mapping.unit not in units:
        remedy = f"Use one of {', '.join(units)}." if units else "Leave the unit out."
        return f"a {tag.quantity} is not measured in {mapping.unit}. {remedy}"
    if mapping.datum_m and units is not METRES_IN:
        return f"a {tag.quantity} has no datum. Leave datum_m out."
    if mapping.scale is not None and not units:
        return f"a {tag.quantity} has no scale. Leave it out."
    return None


def _array_problem(site: Site, tag: Tag, mapping: TagMapping) -> str | None:
    step_minutes = site.horizon.step_minutes
    if tag.length is None:
        is_misplaced = mapping.nodes or mapping.period_minutes
        return "it is no array. Give it one node, and no period_minutes." if is_misplaced else None
    if mapping.period_minutes and tag.access == "write":
        return "mpcd writes one value for each step. Leave period_minutes out."
    if mapping.period_minutes and mapping.period_minutes % step_minutes:
        return f"make period_minutes a multiple of the step, {step_minutes} minutes."
    if 0 < len(mapping.nodes) < (needed := values_needed(site, tag)):
        return f"{len(mapping.nodes)} nodes do not cover the horizon. List {needed}."
    return None


def values_needed(site: Site, tag: Tag) -> int:
    """Count the values with which an array covers the horizon."""
    step_minutes, mapping = site.horizon.step_minutes, site.tags.get(tag.name) or TagMapping()
    return math.ceil(site.horizon.steps * step_minutes / (mapping.period_minutes or step_minutes))


def _shared_nodes(site: Site) -> list[str]:
    """Find written tags that share a node with another tag."""
    owners: dict[str, Tag] = {}
    problems = []
    for tag in all_tags(site):
        found = (owners.setdefault(part.node, tag) for part in _point(site, tag).nodes)
        for owner in dict.fromkeys(found):
            if owner is not tag and "write" in (owner.access, tag.access):
                remedy = "Give each its own."
                problems.append(f"tags: {owner.name} and {tag.name} share a node. {remedy}")
    return problems


def _point(site: Site, tag: Tag) -> Point:
    mapping = site.tags.get(tag.name) or TagMapping()

    def at(node: str | None, tag: Tag) -> Point:
        namespace, identifier = split_node(node) if node else (None, tag.name)
        return Point(
            tag,
            namespace or site.opcua.namespace,
            identifier,
            unit=mapping.unit or next(iter(_UNITS.get(tag.quantity, ())), ""),
            scale=mapping.factor,
            datum_m=mapping.datum_m,
            is_register=mapping.resolution is not None,
            aged_by_server=mapping.age_by == "server",
        )

    parts = tuple(
        at(node, replace(tag, name=f"{tag.name}[{place}]", length=None))
        for place, node in enumerate(mapping.nodes)
    )
    return replace(at(mapping.nodes[0] if parts else mapping.node, tag), parts=parts)
