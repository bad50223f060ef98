"""Find a server's variables, and those whose names are nearest to a missing one."""

import math
import re
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import islice

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from mpcd.errors import InputError
from mpcd.site.plant import Identifier, split_node
from mpcd_adapters.opcua.points import identifier_text
from mpcd_adapters.opcua.session import CACHED_S, Session, content
from mpcd_adapters.opcua.wire import full_quality

_NODES_AT_ONCE = 200
_LEAST_LIKENESS = 0.5  # the share of a name's three-letter runs that a suggestion must have
_NEARLY_AS_LIKE = 0.1
_MOST_SUGGESTIONS = 3


@dataclass(frozen=True)
class Variable:
    path: str
    """Its folders and name, as a browsing tool shows them."""
    namespace: str
    identifier: Identifier
    node_id: ua.NodeId
    unit_node: ua.NodeId | None = None

    def node(self, own_namespace: str = "") -> str:
        """Write it as `[tags]` takes it, in a site with this `opcua.namespace`."""
        prefix = "" if self.namespace == own_namespace else f"nsu={self.namespace};"
        return prefix + identifier_text(self.identifier)

    def matches(self, pattern: str) -> bool:
        """Look for the pattern in its path and identifier, in any case. `*` is a wildcard."""
        anywhere = f"*{pattern.casefold().replace('[', '[[]')}*"
        names = self.path, identifier_text(self.identifier)
        return any(fnmatchcase(name.casefold(), anywhere) for name in names)


@dataclass(frozen=True)
class Description:
    node: str
    path: str
    type: str
    length: int | None
    """Of an array."""
    unit: str
    writable: bool
    value: object
    quality: str


async def variables(
    session: Session,
    under: str | None = None,
    own_namespace: str = "",
    *,
    seconds: float = math.inf,
    progress: Callable[[int], None] = lambda found: None,
) -> list[Variable]:
    """List the variables in Objects, or `under` one node: as many as are found in `seconds`."""
    deadline, namespaces = time.monotonic() + seconds, await session.namespaces()
    root = _root(under, own_namespace, namespaces)
    waiting, seen = deque([(root, "")]), {root, ua.NodeId(ua.Int32(ObjectIds.Server))}
    found: dict[ua.NodeId, Variable] = {}
    while waiting and time.monotonic() < deadline:
        parents = [waiting.popleft() for _ in range(min(len(waiting), _NODES_AT_ONCE))]
        results = await session.children([node for node, _ in parents])
        if under and parents[0][0] == root and results[0] is None:
            raise InputError(f"--under: the server has no node {under}. Leave it out to see all.")
        for (parent, folder), children in zip(parents, results, strict=True):
            for child in children or ():
                node, name = _local(child.NodeId, namespaces), child.BrowseName
                is_standard = name.NamespaceIndex == 0
                if is_standard and name.Name == "EngineeringUnits" and parent in found:
                    found[parent] = replace(found[parent], unit_node=node)
                is_property = child.ReferenceTypeId.Identifier == ObjectIds.HasProperty
                if node is None or node in seen or (is_standard and is_property):
                    continue
                seen.add(node)
                waiting.append((node, f"{folder}{name.Name}/"))
                if child.NodeClass == ua.NodeClass.Variable and node.NamespaceIndex:
                    uri, identifier = namespaces[node.NamespaceIndex], node.Identifier
                    found[node] = Variable(f"{folder}{name.Name}", uri, identifier, node)
        progress(len(found))
    return sorted(found.values(), key=lambda variable: variable.path)


async def describe(
    session: Session, wanted: Sequence[Variable], own_namespace: str
) -> list[Description]:
    """Read from the server's cache, so that no dead device is waited for."""
    nodes, value = [variable.node_id for variable in wanted], (AttributeIds.Value,)
    shapes = await session.shapes_of(nodes)
    values = await session.read(nodes, value, CACHED_S)
    unit_nodes = [variable.unit_node for variable in wanted if variable.unit_node]
    answers = await session.read(unit_nodes, value, CACHED_S)
    units = {node: _unit(data) for node, (data,) in zip(unit_nodes, answers, strict=True)}
    return [
        Description(
            variable.node(own_namespace),
            variable.path,
            type="" if isinstance(shape, str) else shape.type.name,
            length=None if isinstance(shape, str) else shape.length,
            unit=units[variable.unit_node] if variable.unit_node else "",
            writable=not isinstance(shape, str) and shape.writable,
            value=_plain(content(data)),
            quality=full_quality(data),
        )
        for variable, shape, (data,) in zip(wanted, shapes, values, strict=True)
    ]


class NameIndex:
    """Finds variables by likeness of name, whatever the case, separators and folders."""

    def __init__(self, candidates: Iterable[Variable]) -> None:
        self._runs = [
            (variable, _runs(variable.path) | _runs(str(variable.identifier)))
            for variable in candidates
        ]

    def nearest(self, name: str) -> list[Variable]:
        wanted = _runs(name)
        scored = (
            (len(wanted & runs) / max(len(wanted), 1), variable) for variable, runs in self._runs
        )
        alike = [(score, variable) for score, variable in scored if score >= _LEAST_LIKENESS]
        alike.sort(key=lambda entry: (-entry[0], len(entry[1].path)))
        best = (found for score, found in alike if score >= alike[0][0] - _NEARLY_AS_LIKE)
        return list(islice(best, _MOST_SUGGESTIONS))


def _runs(name: str) -> set[str]:
    letters = re.sub(r"[\W_]", "", name.casefold())
    return {letters[first : first + 3] for first in range(len(letters) - 2)}


def _root(under: str | None, own_namespace: str, namespaces: list[str]) -> ua.NodeId:
    if under is None:
        return ua.NodeId(ua.Int32(ObjectIds.ObjectsFolder))
    try:
        namespace, identifier = split_node(under)
    except ValueError as error:
        raise InputError(f"--under: {error}.") from None
    if (uri := namespace or own_namespace) not in namespaces:
        raise InputError(
            f"--under: the server has no namespace '{uri}'. It has {', '.join(namespaces[1:])}."
        )
    return ua.NodeId(identifier, namespaces.index(uri))  # type: ignore[arg-type]


def _local(node: ua.NodeId, namespaces: list[str]) -> ua.NodeId | None:
    """Return the plain ID, or None for a node that is on another server."""
    uri = getattr(node, "NamespaceUri", None)
    index = namespaces.index(uri) if uri in namespaces else node.NamespaceIndex
    if getattr(node, "ServerIndex", 0) or index >= len(namespaces):
        return None
    return ua.NodeId(node.Identifier, index)  # type: ignore[arg-type]


def _unit(data: ua.DataValue) -> str:
    unit = content(data)
    return (unit.DisplayName.Text or "") if isinstance(unit, ua.EUInformation) else ""


def _plain(value: object) -> object:
    """Return what JSON can hold."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, ua.LocalizedText):
        return value.Text
    return value if isinstance(value, int | float | str | None) else str(value)
